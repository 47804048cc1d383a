"""A step under JAX's transformations and debugging modes, and on models of one mode."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import checkify

import jaxcg
from tests.training.test_hessian_free import PARAMS, X, Y, fit, fit_step, step

pytestmark = pytest.mark.slow


def first_step(x, **functions):
    optimizer = jaxcg.hessian_free(damping=0)
    return step(optimizer, x, optimizer.init(x), **functions)[0]


def in_scan(function):
    return lambda t: lax.map(function, t[None])[0]


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev, jax.hessian])
@pytest.mark.parametrize("wrap", [jax.jit, in_scan, lambda f: in_scan(jax.checkpoint(f))])
def test_a_step_refuses_to_be_differentiated(differentiate, wrap):
    def after_step(t):
        return first_step(jnp.ones(2), value_fn=lambda x: jnp.sum((x - t) ** 2))

    with pytest.raises(TypeError, match="no derivative"):
        differentiate(wrap(after_step))(jnp.array(3.0))


def test_a_step_on_stopped_inputs_is_a_constant():
    def after_step(t):
        stopped = lax.stop_gradient(t)
        return t * first_step(jnp.ones(()), value_fn=lambda x: (x - stopped) ** 2)

    np.testing.assert_allclose(jax.grad(in_scan(after_step))(jnp.array(3.0)), 3)


@pytest.mark.parametrize("across", [jax.vmap, jax.pmap])
@pytest.mark.parametrize(
    "functions",
    [
        lambda d: {"value_fn": jax.jit(lambda x: lax.pmean((x - d) ** 2, "i"))},
        lambda d: {"model_fn": lambda x: lax.psum(x * d, "i"), "loss_fn": jnp.square},
    ],
    ids=["in the loss", "in the model"],
)
def test_a_loss_that_joins_untracked_lanes_is_refused(across, functions):
    lanes = across(lambda d: first_step(jnp.zeros(()), **functions(d)), axis_name="i")
    with pytest.raises(ValueError, match="shard_map with check_vma=True"):
        lanes(jnp.array([1.0, 3.0]))


def test_named_lanes_may_share_data_and_a_loss_may_hold_its_own_vmap():
    def lane(d):
        def loss(x):
            target = lax.pmean(d, "i") + lax.axis_index("i")
            errors = jax.vmap(lambda e: lax.pmean((x - target - e) ** 2, "j"), axis_name="j")
            return errors(jnp.array([-1.0, 1.0]))[0]

        return first_step(jnp.zeros(()), value_fn=loss)

    np.testing.assert_allclose(jax.vmap(lane, axis_name="i")(jnp.array([1.0, 3.0])), [2, 3])


def masked_logits(x):
    return first_step(
        x,
        model_fn=lambda x: jnp.where(np.arange(3) < 2, x, -jnp.inf),
        loss_fn=lambda y: jnp.sum((jnp.exp(y) - np.array([1, 1, 0])) ** 2),
    )


@pytest.mark.parametrize("start", [0.0, 0.1], ids=["at the minimum", "near it"])
def test_debugging_modes_flag_no_healthy_step(start):
    x = jnp.full(3, start, float)
    with jax.debug_nans():
        eager = masked_logits(x)
    error, checked = checkify.checkify(masked_logits, checkify.float_checks)(x)
    assert error.get() is None
    chex.assert_trees_all_close(
        eager, checked, x.at[:2].add(-np.expm1(start) / (2 * np.exp(start) - 1))
    )


def test_a_check_in_the_loss_still_fires():
    def loss(x):
        checkify.check(x > 0, "not positive")
        return (x - 2) ** 2

    def update(x):
        optimizer = jaxcg.hessian_free(damping=0)
        return optimizer.update(2 * (x - 2), optimizer.init(x), x, value_fn=loss)[0]

    checked = jax.jit(checkify.checkify(update))
    error, updates = checked(1.0)
    assert error.get() is None and updates == 1
    assert "not positive" in checked(-1.0)[0].get()


def test_export_with_a_symbolic_batch_size():
    (rows,) = jax.export.symbolic_shape("rows")
    batch = jax.ShapeDtypeStruct((rows, 2), X.dtype), jax.ShapeDtypeStruct((rows,), Y.dtype)
    state = jaxcg.hessian_free().init(PARAMS)
    exported = jax.export.export(fit_step)(PARAMS, state, *batch)
    restored = jax.export.deserialize(exported.serialize())
    chex.assert_trees_all_close(restored.call(PARAMS, state, X, Y), fit(1), atol=1e-4)


def with_backward_rule(rule):
    """sinh, which only `rule(x, cotangent)` can differentiate."""
    function = jax.custom_vjp(lambda x: jnp.sinh(x))
    function.defvjp(lambda x: (function(x), x), lambda x, g: (rule(x, g),))
    return function


@jax.custom_vjp
def times(a, b):
    return a * b


times.defvjp(lambda a, b: (a * b, (a, b)), lambda ab, g: (times(ab[1], g), times(ab[0], g)))


def looped_sinh(x):
    def add_term(carry):
        n, term, total = carry
        return n + 2, term * x * x / ((n + 1) * (n + 2)), total + term

    return lax.while_loop(lambda c: jnp.abs(c[1]).max() > 1e-20, add_term, (1.0, x, 0 * x))[2]


def on_host(x, g):
    return jax.pure_callback(lambda x, g: np.cosh(x) * np.asarray(g), x, x, g)


ONE_MODE = {
    "custom_vjp": with_backward_rule(lambda x, g: jnp.cosh(x) * g),
    "nested": with_backward_rule(lambda x, g: times(jnp.cosh(x), g)),
    "clipping": with_backward_rule(
        lambda x, g: jnp.cosh(x) * g * jnp.minimum(1, 0.5 / jnp.linalg.norm(g))
    ),
    "callback": with_backward_rule(on_host),
    "while_loop": looped_sinh,
}
W, START = np.array([[1.0, 0.5], [0.2, -1.0], [0.3, 0.4]]), np.array([0.3, -0.2])


@pytest.mark.parametrize(
    ("kind", "place"),
    [(kind, "model_fn") for kind in ONE_MODE] + [("nested", "loss_fn"), ("while_loop", "value_fn")],
)
def test_a_function_of_one_mode_gives_the_same_step(kind, place):
    def loss(x, sinh=jnp.sinh):
        return jnp.sum((sinh(W @ x) - 0.2) ** 2)

    sinh, gradient, J = ONE_MODE[kind], jax.grad(loss)(START), np.cosh(W @ START)[:, None] * W
    functions = {
        "model_fn": {"model_fn": lambda x: sinh(W @ x) - 0.2, "loss_fn": lambda y: y @ y},
        "loss_fn": {"model_fn": lambda x: x, "loss_fn": lambda x: loss(x, sinh)},
        "value_fn": {"value_fn": lambda x: loss(x, sinh)},
    }[place]
    optimizer = jaxcg.hessian_free(damping=0)
    update = jax.jit(lambda x: optimizer.update(gradient, optimizer.init(x), x, **functions)[0])
    curvature = 2 * J.T @ J if place == "model_fn" else jax.hessian(loss)(START)
    np.testing.assert_allclose(update(START), -np.linalg.solve(curvature, gradient))


def test_what_one_mode_cannot_give_is_refused():
    with pytest.raises(TypeError, match="cannot differentiate the loss twice"):
        first_step(START, value_fn=lambda x: jnp.sum(ONE_MODE["callback"](x) ** 2))
    optimizer, x = jaxcg.hessian_free(), jnp.zeros(10_000)
    with pytest.raises(TypeError, match="Jacobian must be formed"):
        optimizer.update(x, optimizer.init(x), x, model_fn=looped_sinh, loss_fn=optax.tree.sum)
