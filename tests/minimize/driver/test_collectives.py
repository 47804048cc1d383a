"""Objectives that hold collectives, where no type says which lanes differ."""

import jax
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Status
from tests.minimize.solvers import DEFINITE
from tests.problems import assert_close, quartic

pytestmark = pytest.mark.slow

DATA = np.array([1.0, 3.0])


def over_lanes(kind, function):
    """`function` for each of two lanes along the axis "i"."""
    if kind == "vmap":
        return jax.jit(jax.vmap(function, axis_name="i"))
    if kind == "pmap":
        return jax.pmap(function, "i", devices=jax.devices()[:2])

    def shard(*arguments):
        results = function(*(x[0] for x in arguments))
        return jax.tree.map(lambda x: x[None], results)

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("i",))
    specs = {"in_specs": P("i"), "out_specs": P("i")}
    return jax.jit(jax.shard_map(shard, mesh=mesh, check_vma=kind == "tracked", **specs))


def mean_fit(solver, d, x0=0.0, **options):
    def fun(x):
        if solver is jaxcg.gauss_newton_cg:
            return lax.all_gather(x - d, "i")
        return lax.pmean((x - d) ** 2, "i")

    return solver(fun, x0, **{"gtol": 1e-10} | options)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [(jaxcg.newton_cg, "vmap"), (jaxcg.nonlinear_cg, "pmap"), (jaxcg.gauss_newton_cg, "untracked")],
)
def test_a_data_parallel_objective_has_one_minimum(solver, kind):
    def first_lane(d):
        x, info = over_lanes(kind, lambda d: mean_fit(solver, d))(d)
        return x[0] + 10 * info.value[0], (x, info)

    slopes, (x, info) = jax.grad(first_lane, has_aux=True)(DATA)
    assert info.converged.all()
    assert_close((x, info.value, slopes), (np.full(2, 2), np.ones(2), np.array([-9.5, 10.5])))


@pytest.mark.parametrize("kind", ["vmap", "pmap"])
def test_a_derivative_in_each_lane_is_that_of_the_closed_form(kind):
    def slopes(mean):
        return over_lanes(kind, jax.grad(lambda d: d * mean(d) ** 2))(DATA)

    found = slopes(lambda d: mean_fit(jaxcg.newton_cg, d, **DEFINITE)[0])
    assert_close(found, slopes(lambda d: lax.pmean(d, "i")))


def test_joined_lanes_stop_together_and_never_report_a_false_minimum():
    def solve(d, x0, gtol, own):
        def fun(x):
            return lax.pmean(quartic(x, d), "i") + own * x**2

        x, info = jaxcg.newton_cg(fun, x0, gtol=gtol, M=lambda v: d * v)
        return x, info.status

    run, zeros, gtol = over_lanes("pmap", solve), np.zeros(2), np.array([1e-10, 1.0])
    assert_close(run(DATA, zeros, gtol, zeros), (np.ones(2), zeros))
    assert (run(DATA, DATA, gtol, zeros)[1] == Status.NONFINITE).all()  # Two starts.
    assert run(DATA, zeros, gtol, DATA)[1].all()  # Two objectives.


@pytest.mark.parametrize("kind", ["vmap", "pmap", "tracked"])
def test_a_collective_on_data_or_in_aux_leaves_each_lane_its_own_problem(kind):
    def solve(t):
        def fun(x):
            return quartic(x, 10 * t / lax.psum(t, "i")), lax.pmean(x, "i")

        x, info = jaxcg.newton_cg(fun, 0.0, gtol=1e-10, has_aux=True)
        return x, info.iterations

    x, iterations = over_lanes(kind, solve)(np.array([0.0, 5.0]))
    assert_close(x, [0, 2])
    assert iterations[0] == 0 < iterations[1]


def test_what_would_hang_is_refused():
    def coupled(d):
        return jaxcg.nonlinear_cg(lambda x: lax.pmean((x - d) ** 2, "i") + d * x, 0.0)[0]

    with pytest.raises(ValueError, match="joins the shards"):
        over_lanes("tracked", coupled)(DATA)

    def preconditioned(d):
        return jaxcg.newton_cg(lambda x: quartic(x, d), 0.0, M=lambda v: lax.pmean(d, "i") * v)[0]

    with pytest.raises(ValueError, match="M holds a collective"):
        over_lanes("pmap", preconditioned)(DATA)


def test_variables_split_by_a_vmap_have_one_info():
    def solve(t):
        x, info = jaxcg.nonlinear_cg(
            lambda x: lax.psum(quartic(x, t), "i"), 0.0, gtol=1e-10, axis_name="i"
        )
        return x, info

    def total(t):
        x, info = jax.vmap(solve, axis_name="i", out_axes=(0, None))(t)
        return x.sum() + info.value, x

    found = jax.jit(jax.grad(total, has_aux=True))(np.array([2.0, 10.0]))
    assert_close(found, (np.array([1 / 4 - 1, 1 / 13 - 2]), np.array([1, 2])))
