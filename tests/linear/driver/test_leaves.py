"""Vectors of many leaves, and of symbolic size."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxcg
from tests.problems import assert_close

pytestmark = pytest.mark.slow


def problem(count):
    rng = np.random.default_rng(0)
    shapes = [(4, 2), (4,), ()]
    weights = [1 + rng.random(shapes[i % 3]) for i in range(count)]
    return jax.tree.map(jnp.asarray, (weights, [w - 1.5 for w in weights]))


def times(weights):
    return lambda v: jax.tree.map(lambda w, x: w.astype(x.dtype) * x, weights, v)


def first_entry(v):
    return v[1][:1]


SOLVERS = {
    "cg": lambda A, b: jaxcg.cg(A, b, b, M=A, rtol=1e-12, reorthogonalize=2),
    "nullspace": lambda A, b: jaxcg.cg(
        A, b, rtol=1e-12, nullspace=jax.tree.map(lambda x: 0 * x[None], b)
    ),
    "truncated_cg": lambda A, b: jaxcg.truncated_cg(A, b, rtol=1e-12),
    "recycled_cg": lambda A, b: jaxcg.recycled_cg(A, b, jaxcg.empty_memory(b, 2), rtol=1e-12),
    "projected_cg": lambda A, b: jaxcg.projected_cg(
        A,
        b,
        first_entry,
        first_entry(b) / first_entry(A([jnp.ones_like(x) for x in b])),
        rtol=1e-12,
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_loops_hold_one_buffer(name):
    def lowered(count):
        return jax.jit(lambda w, b: SOLVERS[name](times(w), b)).lower(*problem(count))

    def reductions(program):
        return program.as_text().count("stablehlo.reduce")

    weights, b = problem(6)
    few, many = lowered(6), lowered(18)
    x, info = few.compile()(weights, b)
    assert info.converged
    assert_close(x, jax.tree.map(jnp.divide, b, weights))
    # Constraints and a null space are prepared leaf by leaf, before the loop.
    allowed = {"nullspace": 8, "projected_cg": 2}.get(name, 0)
    assert reductions(many) - reductions(few) <= 12 * allowed


def test_leaves_keep_their_dtypes_and_structure_wherever_the_user_sees_them(strict):
    weights, b = problem(8)
    b = [
        x.astype(d)
        for x, d in zip(b, ["float32", "complex64", "bfloat16", "float64"] * 2, strict=True)
    ]
    seen = []
    x, info = jaxcg.cg(times(weights), b, rtol=2e-2, history="iterates", callback=seen.append)
    jax.effects_barrier()
    assert info.converged
    chex.assert_trees_all_equal_shapes_and_dtypes(x, b)
    chex.assert_trees_all_equal_shapes(seen[0].x, [rows[0] for rows in info.history.x], b)


@pytest.mark.parametrize("kind", ["auto", "in_shardings", "explicit"])
def test_sharded_leaves_are_not_gathered(kind):
    weights, b = problem(9)
    mesh = jax.make_mesh(
        (4,), ("x",), (AxisType.Explicit if kind == "explicit" else AxisType.Auto,)
    )
    layouts = [NamedSharding(mesh, jax.P("x") if x.ndim == 2 else jax.P()) for x in b]

    def gradient(w, b):
        def loss(b):
            x, _ = jaxcg.cg(times(w), b, rtol=1e-12, adjoint={"definite": kind != "auto"})
            return sum(jnp.sum(leaf**2) / 2 for leaf in x)

        return jax.grad(loss)(b)

    if kind == "in_shardings":
        inputs, run = (
            jax.tree.map(np.asarray, (weights, b)),
            jax.jit(gradient, in_shardings=(layouts,) * 2),
        )
    else:
        inputs, run = jax.device_put((weights, b), (layouts,) * 2), jax.jit(gradient)
    program = run.lower(*inputs).compile()
    found = program(*inputs)
    assert_close(found, [x / w**2 for w, x in zip(weights, b, strict=True)])
    assert "all-gather" not in program.as_text()
    assert found[0].sharding.is_equivalent_to(layouts[0], 2)


@pytest.mark.parametrize("name", ["cg", "truncated_cg", "recycled_cg", "projected_cg", "batch"])
def test_export_with_a_symbolic_size(name):
    def solve(w, b):
        def A(v):
            return w * v

        if name == "batch":
            return jax.vmap(lambda w, b: jaxcg.cg(lambda v: w * v, b)[0])(w, b)
        if name == "cg":
            return jax.grad(lambda c: b @ jaxcg.cg(A, c, b, rtol=1e-12)[0])(b)
        if name == "projected_cg":
            return jaxcg.projected_cg(A, b, lambda v: v[:1], (b / w)[:1], rtol=1e-12)[0]
        more = [jaxcg.empty_memory(b, 2)] if name == "recycled_cg" else []
        return getattr(jaxcg, name)(A, b, *more, rtol=1e-12)[0]

    vector = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(solve))(vector, vector)
    w = np.arange(1.0, 8)
    assert_close(exported.call(w, np.cos(w)), np.cos(w) / w)
