"""`hessian_free` on four devices takes the steps that it takes on one."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.training.test_hessian_free import train

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(32, 4)), RNG.normal(size=(32, 8))
PARAMS = {"w": RNG.normal(size=(4, 8)) / 2, "gain": np.ones(())}

# The specs of the parameters, the inputs and the targets.
LAYOUTS = {
    "data": ({"w": P(), "gain": P()}, P("i"), P("i")),
    "model": ({"w": P(None, "i"), "gain": P()}, P(), P(None, "i")),
}


def run(params, x, y, join=lambda value: value, hessian=False, **settings):
    functions = {
        "model_fn": lambda p: p["gain"] * jnp.tanh(x @ p["w"]),
        "loss_fn": lambda outputs: join(jnp.sum((outputs - y) ** 2)),
    }
    if hessian:
        model_fn, loss_fn = functions.values()
        functions = {"value_fn": lambda p: loss_fn(model_fn(p))}
    return train(jaxcg.hessian_free(maxiter=6, **settings), params, 3, **functions)[0]


@functools.cache
def on_one_device(**settings):
    return jax.jit(functools.partial(run, **settings))(PARAMS, X, Y)


def placed(layout, axis_type):
    mesh = jax.make_mesh((4,), ("i",), (axis_type,))
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), LAYOUTS[layout])
    return mesh, jax.device_put((PARAMS, X, Y), shardings)


def psum(value):
    return jax.lax.psum(value, "i")


def sharded_run(mode, layout, **settings):
    mesh, arguments = placed(layout, AxisType.Auto if mode == "auto" else AxisType.Explicit)
    function = functools.partial(run, **settings)
    if mode == "shard_map":
        local = functools.partial(function, join=psum, axis_name="i" if layout == "model" else None)
        function = jax.shard_map(local, in_specs=LAYOUTS[layout], out_specs=LAYOUTS[layout][0])
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(*arguments).compile()
        result = program(*arguments)
    assert not re.search("all-gather|all-to-all", program.as_text())
    assert result["w"].sharding.is_equivalent_to(arguments[0]["w"].sharding, 2)
    return result


assert_close = functools.partial(chex.assert_trees_all_close, rtol=1e-8)


@pytest.mark.parametrize(
    ("mode", "layout"),
    [
        pytest.param("auto", "model", marks=pytest.mark.xla_defaults),
        ("explicit", "data"),
        ("shard_map", "model"),
    ],
)
def test_same_steps_as_on_one_device(mode, layout):
    assert_close(sharded_run(mode, layout), on_one_device())


@pytest.mark.parametrize(("mode", "layout"), [("shard_map", "data"), ("explicit", "model")])
def test_same_hessian_steps(mode, layout):
    assert_close(sharded_run(mode, layout, hessian=True), on_one_device(hessian=True))


def test_same_preconditioned_steps_on_a_split_batch():
    settings = {"preconditioner": "kronecker"}
    assert_close(sharded_run("shard_map", "data", **settings), on_one_device(**settings))


@pytest.mark.parametrize("mode", ["explicit", "shard_map"])
def test_kronecker_factors_do_not_gather_split_parameters(mode):
    def loss(p):
        return np.sum((np.asarray(p["gain"]) * np.tanh(X @ np.asarray(p["w"])) - Y) ** 2)

    result = sharded_run(mode, "model", preconditioner="kronecker")
    assert loss(result) < 1.02 * loss(on_one_device(preconditioner="kronecker")) < loss(PARAMS)


@pytest.mark.parametrize(
    ("layout", "settings", "check_vma", "message"),
    [
        ("data", {}, True, "lax.pmean"),
        ("model", {"join": psum}, True, "axis_name"),
        ("data", {"join": psum}, False, "check_vma=True"),
    ],
)
def test_shards_that_would_drift_apart_are_refused(layout, settings, check_vma, message):
    mesh, arguments = placed(layout, AxisType.Explicit)
    specs = {"in_specs": LAYOUTS[layout], "out_specs": LAYOUTS[layout][0]}
    local = functools.partial(run, **settings)
    with pytest.raises(ValueError, match=message):
        jax.jit(jax.shard_map(local, mesh=mesh, check_vma=check_vma, **specs))(*arguments)


@pytest.mark.parametrize("preconditioner", [None, "kronecker"])
def test_lowers_for_accelerators_without_calling_the_host(preconditioner):
    function = jax.jit(functools.partial(run, preconditioner=preconditioner))
    arguments = jax.tree.map(np.float32, (PARAMS, X, Y))
    module = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in module and not re.search(r"custom_call @\w*callback", module)
