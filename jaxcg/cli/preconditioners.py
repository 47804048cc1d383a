"""Building what `--preconditioner` names, in the form that each solver needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcg import precond
from jaxcg.cli.matrix_market import is_hermitian

LABELS = {"none": "no preconditioner", "jacobi": "Jacobi", "fsai": "FSAI", "amg": "multigrid"}


def default_preconditioner(matrix: scipy.sparse.csr_array, solver: str) -> str:
    # With cgls it would change which of many least-squares solutions is found.
    return "jacobi" if solver != "cgls" and (matrix.diagonal().real > 0).all() else "none"


def build_preconditioner(name: str, matrix: scipy.sparse.csr_array, solver: str) -> Any:
    """Raises a ValueError of one line where it does not suit the matrix or the solver."""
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
    if solver == "bicgstab":  # The only one whose M need not be positive.
        return jax.tree_util.Partial(jnp.multiply, 1 / diagonal)
    if solver != "minres" and (diagonal.real < 0).any():
        row = (diagonal.real < 0).argmax() + 1
        raise ValueError(f"meets a negative diagonal entry in row {row}; use --solver minres")
    return precond.jacobi(abs(diagonal.real))
