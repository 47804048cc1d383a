"""Solves that fail on several devices. A mistake would hang or abort, so this runs apart."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import AxisType, NamedSharding

import jaxcg

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)

# One step solves a system whose weights are equal, so only the second half of HARD fails.
EASY, HARD = np.float32([2, 2, 4, 4]), np.float32([2, 2, 1, 4])


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((2,), ("x",), (kind,))


def total(w, mode, **options):
    x = jaxcg.cg(lambda v: w * v, jnp.ones_like(w), on_failure=mode, **options)[0]
    return x.sum()


def placed(function, kind):
    return lambda w: function(jax.device_put(w, NamedSharding(mesh(kind), P("x"))))


def on_shards(function, **options):
    def summed(w):
        return lax.psum(function(w), "x")

    return jax.jit(jax.shard_map(summed, mesh=mesh(), in_specs=P("x"), out_specs=P(), **options))


def programs(mode):
    """Each gives the sum of 1 / w."""

    def whole(w):
        # Collectives follow the solve, and stand beside it.
        return (total(w, mode, maxiter=2) * w).sum() / w.sum()

    def own(w):
        return total(w, mode, maxiter=1)

    def derivative(w):
        def loss(b):
            options = {"adjoint": {"maxiter": 2}, "on_failure": mode}
            return jaxcg.cg(lambda v: w * v, b, **options)[0].sum()

        return jax.grad(loss)(w).sum()

    def minimum(w):
        def fun(x):
            return jnp.sum(w * x * x / 2 - x)

        return jaxcg.nonlinear_cg(fun, 0 * w, maxiter=1, on_failure=mode)[0].sum()

    def split(w):
        def step(last):
            return total(w, mode, maxiter=2, axis_name="x")

        return lax.while_loop(lambda last: lax.psum(last, "x") == 0, step, 0 * w[0])

    def replicated(w):
        return total(lax.all_gather(w, "x", tiled=True, to="invarying"), mode, maxiter=2) / 2

    mapped = jax.pmap(lambda w: lax.psum(own(w), "x"), "x")
    return {
        "auto": placed(jax.jit(whole), AxisType.Auto),
        "explicit derivative": placed(jax.jit(derivative), AxisType.Explicit),
        "in_shardings": jax.jit(whole, in_shardings=NamedSharding(mesh(), P("x"))),
        "sharded batch": placed(
            jax.jit(lambda w: jax.vmap(own)(w.reshape(2, 2)).sum()), AxisType.Auto
        ),
        "split vector": on_shards(split),
        "replicated": on_shards(replicated),
        "one shard in a scan": on_shards(lambda w: lax.map(own, jnp.stack([w, w])).mean()),
        "one shard's minimiser": on_shards(minimum),
        "pmap": lambda w: mapped(w.reshape(2, 2))[0],
    }


def warnings_of(program, w):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = float(program(w))
    return result, [str(each.message) for each in caught if each.category is RuntimeWarning]


def check_raising():
    for name, program in programs("raise").items():
        print(name, flush=True)
        for _ in range(3):
            with pytest.raises(Exception, match="did not converge. MAX_ITERATIONS"):
                float(program(HARD))
            assert float(program(EASY)) == pytest.approx(1.5, 1e-4)


def check_warning():
    for name in ("auto", "explicit derivative", "split vector", "pmap"):
        print(name, flush=True)
        program = programs("warn")[name]
        assert warnings_of(program, EASY) == (pytest.approx(1.5, 1e-4), [])
        result, (message,) = warnings_of(program, HARD)
        assert np.isfinite(result) and "MAX_ITERATIONS" in message
        with warnings.catch_warnings(action="error"):
            assert float(program(HARD)) == result


def check_diverging():
    """Shards that solve unequally often cannot agree, so a failure is NaN and a warning."""

    def own(w):
        return total(w, "raise", maxiter=1)

    def loop(w, own=own):
        return lax.fori_loop(0, lax.axis_index("x"), lambda _, last: own(w + 0 * last), own(w))

    def branch(w):
        everything = lax.all_gather(w, "x", tiled=True, to="invarying")

        def solve():
            return total(everything, "raise", maxiter=2)

        return lax.cond(lax.axis_index("x") == 1, solve, lambda: np.float32(0))

    for program in map(on_shards, (loop, lambda w: loop(w, jax.jit(own)), branch)):
        assert warnings_of(program, EASY) == (pytest.approx(1.5, 1e-4), [])
        result, messages = warnings_of(program, HARD)
        assert np.isnan(result) and "cannot stop one shard" in messages[0]


def check_callback():
    def solve(w):
        return jaxcg.cg(lambda v: w * v, w, callback=lambda progress: 1 / 0, rtol=0)

    with pytest.raises(ZeroDivisionError):
        placed(solve, AxisType.Auto)(HARD)


def check_inner_solves():
    """A batch that is large enough for each device to run its lanes on a schedule of its own."""

    def program(mode, kind):
        def solve(w):
            def M(r):
                return jaxcg.cg(lambda v: w * v, r, maxiter=1, on_failure=mode)[0]

            return jaxcg.cg(lambda v: w * v, jnp.ones_like(w), M=M, flexible=True)[0].mean()

        return placed(jax.jit(lambda w: jax.vmap(solve)(w).mean()), kind)

    easy = np.full((512, 64), 2, np.float32)
    hard = easy.copy()
    hard[300, 0] = 1
    warning, raising = program("warn", AxisType.Auto), program("raise", AxisType.Explicit)
    assert warnings_of(warning, easy) == (pytest.approx(0.5), [])
    result, messages = warnings_of(warning, hard)
    assert result == pytest.approx(0.5, 1e-3) and "MAX_ITERATIONS in 1 of 512" in messages[0]
    with pytest.raises(Exception, match="did not converge. MAX_ITERATIONS"):
        float(raising(hard))
    assert float(raising(easy)) == pytest.approx(0.5)


if __name__ == "__main__":
    check_raising()
    check_warning()
    check_diverging()
    check_callback()
    check_inner_solves()
