"""No solver keeps a tracer beyond its trace."""

import jax
import numpy as np
import pytest

import jaxcg
from jaxcg import precond
from tests.problems import A2, assert_close, b2, x2

KEY = jax.random.key(0)


def block(A):
    return jaxcg.block_cg(A, np.stack([b2, 1 - b2], 1), rtol=1e-10, history=True)[0][0, 0]


def logdet(A):
    M = precond.nystrom(A, b2, rank=1, shift=np.array([1.0, 2.0]), key=KEY)
    return jaxcg.logdet(A, b2, key=KEY, M=M, rtol=1e-10, history=True)[0]


@pytest.mark.parametrize(
    ("function", "value", "slope"), [(block, x2[0], -x2[0]), (logdet, np.log(11), 2)]
)
@pytest.mark.parametrize("differentiate", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_block_cg_and_logdet_leak_no_tracer(function, value, slope, differentiate):
    with jax.checking_leaks():
        if differentiate:
            found = jax.jit(jax.vmap(jax.grad(lambda s: function(s * A2))))(np.ones(1))
            assert_close(found, [slope], 1e-7)
        else:
            assert_close(function(A2), value, 1e-7)
