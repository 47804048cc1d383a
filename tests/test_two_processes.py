"""The example with two real processes, against one."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from tests.problems import ROOT, assert_close, tridiagonal

pytestmark = pytest.mark.slow


def run(processes):
    command = [sys.executable, ROOT / "examples" / "two_processes.py", f"--processes={processes}"]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_NUM_CPU_DEVICES"}
    done = subprocess.run(
        command,
        env=environment | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def test_two_processes_agree_with_one():
    one, two = run(1), run(2)
    assert (two.pop("processes"), two.pop("rows held")) == (2, 24)
    assert (one.pop("processes"), one.pop("rows held")) == (1, 48)
    assert_close(two, one, 1e-6)
    assert two["loss after"] < two["loss before"]

    A = scipy.sparse.kronsum(
        scipy.sparse.coo_array(tridiagonal(48)), tridiagonal(48, 2.01), format="csc"
    )
    x = scipy.sparse.linalg.spsolve(A, np.random.default_rng(0).random(48 * 48))
    expected = [x.mean(), -scipy.sparse.linalg.spsolve(A, x).mean()]
    assert_close([two["mean temperature"], two["its derivative"]], expected, 1e-8)
    assert_close(two["both, from the sparse matrix"], expected, 1e-8)
    assert two["copies of the packed matrix"] == 1
