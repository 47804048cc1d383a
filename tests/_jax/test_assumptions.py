"""What `jaxcg._jax` assumes about JAX's internals. A failure here names what a new JAX changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify, io_callback
from jax.extend.core import no_effects

import jaxcg
from jaxcg._jax import jaxprs
from jaxcg._jax.primitives import Primitive, attach_tangent, vmap_level
from jaxcg._jax.staging import evaluates_eagerly, stage

X = np.ones(4)
TYPE = jax.ShapeDtypeStruct(X.shape, X.dtype)


def with_custom_vjp(factor=2.0):
    function = jax.custom_vjp(lambda x: 2 * x)
    function.defvjp(lambda x: (2 * x, None), lambda _, g: (factor * g,))
    return function


def mesh_of_two():
    return jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.while_loop(lambda x: x[0] < 2, lambda x: 2 * x, x),
        lambda x: jax.pure_callback(np.sin, TYPE, x),
        lambda x: io_callback(np.sin, TYPE, x),
        lambda x: jax.ffi.ffi_call("never_run", TYPE)(x),
    ],
    ids=["while_loop", "pure_callback", "io_callback", "ffi_call"],
)
def test_operations_that_lack_a_mode_are_known_by_name(function):
    assert jaxprs.may_lack_a_mode(stage(jax.jit(function), X))
    assert not jaxprs.may_lack_a_mode(stage(jnp.sin, X))


def test_a_custom_vjp_is_found_even_inside_a_solve():
    double = with_custom_vjp()
    assert jaxprs.has_custom_vjp(stage(lambda b: jaxcg.cg(double, b)[0], X))
    assert not jaxprs.has_custom_vjp(stage(jax.nn.relu, X))


def test_the_forward_mode_of_a_custom_vjp_is_seen_not_to_run():
    assert not jaxprs.can_run(jax.linearize(with_custom_vjp(), X)[1], X)
    assert jaxprs.can_run(jaxprs.in_reverse_mode(with_custom_vjp()), X)


def test_functions_that_compute_the_same_have_one_structure():
    first, second = (stage(with_custom_vjp(factor), X) for factor in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.structure(first) != jax.tree.structure(stage(jnp.sin, X))


def test_checks_are_found_and_removed():
    def checked(x):
        checkify.check(x[0] > 0, "positive")
        return x

    assert jaxprs.has_checks(staged := stage(checked, X))
    assert not jaxprs.has_checks(jaxprs.without_checks(staged, X))


def test_collectives_are_counted_for_each_named_axis():
    def lane(x):
        staged = stage(lambda x: lax.psum(x, "i") + lax.pmax(x, "i") * lax.axis_index("i"), x)
        assert jaxprs.named_axes(staged) == {"i"}
        assert jaxprs.collectives(staged) == {"i": 2}
        assert jaxprs.collectives(staged, sums=False) == {"i": 1}
        shifted = stage(lambda x: lax.ppermute(x, "i", [(0, 1), (1, 0)]), x)
        assert jaxprs.collectives(shifted) == {"i": 1}
        return x

    jax.eval_shape(jax.vmap(lane, axis_name="i"), np.ones((2, 4)))


def test_operations_that_use_the_mesh_are_known_by_name():
    layout = jax.NamedSharding(mesh_of_two(), jax.P("i"))
    for function in (
        lambda x: lax.with_sharding_constraint(x, layout),
        lambda x: jax.device_put(x, layout),
        jax.shard_map(jnp.sin, mesh=layout.mesh, in_specs=layout.spec, out_specs=layout.spec),
    ):
        assert jaxprs.needs_whole_mesh(stage(function, X))
    assert not jaxprs.needs_whole_mesh(stage(jnp.sin, X))


def test_only_jit_stages_operations_on_constants():
    seen = []

    def look(x):
        seen.append(evaluates_eagerly())
        return x.sum()

    for transform in (jax.grad, jax.vmap, jax.jit):
        transform(look)(X)
    assert seen == [True, True, False]


def observer(name, **rules):
    """An identity primitive with these rules."""
    return Primitive(name, types=lambda x: ([x], no_effects), evaluate=lambda x: [x], **rules)


def test_a_vmap_shows_its_size_and_the_name_that_the_user_gave():
    levels = []

    def batch(axis, operands, dims):
        levels.append(vmap_level(axis, dims))
        return operands, dims

    identity = observer("batched", batch=batch)
    for name in (None, "i"):
        jax.vmap(identity, axis_name=name)(X)
    assert [(level.size, level.name) for level in levels] == [(4, None), (4, "i")]


def test_lowering_shows_the_devices():
    seen = []

    def lower(it):
        seen.append((it.whole_mesh.size, it.in_shard_map, it.is_local, it.is_portable))
        return it.emit(lambda x: [x])

    identity, mesh = observer("lowered", lower=lower), mesh_of_two()
    jax.jit(identity).lower(X)
    jax.jit(identity).lower(jax.device_put(X, jax.NamedSharding(mesh, jax.P("i"))))
    jax.jit(jax.shard_map(identity, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))).lower(X)
    jax.export.export(jax.jit(identity))(X)
    assert seen == [
        (1, False, True, False),
        (2, False, False, False),
        (2, True, True, False),
        (1, False, True, True),
    ]


def test_an_attached_tangent_survives_scan_and_vmap():
    def tripled(attached, operands, tangents):
        return [attached.in_each_lane(lambda _, dx: 3 * dx, [operands[0], tangents[1]])]

    def step(x, _):
        return attach_tangent(lax.stop_gradient(x), x, tripled), None

    gradient = jax.grad(lambda x: jax.vmap(lambda x: lax.scan(step, x, length=2)[0])(x).sum())
    np.testing.assert_array_equal(gradient(X), 9 * X)
