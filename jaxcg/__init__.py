"""Conjugate gradient methods for JAX."""

from jaxcg.core.info import History, LinearInfo, Progress
from jaxcg.core.status import Status
from jaxcg.linear.cg import cg
from jaxcg.operators.sparse import SparseMatrix, sparse
from jaxcg import precond
from jaxcg.linear.truncated import truncated_cg
from jaxcg.linear.spectrum import spectrum
from jaxcg.progress import ProgressBar
from jaxcg.training.optimizer import hessian_free
from jaxcg.training.state import HessianFreeState
from jaxcg.linear.conjugate import conjugate_basis, conjugate_directions
from jaxcg.linear.memory import Memory, empty_memory
from jaxcg.linear.projected import projected_cg
from jaxcg.linear.recycled import recycled_cg
