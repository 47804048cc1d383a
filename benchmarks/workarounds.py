"""What each workaround in `jaxcg/_xla` gains: a published workload with it, and without it alone.

python -m benchmarks.workarounds [WORKAROUND ...]
"""

import argparse
import contextlib
import statistics
import types
from unittest import mock

import jax
import numpy as np

import jaxcg
from benchmarks.batched import SOLVERS, systems
from benchmarks.harness import Table, announce, compiled, in_turns, poisson_stencil
from benchmarks.sequential import in_a_scan
from benchmarks.stencil import right_side
from jaxcg._xla import backend, words
from jaxcg.linear.batching import plan, run


def stencil():
    def solve(b):
        return jaxcg.cg(poisson_stencil, b, rtol=1e-3)[0]

    return "stencil, 142 x 142", solve, [right_side(142, "float32")]


def batch(size, around=jax.vmap):
    count = min(8192, 2**22 // size**2)
    name = f"{count} x {size}, {around.__name__}"
    return name, around(SOLVERS["jaxcg"]), systems(count, size, mixed=False)


# For each: what to replace to switch it off, and its workloads.
WORKAROUNDS = {
    "words": ((words, "backend", types.SimpleNamespace(IS_TESTED=False)), lambda: [stencil()]),
    "one-kernel": (
        (backend, "USES_KERNEL_ATTRIBUTE", False),
        lambda: [batch(32, in_a_scan), batch(8), batch(40)],
    ),
    "lanes-last": ((run, "vmap_lanes_last", lambda *_: None), lambda: [batch(8), batch(23)]),
    "padded-rows": ((plan, "with_padded_rows", lambda A, _: A), lambda: [batch(40), batch(55)]),
}


def compare(switch, function, arguments, compilations):
    """Returns the warm times and the times to compile, each with and without the workaround."""
    settings = {"with": contextlib.nullcontext(), "without": mock.patch.object(*switch)}
    runs, compiling = {}, {name: [] for name in settings}
    for _ in range(compilations):
        for name, setting in settings.items():
            jax.clear_caches()
            with setting:
                runs[name], seconds = compiled(function, *arguments)
            compiling[name].append(seconds)
    x, times = in_turns(runs, 15)
    on, off = map(np.asarray, x.values())
    np.testing.assert_allclose(on, off, atol=1e-2 * abs(on).max())
    return times.values(), map(statistics.median, compiling.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workarounds", nargs="*", default=list(WORKAROUNDS))
    backend.IS_TESTED = True  # This is how a new release comes to be tested.
    announce("Workarounds: the time without each, over the time with it")
    table = Table("workaround", "workload", "warm ms", "gain", "compile s", "gain")
    for name in parser.parse_args().workarounds:
        if name == "one-kernel" and not backend.USES_KERNEL_ATTRIBUTE:
            continue
        switch, workloads = WORKAROUNDS[name]
        for workload, function, arguments in workloads():
            # Only the words are meant to save compile time, which is worth repeating for them.
            warm, first = compare(switch, function, arguments, 5 if name == "words" else 1)
            (on, off), (first_on, first_off) = warm, first
            table.row(name, workload, 1e3 * on, off / on, first_on, first_off / first_on)
