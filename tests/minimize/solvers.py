"""Posing one problem to each of the three minimisers."""

import jax
import jax.numpy as jnp
import pytest

import jaxcg

each_solver = pytest.mark.parametrize(
    "solver", [jaxcg.nonlinear_cg, jaxcg.newton_cg, jaxcg.gauss_newton_cg]
)
# This leaves out the fallback of the derivative solve, which takes half of the time to compile.
DEFINITE = {"adjoint": {"definite": True}}


def squares(solver, residual):
    """The function that makes `solver` minimise half the squared norm of `residual`."""
    if solver is jaxcg.gauss_newton_cg:
        return residual
    return lambda *a: sum(jnp.sum(jnp.abs(r) ** 2) for r in jax.tree.leaves(residual(*a))) / 2


def nearest(solver, t, **options):
    """Its x equals t."""
    fun = (lambda x: x - t) if solver is jaxcg.gauss_newton_cg else (lambda x: (x - t) ** 2)
    return solver(fun, 0.0, gtol=1e-12, **options)
