"""Conjugate gradient methods for JAX."""

import importlib as _importlib

from jaxcg import compat, precond
from jaxcg.core.info import History, LinearInfo, MinimizeInfo, Progress
from jaxcg.core.status import Status
from jaxcg.linear.bicgstab import bicgstab
from jaxcg.linear.block_cg import block_cg
from jaxcg.linear.cg import cg
from jaxcg.linear.cgls import cgls
from jaxcg.linear.conjugate_directions import conjugate_basis, conjugate_directions
from jaxcg.linear.logdet.estimate import LogdetInfo, logdet
from jaxcg.linear.memory import Memory, empty_memory
from jaxcg.linear.minres import minres
from jaxcg.linear.projected_cg import projected_cg
from jaxcg.linear.recycled_cg import recycled_cg
from jaxcg.linear.spectrum import spectrum
from jaxcg.linear.truncated_cg import truncated_cg
from jaxcg.minimize.covariance import covariance
from jaxcg.minimize.gauss_newton_cg import gauss_newton_cg
from jaxcg.minimize.newton_cg import newton_cg
from jaxcg.minimize.nonlinear_cg import nonlinear_cg
from jaxcg.operators.sparse import SparseMatrix, sparse
from jaxcg.progress import ProgressBar
from jaxcg.storage import unpickle
from jaxcg.training.optimizer import hessian_free
from jaxcg.training.state import AdaptiveState, HessianFreeState

__version__ = "0.1.0"

__all__ = [
    "AdaptiveState",
    "HessianFreeState",
    "History",
    "LinearInfo",
    "LogdetInfo",
    "Memory",
    "MinimizeInfo",
    "Progress",
    "ProgressBar",
    "SparseMatrix",
    "Status",
    "bicgstab",
    "block_cg",
    "cg",
    "cgls",
    "compat",
    "conjugate_basis",
    "conjugate_directions",
    "covariance",
    "empty_memory",
    "gauss_newton_cg",
    "hessian_free",
    "logdet",
    "minres",
    "newton_cg",
    "nonlinear_cg",
    "precond",
    "projected_cg",
    "recycled_cg",
    "sparse",
    "spectrum",
    "truncated_cg",
    "unpickle",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # On first use, since it needs an extra.
        return _importlib.import_module("jaxcg.plot")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
