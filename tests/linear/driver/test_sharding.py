"""Linear solves on four simulated devices, and lowered for accelerators."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.meshes import (
    MODES,
    assert_sharded_alike,
    diagonal_solve,
    inputs,
    lowered_types,
    mesh_for,
    other_typed_modes,
    sharded,
    with_gradient,
)
from tests.problems import A2, assert_close, b2, tridiagonal, with_spectrum

pytestmark = pytest.mark.slow


def innermost_all_reduces(text):
    """The most all-reduces in a loop body that holds no further loop."""
    bodies = set(re.findall(r"body=(%[\w.\-]+)", text))
    blocks = [block for block in text.split("\n\n") if block.strip().split(" ")[0] in bodies]
    assert blocks
    return max(
        len(re.findall(r" all-reduce(?:-start)?\(", b)) for b in blocks if " while(" not in b
    )


def cgls_from_zero(A, b, **options):
    return jaxcg.cgls(A, b, jax.tree.map(jnp.zeros_like, b), **options)


VARIANTS = {
    "plain": {},
    "single reduction": {"preconditioned": True, "single_reduction": True},
    "reorthogonalised": {"reorthogonalize": 4, "on_failure": "nan"},
    "flexible": {
        "preconditioned": True,
        "flexible": True,
        "norm": "preconditioned",
        "single_reduction": True,
    },
    "unrolled": {"preconditioned": True, "derivative": "unrolled", "maxiter": 40},
    "minres": {"solver": jaxcg.minres, "preconditioned": True},
    "bicgstab": {"solver": jaxcg.bicgstab, "preconditioned": True},
    "cgls": {"solver": cgls_from_zero, "preconditioned": True},
}
COMPILED = [
    ("plain", "auto"),
    ("single reduction", "shard_map"),
    ("reorthogonalised", "explicit"),
    ("flexible", "shard_map"),
    ("unrolled", "explicit"),
    ("minres", "shard_map"),
    ("bicgstab", "auto"),
    ("cgls", "explicit"),
]


@pytest.mark.parametrize(
    ("name", "mode"),
    [pytest.param(*case, marks=pytest.mark.xla_defaults) for case in COMPILED[:2]] + COMPILED[2:],
)
def test_answers_and_gradients(name, mode):
    solve, (weights, b) = diagonal_solve(**VARIANTS[name]), inputs()
    with sharded(mode, solve, weights, b) as (run, placed):
        program = with_gradient(run).lower(*placed).compile()
        gradients, (x, _) = program(*placed)
    of_b = {k: np.cos(b[k] / w) / w for k, w in weights.items()}
    assert_close(x, {k: b[k] / w for k, w in weights.items()})
    assert_close(gradients, ({k: -of_b[k] * b[k] / w for k, w in weights.items()}, of_b), 1e-8)
    assert "all-gather" not in program.as_text()
    assert_sharded_alike(x, placed[1])


@pytest.mark.parametrize(("name", "mode"), other_typed_modes(VARIANTS, COMPILED))
def test_the_types_of_answers_and_gradients(name, mode):
    with sharded(mode, diagonal_solve(**VARIANTS[name]), *inputs()) as (run, placed):
        gradients, (x, _) = lowered_types(with_gradient(run), *placed)
    assert_sharded_alike((gradients, x), (placed, placed[1]))


@pytest.mark.parametrize("mode", MODES)
def test_truncation_and_history(mode):
    solve = diagonal_solve(jaxcg.truncated_cg, radius=1.5, history=True, on_failure="raise")
    x, info = solve(*inputs())
    with sharded(mode, solve, *inputs()) as (run, placed):
        found, found_info = jax.jit(run)(*placed)
    assert_close(found, x)
    np.testing.assert_allclose(found_info.history.residual_norm, info.history.residual_norm)


@pytest.mark.xla_defaults
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("single_reduction", [False, True])
def test_collectives_in_an_iteration(mode, single_reduction):
    solve = diagonal_solve(preconditioned=True, single_reduction=single_reduction)
    with sharded(mode, solve, *inputs()) as (run, placed):
        text = jax.jit(run).lower(*placed).compile().as_text()
    assert innermost_all_reduces(text) == (1 if single_reduction else 2)


def test_memory_of_each_device_falls():
    """In this mode XLA chooses the layout of every temporary array."""

    def memory(devices):
        with sharded("auto", diagonal_solve(), *inputs(4096), devices=devices) as (run, placed):
            program = with_gradient(run).lower(*placed).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(4) < memory(1) / 3


@pytest.mark.parametrize(
    ("mode", "kind"),
    [
        ("explicit", "rows"),
        ("auto", "replicated"),
        ("auto", "banded"),
        ("explicit", "scattered"),
        ("explicit", "BCOO"),
    ],
)
def test_matrices(mode, kind):
    transform = jax.jit if mode == "auto" else lambda f: f
    dense, b = with_spectrum(np.linspace(1, 9, 48))
    if kind == "banded":
        dense = tridiagonal(48, 3.0)
    mesh = mesh_for(mode)
    placed = jax.device_put(b, NamedSharding(mesh, P("x")))
    if kind in ("rows", "replicated"):
        A = jax.device_put(dense, NamedSharding(mesh, P("x") if kind == "rows" else P()))
    else:
        A = BCOO.fromdense(dense) if kind == "BCOO" else jaxcg.sparse(scipy.sparse.csr_array(dense))

    def loss(t, A, b):
        if kind == "BCOO":
            scaled = BCOO((t * A.data, A.indices), shape=A.shape)
        else:
            scaled = t * A if isinstance(A, jax.Array) else A.with_values(t * A.values)
        x = jaxcg.cg(scaled, b, b, rtol=1e-12)[0]
        return x.sum(), x

    with jax.set_mesh(mesh):
        gradient, x = transform(jax.grad(loss, has_aux=True))(1.0, A, placed)
    assert_close(x, np.linalg.solve(dense, b))
    assert_close(gradient, -np.linalg.solve(dense, b).sum())
    assert x.sharding.is_equivalent_to(placed.sharding, 1)


def test_sparse_matrices_in_a_sharded_batch_with_one_b():
    A, scales, b = jaxcg.sparse(scipy.sparse.csr_array(A2)), np.arange(1.0, 9)[:, None], b2
    values = scales * np.asarray(A.values)
    with jax.set_mesh(mesh_for("explicit")):
        solve = jax.vmap(lambda values: jaxcg.cg(A.with_values(values), b, rtol=1e-12)[0])
        assert_close(
            jax.jit(solve)(jax.device_put(values, P("x"))), np.linalg.solve(A2, b) / scales
        )


def test_explicit_sharding_without_a_mesh_in_context():
    b = jax.device_put(np.arange(8.0), NamedSharding(mesh_for("explicit"), P("x")))
    for transform in (lambda f: f, jax.jit):
        x = transform(lambda b: jaxcg.cg(lambda v: 2 * v, b)[0])(b)
        assert_close(x, np.arange(8.0) / 2)
        x = transform(jax.vmap(lambda b: jaxcg.cg(lambda v: 2 * v, b)[0]))(b)
        assert_close(x, np.arange(8.0) / 2)
        x = transform(jax.vmap(lambda w: jaxcg.cg(lambda v: (1 + w) * v, jnp.ones(()))[0]))(b)
        assert_close(x, 1 / np.arange(1.0, 9))


@pytest.mark.parametrize(
    ("mode", "shared"),
    [
        pytest.param("auto", "nothing", marks=pytest.mark.xla_defaults),
        ("explicit", "b"),
        ("shard_map", "A"),
    ],
)
def test_a_sharded_batch_stays_parallel(mode, shared):
    A = np.stack([with_spectrum(np.linspace(1, 9, 16), seed)[0] for seed in range(8)] * 256)
    b = np.random.default_rng(0).normal(size=(2048, 16))
    axes = [None if shared == name else 0 for name in "Ab"]
    arguments = [x if axis == 0 else x[0] for x, axis in zip((A, b), axes, strict=True)]
    mesh = mesh_for(mode)
    layouts = [NamedSharding(mesh, P("x") if axis == 0 else P()) for axis in axes]

    def run(solve, arguments, wrap=lambda f: f):
        def loss(A, b):
            x = wrap(jax.vmap(solve, axes))(A, b)
            return jnp.sin(x).sum(), x

        program = jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(*arguments).compile()
        return program(*arguments), program.as_text()

    expected = run(jnp.linalg.solve, arguments)[0]
    wrap = (lambda f: jax.shard_map(f, out_specs=P("x"))) if mode == "shard_map" else lambda f: f
    placed = jax.device_put(arguments, layouts)
    with contextlib.nullcontext() if mode == "auto" else jax.set_mesh(mesh):
        found, text = run(lambda A, b: jaxcg.cg(A, b, rtol=1e-12)[0], placed, wrap)
    assert_close(found, expected)
    assert found[1].sharding.shard_shape(b.shape) == (512, 16)
    assert "all-gather" not in text and "[2048,16" not in text
    if shared != "A":  # Each device then runs its lanes in groups, and waits for no other.
        assert innermost_all_reduces(text) == 0


@pytest.mark.parametrize("check_vma", [True, False])
def test_an_operator_that_communicates(check_vma):
    A, b = with_spectrum(np.linspace(1, 9, 16))

    @jax.shard_map(mesh=mesh_for("auto"), in_specs=P("x"), out_specs=P("x"), check_vma=check_vma)
    def solve(rows, b):
        def product(v):
            return rows @ lax.all_gather(v, "x", tiled=True)

        return jaxcg.cg(product, b, rtol=1e-12, axis_name="x")[0]

    def derivatives(solve):
        return jax.jit(jax.value_and_grad(lambda A, b: jnp.sin(solve(A, b)).sum(), (0, 1)))(A, b)

    assert_close(derivatives(solve), derivatives(jnp.linalg.solve))


def test_lowering_for_accelerators():
    def lowered(function, *arguments):
        export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
        text = export(*arguments).mlir_module()
        assert "callback" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        return text

    def gradient(A, b):
        return jax.grad(lambda b: jaxcg.cg(A, b, M=A, reorthogonalize=2)[0].sum())(b)

    A, b = A2.astype("float32"), b2.astype("float32")
    alone = lowered(gradient, A, b)
    batch = lowered(jax.vmap(gradient), np.tile(A, (9000, 1, 1)), np.tile(b, (9000, 1)))
    assert batch.count("stablehlo.while") == alone.count("stablehlo.while")  # No CPU schedule.
    lowered(lambda A, b: jaxcg.truncated_cg(A, b, radius=1.0)[0], A, b)
    lowered(lambda b: jaxcg.cg(scipy.sparse.csr_array(A), b)[0], b)
