"""From files to a file, with each solver and preconditioner, against dense solves."""

import io
import os
import pathlib
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcg.__main__ import main
from jaxcg.cli.solve_file import _explain, _progress_bar, build_preconditioner
from tests.problems import tridiagonal

DEFINITE = tridiagonal(6) + np.diag(np.arange(6.0))
INDEFINITE = DEFINITE - 4.5 * np.eye(6)
UNSYMMETRIC = INDEFINITE + 0.5j * np.eye(6, k=1)
TALL = DEFINITE[:, :4]
b = np.cos(np.arange(6.0))
# A zero column, and one whose squares overflow.
B = np.stack([b, 0 * b, 1e200 * b[::-1]], axis=1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(A, b, options="", output="x.npy"):
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    np.save("b.npy", b)
    return main(["A.mtx", "--rhs", "b.npy", "--output", output, *options.split()])


@pytest.mark.parametrize(
    ("A", "b", "options", "label"),
    [
        (DEFINITE, B * (1 + 2j), "--preconditioner fsai", "3 right-hand sides, FSAI"),
        (DEFINITE, B, "--solver block_cg", "3 right-hand sides, block_cg, Jacobi"),
        (INDEFINITE, b, "--solver minres --preconditioner jacobi", "minres, Jacobi"),
        (UNSYMMETRIC, b, "--solver bicgstab --preconditioner jacobi", "bicgstab, Jacobi"),
        (TALL, b, "--solver cgls --preconditioner jacobi", "cgls, Jacobi"),
        (TALL.T, b[:4], "--solver cgls", "6 unknowns, 11 entries, cgls, no preconditioner"),
        (TALL, B * 1j, "--solver cgls", "3 right-hand sides, cgls, no preconditioner"),
    ],
    ids=["cg", "block_cg", "minres", "bicgstab", "tall", "wide", "columns"],
)
def test_solutions(capsys, A, b, options, label):
    assert run(A, b, options + " --r 1e-11") == 0
    expected = np.linalg.pinv(A) @ b
    np.testing.assert_allclose(np.load("x.npy"), expected, rtol=1e-8, strict=True)
    printed, errors = capsys.readouterr()
    assert f"{label}: CONVERGED" in printed and not errors
    assert float(re.search(r"true relative residual (\S+),", printed)[1]) <= 1e-11
    if A is TALL and b.ndim == 1:
        misfit = np.linalg.norm(b - A @ expected) / np.linalg.norm(b)
        assert f"|b - A x| / |b| = {misfit:.1e}" in printed


def test_one_failed_column_leaves_the_output_alone(capsys):
    (old := pathlib.Path("x.npy")).write_text("old")
    assert run(DEFINITE, B[:, 1:], "--maxiter 1") == 1
    assert old.read_text() == "old" and sorted(os.listdir()) == ["A.mtx", "b.npy", "x.npy"]
    errors = capsys.readouterr().err
    assert "MAX_ITERATIONS in 1 of 2 columns" in errors and "failed is number 2" in errors


@pytest.mark.parametrize("solver", ["cg", "cgls"])
def test_advice_names_flags(capsys, solver):
    _explain(np.arange(6), solver, None)
    errors = capsys.readouterr().err
    assert errors.count("in 1 of 6 columns") == 5 and "--maxiter" in errors
    assert not re.search(r"(?<!--)(maxiter|rtol)|(?<!--solver )(minres|cgls)|=", errors)
    assert ("--solver cgls" in errors) == (solver != "cgls")


def test_a_terminal_gets_a_bar_if_tqdm_is_there(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    assert run(DEFINITE, b) == 0
    assert "%|" in screen.getvalue()
    assert capsys.readouterr().out.startswith("6 unknowns, 16 entries, Jacobi: CONVERGED")
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.solve(DEFINITE, b), rtol=1e-6)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with _progress_bar("cg") as bar:
        assert bar is None


def test_multigrid_is_built_or_asked_for(monkeypatch):
    M = build_preconditioner("amg", scipy.sparse.csr_array(DEFINITE), "cg")
    np.testing.assert_allclose(M(b), np.linalg.solve(DEFINITE, b))  # So small, it has one level.
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(SystemExit, match="pip install pyamg"):
        run(DEFINITE, b, "--preconditioner amg")


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (UNSYMMETRIC, "", "A.mtx is not symmetric.*--solver bicgstab"),
        (UNSYMMETRIC, "--solver minres", "which MINRES needs; use --solver bicgstab"),
        (np.tril(DEFINITE), "--solver block_cg", "one triangle.*--solver bicgstab"),
        (TALL, "", "6 x 4.*--solver cgls"),
        (TALL, "--solver bicgstab", "6 x 4.*--solver cgls"),
        (TALL.T, "--solver cgls", "b.npy has 6 values, but the matrix has 4 rows"),
        (INDEFINITE, "--preconditioner jacobi", "row 1; use --solver minres"),
        (INDEFINITE, "--preconditioner fsai", "positive definite.*--solver minres"),
        (tridiagonal(6, 0), "--solver minres --preconditioner jacobi", "zero on the diagonal"),
        (UNSYMMETRIC, "--solver bicgstab --preconditioner amg", "needs a symmetric"),
        (TALL, "--solver cgls --preconditioner fsai", "does not suit cgls"),
        (np.eye(6, 7), "--solver cgls --preconditioner jacobi", "least-norm"),
    ],
)
def test_a_refusal_says_what_to_do(A, options, message):
    with pytest.raises(SystemExit, match=message):
        run(A, b, options)
    assert sorted(os.listdir()) == ["A.mtx", "b.npy"]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("x.xlsx", "must end in one of .mtx"),
        ("missing/x.npy", "cannot be written: No such file"),
        ("folder.npy", "not a regular file"),
        ("loop.npy", "cannot be written"),
        ("./A.mtx", "is also an input"),
        ("link.npy", "is also an input"),
    ],
)
def test_a_bad_output_is_refused_before_the_solve(capsys, output, message):
    os.mkdir("folder.npy")
    os.symlink("b.npy", "link.npy")
    os.symlink("loop.npy", "loop.npy")
    with pytest.raises(SystemExit, match=message):
        run(DEFINITE, b, output=output)
    assert not capsys.readouterr().out
    np.testing.assert_array_equal(np.load("b.npy"), b)


def test_options_for_a_file_need_one(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--output", "x.npy"])
    assert "--output needs a matrix file" in capsys.readouterr().err
