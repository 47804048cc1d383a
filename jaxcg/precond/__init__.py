"""Preconditioners: pytrees that approximate the inverse of a matrix."""

from jaxcg.precond._jacobi import jacobi

__all__ = ["jacobi"]
