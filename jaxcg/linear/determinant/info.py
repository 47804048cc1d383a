"""What `logdet` reports."""

from jax import Array

from jaxcg.core.info import History, Info
from jaxcg.core.records import record


@record
class LogdetInfo(Info):
    """The outcome of `logdet`. `status` and `iterations` are the worst of any probe."""

    residual_norm: Array  # The largest recomputed one, relative to its probe.
    standard_error: Array
    history: History | None = None

    __repr__ = Info.__repr__
