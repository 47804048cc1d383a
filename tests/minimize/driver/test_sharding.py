"""The minimisers on four simulated devices, and lowered for accelerators."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.meshes import (
    assert_sharded_alike,
    inputs,
    lowered_types,
    mesh_for,
    other_typed_modes,
    sharded,
    with_gradient,
)
from tests.problems import assert_close, quartic

pytestmark = pytest.mark.slow

SOLVERS = {
    "cg": jaxcg.nonlinear_cg,
    "memory": functools.partial(jaxcg.nonlinear_cg, memory=3),
    "newton": jaxcg.newton_cg,
    "gauss_newton": jaxcg.gauss_newton_cg,
}


def solving(name):
    def solve(weights, b, axis_name=None):
        def total(x):
            return jnp.sum(x) if axis_name is None else lax.psum(jnp.sum(x), axis_name)

        def residual(x):
            r = jax.tree.map(lambda w, x, b: w * x + x**3 - b, weights, x, b)
            return r, total(x["long"]) / 8 + x["scalar"]

        def fun(x):
            r, joint = residual(x)
            return total(r["long"] ** 2) + total(r["wide"] ** 2) + r["scalar"] ** 2 + joint**2

        start = jax.tree.map(jnp.zeros_like, b)
        objective = residual if name == "gauss_newton" else fun
        x, info = SOLVERS[name](objective, start, gtol=1e-10, axis_name=axis_name)
        return x, jaxcg.LinearInfo(info.status, info.iterations, info.status)

    return solve


@functools.cache
def on_one_device():
    return with_gradient(solving("newton"))(*inputs())


COMPILED = [("cg", "auto"), ("memory", "explicit"), ("gauss_newton", "shard_map")]


@pytest.mark.parametrize(("name", "mode"), COMPILED)
def test_answers_and_derivatives_equal_those_of_one_device(name, mode):
    with sharded(mode, solving(name), *inputs()) as (solve, arguments):
        program = with_gradient(solve).lower(*arguments).compile()
        found = _, (x, status) = program(*arguments)
    assert status == 0
    assert_close(found, on_one_device(), 1e-7)
    assert_sharded_alike(x, arguments[1])
    assert "all-gather" not in program.as_text()


@pytest.mark.parametrize(("name", "mode"), other_typed_modes(SOLVERS, COMPILED))
def test_the_types_of_answers_and_derivatives(name, mode):
    with sharded(mode, solving(name), *inputs()) as (solve, arguments):
        gradients, (x, _) = lowered_types(with_gradient(solve), *arguments)
    assert_sharded_alike((gradients, x), (arguments, arguments[1]))


@pytest.mark.parametrize(
    ("name", "mode"),
    [pytest.param("cg", "explicit", marks=pytest.mark.xla_defaults), ("gauss_newton", "shard_map")],
)
def test_a_sharded_batch_stays_parallel(name, mode):
    def solve(t):
        fun = (lambda x: x**3 + x - t) if name == "gauss_newton" else (lambda x: quartic(x, t))
        return SOLVERS[name](fun, 0.0, gtol=1e-10)[0]

    batch = jax.vmap(jax.value_and_grad(solve))
    with jax.set_mesh(mesh := mesh_for(mode)):
        t = jax.device_put(np.array([2.0, 10.0] * 4), NamedSharding(mesh, P("x")))
        batch = jax.shard_map(batch, out_specs=P("x")) if mode == "shard_map" else batch
        program = jax.jit(batch).lower(t).compile()
        x, slopes = program(t)
    assert_close((x, slopes), (np.array([1, 2] * 4), np.array([1 / 4, 1 / 13] * 4)))
    assert x.sharding.spec == P("x") and not re.search("all-gather", program.as_text())


def test_explicit_sharding_without_a_mesh_in_context():
    t = jax.device_put(np.full(8, 2.0), NamedSharding(mesh_for("explicit"), P("x")))
    x, _ = jaxcg.nonlinear_cg(lambda x: jnp.sum(quartic(x, t)), t, gtol=1e-10)
    assert_close(x, np.ones(8))


@pytest.mark.parametrize("tracked", [True, False])
def test_an_objective_may_return_its_share_or_the_whole(tracked):
    def solve(t):
        def fun(x):
            share = jnp.sum(quartic(x, t))
            return share if tracked else lax.psum(share, "x")

        x, info = jaxcg.nonlinear_cg(fun, 0 * t, gtol=1e-10, axis_name="x", history=True, maxiter=9)
        return x, info.value, info.history.grad_norm[0]

    specs = {"in_specs": P("x"), "out_specs": (P("x"), P(), P())}
    run = jax.shard_map(solve, mesh=mesh_for("auto"), check_vma=tracked, **specs)
    assert_close(jax.jit(run)(jnp.full(8, 2.0)), (np.ones(8), -10.0, 2.0))


def test_a_split_batch_needs_no_axis_name_and_split_variables_do():
    def mean(data, x0):
        return jaxcg.nonlinear_cg(lambda x: lax.psum(jnp.sum((x - data) ** 2), "x"), x0)[0]

    on_mesh = functools.partial(jax.shard_map, mesh=mesh_for("auto"), in_specs=P("x"))
    found = jax.jit(on_mesh(lambda data: mean(data, 0.0), out_specs=P()))(jnp.arange(8.0))
    assert found == pytest.approx(3.5)
    with pytest.raises(ValueError, match="Pass that axis_name"):
        jax.jit(on_mesh(lambda data: mean(data, data), out_specs=P("x")))(jnp.arange(8.0))


@pytest.mark.parametrize("name", SOLVERS)
def test_lowers_for_accelerators_with_full_precision_and_no_host_call(name):
    arguments = jax.tree.map(np.float32, inputs())
    program = jax.export.export(with_gradient(solving(name)), platforms=["cuda", "tpu"])(*arguments)
    text = program.mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text
