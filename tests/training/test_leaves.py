"""Parameters of many leaves: the same steps, from programs that grow no more than they must."""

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
from jaxcg._xla.packing import Packing
from jaxcg.core.space import Space
from tests.training.test_hessian_free import step

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 4))


def layers(count):
    rng = np.random.default_rng(1)
    return [{"w": rng.normal(size=(4, 4)) / 2, "b": rng.normal(size=4)} for _ in range(count)]


def network(params, x):
    for layer in params:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x


def first_step(params, x, M=None, join=lambda value: value, **settings):
    optimizer = jaxcg.hessian_free(**{"maxiter": 3, **settings})
    functions = {"model_fn": lambda p: network(p, x), "loss_fn": lambda y: join(jnp.sum(y**2))}
    return step(optimizer, params, optimizer.init(params), M=M, **functions)[:2]


@functools.cache
def on_one_device(preconditioner):
    return jax.jit(functools.partial(first_step, preconditioner=preconditioner))(layers(2), X)


def test_a_packed_step_solves_the_damped_system_in_each_leafs_dtype(strict):
    dtypes = ["float32"] * 9 + ["bfloat16"] * 2 + ["complex64"] * 2
    params = [jnp.ones((i % 3, 2), dtype) for i, dtype in enumerate(dtypes)]
    weights = [1.0 + i % 2 for i in range(len(params))]

    def loss(p):
        squares = [jnp.sum(jnp.abs(x).astype("float32") ** 2) for x in p]
        return sum(w * square for w, square in zip(weights, squares, strict=True)) / 2

    optimizer = jaxcg.hessian_free(damping=1.0, maxiter=1)
    state = optimizer.init(params)._replace(curvature_scale=jnp.float32(2))

    def M(v):
        return [x / (w + 2) for w, x in zip(weights, v, strict=True)]

    new, state, _ = jax.jit(lambda p: step(optimizer, p, state, value_fn=loss, M=M))(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, state.direction, params)
    for x, w in zip(new, weights, strict=True):
        np.testing.assert_allclose(np.asarray(x, complex), 2 / (w + 2), rtol=1e-2)


@functools.cache
def lowered(count, preconditioner):
    function = functools.partial(first_step, preconditioner=preconditioner)
    return jax.jit(function).lower(layers(count), X).as_text()


@pytest.mark.parametrize("preconditioner", [None, "diagonal", "kronecker"])
def test_loops_do_not_grow_with_the_leaves(preconditioner):
    def counts(text):  # Of operations that the optimiser uses and the model does not.
        names = "while", "maximum", "select", "compare", "custom_call", "xor", "abs"
        return {name: len(re.findall(rf"stablehlo\.{name}\b", text)) for name in names}

    few, many = (counts(lowered(count, preconditioner)) for count in (9, 12))
    assert few == many and few["select"]


def test_equal_layers_can_share_kernels():
    packing = Packing.of([X] * 12, True).without_derivative()
    text = jax.jit(packing.unpack).lower((np.zeros(12 * X.size),)).compile().as_text()
    # Each kernel is given its offset, as well as the buffer.
    assert len(re.findall(r"slice\S* = \S+ fusion\(%[\w.-]+, %[\w.-]+\)", text)) == 12


def test_the_program_holds_few_passes_of_the_model():
    def per_layer(name):
        return (many.count(f"stablehlo.{name} ") - few.count(f"stablehlo.{name} ")) / 3

    few, many = lowered(9, None), lowered(12, None)
    # Forward: the caller's gradient, the linearisation and the line search.
    assert per_layer("tanh") == 3
    # Those, the caller's backward pass, and two curvature products: the warm start's and CG's.
    assert per_layer("dot_general") == 3 + 2 + 2 * 4


def test_a_norm_over_leaves_that_stay_apart_compiles_in_proportion():
    def length(count):
        program = jax.jit(Space().norm).lower([X] * count).compile()
        return program.as_text().count("\n")

    assert length(40) < 2.1 * length(20)


@pytest.mark.parametrize(
    ("axis_type", "preconditioner"),
    [(AxisType.Auto, "kronecker"), (AxisType.Explicit, "diagonal")],
)
def test_split_leaves_are_not_gathered(axis_type, preconditioner):
    mesh = jax.make_mesh((2,), ("i",), (axis_type,))
    specs = jax.tree.map(lambda _: P(), layers(2))
    if preconditioner == "diagonal":  # Kronecker factors of a split axis would be diagonal.
        specs[-1] = {"w": P(None, "i"), "b": P("i")}
    inputs = P("i") if axis_type == AxisType.Auto else P()
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), (specs, inputs))
    arguments = jax.device_put((layers(2), X), shardings)
    with jax.set_mesh(mesh):
        function = jax.jit(functools.partial(first_step, preconditioner=preconditioner))
        program = function.lower(*arguments).compile()
        params, state = program(*arguments)
    assert not re.search("all-gather|all-to-all", program.as_text())
    for x, given in zip(*map(jax.tree.leaves, (state.direction, arguments[0])), strict=True):
        assert x.sharding.is_equivalent_to(given.sharding, x.ndim)
    chex.assert_trees_all_close(params, on_one_device(preconditioner)[0], rtol=1e-7)


def test_packed_steps_on_a_split_batch():
    mesh = jax.make_mesh((2,), ("i",), (AxisType.Auto,))
    local = functools.partial(
        first_step, join=lambda value: jax.lax.psum(value, "i"), preconditioner="kronecker"
    )
    function = jax.shard_map(local, mesh=mesh, in_specs=(P(), P("i")), out_specs=P())
    result = jax.jit(function)(layers(2), X)
    chex.assert_trees_all_close(result, on_one_device("kronecker"), rtol=1e-7)


def test_packed_steps_in_lanes_that_are_split_over_devices():
    mesh = jax.make_mesh((2,), ("i",), (AxisType.Explicit,))
    batches = jax.device_put(np.stack([X, np.nan * X]), NamedSharding(mesh, P("i")))
    lane = functools.partial(first_step, layers(2), preconditioner="diagonal")
    with jax.set_mesh(mesh):
        params, _ = jax.device_get(jax.jit(jax.vmap(lane))(batches))
    wanted = jax.tree.map(lambda *x: np.stack(x), on_one_device("diagonal")[0], layers(2))
    chex.assert_trees_all_close(params, wanted, rtol=1e-7)
