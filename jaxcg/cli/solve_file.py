"""Solving a system that is given in files, and reporting the outcome."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcg
from jaxcg import precond
from jaxcg._jax.callbacks import Occasional
from jaxcg.cli.matrix_market import is_hermitian, read_hermitian, read_matrix, read_square
from jaxcg.cli.output import check_output, write_output
from jaxcg.cli.right_hand_side import read_right_hand_side

# Each preconditioner, with the name under which it is printed.
PRECONDITIONERS = {
    "none": "no preconditioner",
    "jacobi": "Jacobi",
    "fsai": "FSAI",
    "amg": "multigrid",
}
# Each solver, with the reader that refuses the matrices that the solver cannot take.
SOLVERS: dict[str, Callable[[str], Any]] = {
    "cg": read_hermitian,
    "block_cg": read_hermitian,
    "minres": functools.partial(read_hermitian, solver="MINRES"),
    "bicgstab": functools.partial(read_square, solver="BiCGSTAB"),
    "cgls": read_matrix,
}

# Work is counted in multiply-adds. An update of the progress bar is a host callback, which costs
# as much as one or two million. An iteration costs one for each matrix entry, plus an overhead.
_WORK_BETWEEN_UPDATES, _ITERATION_OVERHEAD = 30_000_000, 100_000

# What to do after each failure. The library's own advice names Python keywords, not options.
_ADVICE = {
    "MAX_ITERATIONS": "the iteration limit came first. Raise --maxiter, loosen --rtol, or try "
    "another --preconditioner.",
    "STAGNATED": "further iterations no longer help. Loosen --rtol, or try another "
    "--preconditioner.",
    "NONPOSITIVE_CURVATURE": "the matrix is not positive definite in double precision. If it is "
    "indefinite or negative definite, use --solver minres.",
    "BAD_PRECONDITIONER": "the preconditioner is not positive definite. Use --preconditioner none.",
    "NONFINITE": "a value became NaN or infinite. Scale A and b to numbers nearer 1.",
}
_TRY_CGLS = " If the matrix is singular, or no other solver converges, try --solver cgls."


def solve_file(
    path: str,
    *,
    rhs: str | None = None,
    decimal: str | None = None,
    output: str | None = None,
    solver: str = "cg",
    preconditioner: str | None = None,
    **options: Any,
) -> bool:
    """Solves A x = b for each column of `rhs`, and returns whether all converged.

    `decimal` is the decimal mark in `rhs`. Exits if a file or an option is invalid.
    """
    if output is not None:
        with _exit_on_error(output):
            check_output(output, filter(None, (path, rhs)))
    with _exit_on_error(path):
        matrix = SOLVERS[solver](path)
    height, width = matrix.shape
    if rhs is None:
        # This b is in the range of A, so the system has a solution even if A is singular.
        b = matrix @ np.random.default_rng(0).normal(size=width)
    else:
        with _exit_on_error(rhs):
            b = read_right_hand_side(rhs, height, decimal)
    if preconditioner is None:
        # A preconditioner would change which of many least-squares solutions cgls finds.
        suits_jacobi = solver != "cgls" and (matrix.diagonal().real > 0).all()
        preconditioner = "jacobi" if suits_jacobi else "none"
    with _exit_on_error(f"--preconditioner {preconditioner}"):
        M = build_preconditioner(preconditioner, matrix, solver)

    A = jaxcg.sparse(matrix, transpose=solver == "cgls")
    B = b.reshape(height, -1).astype(np.result_type(b, matrix.dtype))
    with _progress_bar(solver) as bar:
        period = 1 + _WORK_BETWEEN_UPDATES // (_ITERATION_OVERHEAD + matrix.nnz * B.shape[1])
        callback = None if bar is None else Occasional(bar, period)
        solve = functools.partial(_solve_columns, solver, callback=callback, **options)
        X, info, seconds = timed_solve(solve, A, M, B)
    X = np.asarray(X)

    parts = [
        f"{height} equations" if solver == "cgls" else "",
        f"{width} unknowns, {matrix.nnz} entries",
        f"{B.shape[1]} right-hand sides" if B.shape[1] > 1 else "",
        solver if solver != "cg" else "",
        PRECONDITIONERS[preconditioner],
    ]
    # The tolerance of cgls applies to the normal equations.
    reference = matrix.conj().T @ B if solver == "cgls" else B
    print_summary(", ".join(filter(None, parts)), info, reference.T, seconds)
    if solver == "cgls":
        print(f"  |b - A x| / |b| = {_relative(_norms((B - matrix @ X).T), B.T):.1e}")

    if not np.all(info.converged):
        _explain(np.ravel(info.status), solver, output)
        return False
    if output is not None:
        with _exit_on_error(output):
            write_output(output, X if X.shape[1] > 1 else X[:, 0])
    return True


def build_preconditioner(name: str, matrix: scipy.sparse.csr_array, solver: str) -> Any:
    """Builds M, or raises a ValueError if that kind does not suit the matrix or the solver."""
    if name == "none":
        return None
    if name == "jacobi":
        return _jacobi(matrix, solver)
    if solver == "cgls":
        raise ValueError("does not suit cgls; use jacobi or none")
    if solver == "bicgstab" and not is_hermitian(matrix):
        raise ValueError("needs a symmetric (or Hermitian) matrix; use jacobi or none")
    try:
        return getattr(precond, name)(matrix)
    except ImportError as error:
        raise ValueError(f"is not installed. {error}") from None
    except ValueError as error:
        raise ValueError(
            f"failed: {error} Rows count from 0. For an indefinite matrix use --solver minres, "
            "with jacobi or none"
        ) from None


def _jacobi(matrix: scipy.sparse.csr_array, solver: str) -> Any:
    if solver == "cgls":
        if matrix.shape[0] < matrix.shape[1]:
            raise ValueError("would change the least-norm solution of a wide matrix; use none")
        # The diagonal of A^H A, at a scale where the squares cannot overflow.
        squares = (abs(matrix) / (abs(matrix).max() or 1)).power(2).sum(axis=0)
        return precond.jacobi(np.where(squares > np.finfo(float).tiny, squares, 1))
    diagonal = matrix.diagonal()
    if not diagonal.all():
        row = abs(diagonal).argmin() + 1
        raise ValueError(f"cannot divide by the zero on the diagonal in row {row}; use none")
    if solver == "bicgstab":  # The only solver whose M need not be positive definite.
        return jax.tree_util.Partial(jnp.multiply, 1 / diagonal)
    if solver != "minres" and (diagonal.real < 0).any():
        row = (diagonal.real < 0).argmax() + 1
        raise ValueError(f"meets a negative diagonal entry in row {row}; use --solver minres")
    return precond.jacobi(abs(diagonal.real))


def _solve_columns(solver: str, A: Any, M: Any, B: jax.Array, **options: Any) -> Any:
    solve = functools.partial(getattr(jaxcg, solver), A, M=M, **options)
    if solver == "block_cg":
        return solve(B)
    if B.shape[1] > 1:
        return jax.vmap(solve, in_axes=1, out_axes=(1, 0))(B)
    x, info = solve(B[:, 0])
    return x[:, None], info


def timed_solve(solve: Callable[..., Any], *arguments: Any) -> tuple[Any, jaxcg.LinearInfo, float]:
    """Returns the two results of `solve`, and the seconds that it took once compiled."""
    program = jax.jit(solve).lower(*arguments).compile()
    start = time.perf_counter()
    result, info = jax.block_until_ready(program(*arguments))
    return result, info, time.perf_counter() - start


def print_summary(label: str, info: jaxcg.LinearInfo, b: Any, seconds: float) -> None:
    """Prints the largest status, iteration count and residual. Each row of `b` is one solve."""
    print(
        f"{label}: {jaxcg.Status(int(np.max(np.asarray(info.status)))).name}, "
        f"{np.max(np.asarray(info.iterations))} iterations, "
        f"true relative residual {_relative(info.residual_norm, b):.1e}, "
        f"time {1e3 * seconds:.1f} ms"
    )


def _relative(residual_norms: Any, b: Any) -> float:
    """The largest residual norm relative to that of its row of `b`, or absolute if that is zero."""
    norms = _norms(b)
    with np.errstate(invalid="ignore"):
        return float(np.max(np.asarray(residual_norms) / np.where(norms == 0, 1, norms)))


def _norms(rows: Any) -> np.ndarray:
    return np.hypot.reduce(abs(np.asarray(rows)), axis=-1)  # Squares could overflow.


def _explain(status: np.ndarray, solver: str, output: str | None) -> None:
    lines = []
    for code, count in zip(*np.unique(status[status != 0], return_counts=True), strict=True):
        name = jaxcg.Status(code).name
        share = f" in {count} of {status.size} columns" if status.size > 1 else ""
        lines.append(f"{name}{share}: {_ADVICE[name]}{'' if solver == 'cgls' else _TRY_CGLS}")
    if status.size > 1:
        lines.append(f"the first column that failed is number {np.argmax(status != 0) + 1}")
    if output is not None:
        lines.append(f"nothing was written to {output}")
    for line in lines:
        print(f"jaxcg: {line}", file=sys.stderr)


@contextlib.contextmanager
def _exit_on_error(subject: str) -> Iterator[None]:
    """Exits on a ValueError, whose message continues a sentence that begins with `subject`."""
    try:
        yield
    except ValueError as error:
        sys.exit(f"jaxcg: {subject} {error}")
    except MemoryError:
        sys.exit(f"jaxcg: {subject} needs more memory than there is")


def _progress_bar(solver: str) -> contextlib.AbstractContextManager[jaxcg.ProgressBar | None]:
    if sys.stderr is not None and sys.stderr.isatty():
        with contextlib.suppress(ImportError):
            return jaxcg.ProgressBar(desc=solver, leave=False)
    return contextlib.nullcontext()
