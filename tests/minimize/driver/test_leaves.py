"""Variables of many leaves, which the loop packs into a few buffers."""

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
from tests.minimize.solvers import each_solver, squares
from tests.problems import assert_close

pytestmark = pytest.mark.slow

OWN_OPERATIONS = ("maximum", "is_finite", "while", "dynamic_update_slice", "xor")


def cubic_fit(solver, t, **options):
    """Solves x^3 + x = t in each leaf."""
    fun = squares(solver, lambda x: jax.tree.map(lambda x, t: x * x * x + x - t, x, t))
    return solver(fun, jax.tree.map(lambda t: 0 * t, t), **options)


@pytest.mark.parametrize(
    "solver",
    [
        jaxcg.nonlinear_cg,
        functools.partial(jaxcg.nonlinear_cg, memory=3),
        jaxcg.newton_cg,
        jaxcg.gauss_newton_cg,
    ],
)
def test_the_loop_adds_no_operation_for_a_further_leaf(solver):
    def counts(leaves):
        t = [np.full(4, 2.0)] * leaves
        text = jax.jit(lambda t: cubic_fit(solver, t)).lower(t).as_text()
        found = [len(re.findall(rf"stablehlo\.{name}\b", text)) for name in OWN_OPERATIONS]
        # Least squares takes one product for each leaf of the residual, as its value.
        return found, text.count("stablehlo.dot_general") - leaves * (
            solver is jaxcg.gauss_newton_cg
        )

    assert counts(10) == counts(16)


@each_solver
def test_the_users_functions_and_results_keep_the_structure(solver):
    shapes = {"a": (2, 3), "b": (), "c": (0,), "d": (4,), "e": (1, 1), "f": (2,)}
    t = {k: np.full(s, 2, "float32" if k in "ef" else "float64") for k, s in shapes.items()}
    seen = []

    def same(*vectors):
        chex.assert_trees_all_equal_shapes_and_dtypes(t, *vectors)
        return vectors[-1]

    def fun(x, t):
        return squares(solver, lambda x: jax.tree.map(lambda x, t: x**3 + x - t, x, t))(same(x)), x

    options = (
        {"M": same} if solver is jaxcg.nonlinear_cg else {"M_at": lambda x, t: same(x) and same}
    )
    if solver is jaxcg.newton_cg:
        options["hessp"] = lambda x, v, t: jax.tree.map(lambda v: 16 * v, same(x, v))
    options |= {"has_aux": True, "history": "iterates", "callback": seen.append, "maxiter": 30}

    def total(t):
        x, info = solver(fun, jax.tree.map(jnp.zeros_like, t), (t,), gtol=1e-4, **options)
        return sum(leaf.sum().astype(float) for leaf in x.values()), (x, info)

    slopes, (x, info) = jax.jit(jax.grad(total, has_aux=True))(t)
    jax.effects_barrier()
    assert info.converged
    last = jax.tree.map(lambda rows: rows[info.iterations], info.history.x)
    chex.assert_trees_all_equal(same(x), info.aux, last, seen[-1].x)
    expected = jax.tree.map(lambda t: t / 8, t), jax.tree.map(lambda t: t / 2, t)
    assert_close((slopes, x), expected, 1e-4)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_leaves_are_not_gathered(kind):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    specs = [P("x"), P(), P("x"), P(), P()]
    t = [jax.device_put(np.full(8, 2.0), NamedSharding(mesh, spec)) for spec in specs]
    solve = jax.jit(lambda t: cubic_fit(jaxcg.gauss_newton_cg, t, gtol=1e-10)[0])
    program = solve.lower(t).compile()
    x = program(t)
    assert_close(x, [np.ones(8)] * 5)
    assert all(a.sharding.is_equivalent_to(b.sharding, 1) for a, b in zip(x, t, strict=True))
    assert "all-gather" not in program.as_text()


@pytest.mark.parametrize("manual", [False, True])
def test_a_sharded_batch_of_many_leaves(manual):
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("x",), (AxisType.Explicit,))):
        t = [jax.device_put(np.full((4, 2, 3), 2.0), NamedSharding(mesh, P("x")))] * 9
        solve = jax.vmap(lambda t: cubic_fit(jaxcg.nonlinear_cg, t, gtol=1e-10)[0])
        solve = jax.shard_map(solve, out_specs=P("x")) if manual else solve
        program = jax.jit(solve).lower(t).compile()
        x = program(t)
    assert_close(x, [np.ones((4, 2, 3))] * 9)
    assert "all-gather" not in program.as_text()
