"""Callbacks share one compilation, and each is called only by its own solve."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import A2, b2, compilations


def solve(callback, b=b2):
    return jaxcg.cg(A2, b, callback=callback)[0]


def minimise(callback):
    return jaxcg.nonlinear_cg(lambda x: x @ A2 @ x / 2 - b2 @ x, 0 * b2, callback=callback)


CALLS = {
    "cg": (solve, 2),
    "grad": (lambda callback: jax.grad(lambda b: solve(callback, b).sum())(b2), 2),
    "vmap": (lambda callback: jax.vmap(lambda b: solve(callback, b))(np.stack([b2] * 3)), 6),
    "nonlinear_cg": (minimise, 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_new_callbacks_do_not_compile(name):
    call, expected = CALLS[name]
    first, second, third = [], [], []
    call(first.append)
    with compilations() as events:
        call(second.append)
        call(lambda progress: third.append(progress))
    assert not events
    assert len(first) == len(second) == len(third) == expected


def test_a_compiled_program_keeps_its_own_callback():
    own, other = [], []
    compiled = jax.jit(lambda b: solve(own.append, b))
    for _ in range(2):
        solve(other.append, compiled(b2))
    jax.effects_barrier()
    assert len(own) == len(other) == 4


def test_a_bound_builtin_in_a_staged_solve_compiles_once():
    log = []

    def nested():
        return jaxcg.cg(lambda v: solve(log.append, v), b2, maxiter=1)

    nested()
    with compilations() as events:
        nested()
    assert log and not events


def test_each_thread_calls_its_own_callback():
    both_started = threading.Barrier(2, timeout=60)

    def heard(scale):
        log = []

        def A(v):
            both_started.wait()
            return jnp.dot(A2, v)

        x = jaxcg.cg(A, scale * b2, callback=log.append)[0]
        return len(log) == 2 and np.allclose(log[-1].x, x)

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(heard, (1, 5)))


def test_a_callback_that_raises_propagates_the_error_and_is_released():
    def fail(progress):
        raise ValueError("enough")

    with pytest.raises(Exception, match="enough"):
        solve(fail)
    log = []

    def listen(progress):
        log.append(progress)

    with compilations() as events:
        solve(listen)
    reference = weakref.ref(listen)
    del listen
    gc.collect()
    assert len(log) == 2 and not events and reference() is None
