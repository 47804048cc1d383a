"""`python -m jaxcg`: parses the arguments, and solves a file or runs the demonstration."""

import argparse
import signal
import sys
from collections.abc import Sequence

import jax

from jaxcg.cli.demonstration import demonstrate
from jaxcg.cli.output import SUFFIXES
from jaxcg.cli.solve_file import PRECONDITIONERS, SOLVERS, solve_file

_DESCRIPTION = "A short demonstration, or the solve of a Matrix Market system."


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = vars(parser.parse_args(argv))
    path = options.pop("file")
    if not options["rtol"] >= 0 or (options["maxiter"] or 0) < 0:
        parser.error("--rtol and --maxiter must be zero or more")
    if path is None and (others := sorted(options.keys() - {"rtol", "maxiter"})):
        parser.error(f"--{others[0]} needs a matrix file")
    jax.config.update("jax_enable_x64", True)
    converged = demonstrate(**options) if path is None else solve_file(path, **options)
    return 0 if converged else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m jaxcg", description=_DESCRIPTION)
    parser.add_argument("file", nargs="?", help="the matrix A, in a .mtx or .mtx.gz file")
    parser.add_argument(
        "--rtol", type=float, default=1e-8, help="relative tolerance (default 1e-8)"
    )
    # An abbreviation that scripts may rely on, and that --rhs would make ambiguous.
    parser.add_argument("--r", type=float, dest="rtol", help=argparse.SUPPRESS)
    parser.add_argument("--maxiter", type=int, help="iteration limit (default ten times the size)")
    group = parser.add_argument_group("with a file", argument_default=argparse.SUPPRESS)
    group.add_argument(
        "--rhs",
        metavar="FILE",
        help="b, as one or more columns: Matrix Market, .npy or text (default A times random "
        "numbers)",
    )
    group.add_argument(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark of a text --rhs, where the file leaves it open",
    )
    group.add_argument(
        "--output",
        metavar="FILE",
        help=f"where to write x if it converged: {', '.join(SUFFIXES)}, with or without .gz",
    )
    group.add_argument(
        "--solver",
        choices=SOLVERS,
        help="cg (default) or block_cg for a positive definite A, minres for a symmetric one, "
        "bicgstab for a square one, cgls for any",
    )
    group.add_argument(
        "--preconditioner",
        choices=PRECONDITIONERS,
        help="by default jacobi if the diagonal is positive and the solver is not cgls",
    )
    return parser


if __name__ == "__main__":
    # On Ctrl-C, Python's handler would wait for a compiled loop to end, and then print a traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
