"""Preconditioners: pytrees that approximate the inverse of a matrix."""

from jaxcg.precond._amg import amg
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._fsai import fsai
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._multigrid import multigrid
from jaxcg.precond._nystrom import nystrom

__all__ = ["amg", "block_jacobi", "fsai", "jacobi", "multigrid", "nystrom"]
