"""The names under which pickles and `jax.export` store our types. They never change.

Pickles from 0.1.0 name the module that defined each class. To move one of those listed here,
leave its old path importable: tests/storage fails otherwise.
"""

import copyreg
import dataclasses
import json
import sys
from typing import Any

import jax
import numpy as np

from jaxcg.core.info import History, LinearInfo, MinimizeInfo, Progress
from jaxcg.core.space import Space
from jaxcg.core.status import Status
from jaxcg.linear.logdet.estimate import LogdetInfo
from jaxcg.linear.memory import Memory
from jaxcg.linear.spectrum import Spectrum
from jaxcg.operators.layouts import Diagonals, Paired, Scattered, Slots
from jaxcg.operators.sharded import Exchange, Sharded, refuse_to_store
from jaxcg.operators.sparse import SparseMatrix
from jaxcg.precond._amg import Level, Multigrid, UnsymmetricMultigrid, ValueOrder
from jaxcg.precond._block_jacobi import BlockJacobi
from jaxcg.precond._fsai import Fsai
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid import GridLevel, GridMultigrid, Interpolation
from jaxcg.precond._nystrom import Nystrom, ScaledNystrom
from jaxcg.precond._stencil import Stencil
from jaxcg.training.optax_compat import InjectedState
from jaxcg.training.state import AdaptiveState, HessianFreeState

_PUBLIC = (
    AdaptiveState,
    HessianFreeState,
    History,
    LinearInfo,
    LogdetInfo,
    Memory,
    MinimizeInfo,
    Progress,
    SparseMatrix,
    Status,
)
_PRIVATE: dict[str, Any] = {
    "amg": Multigrid,
    "amg level": Level,
    "amg value order": ValueOrder,
    "block_jacobi": BlockJacobi,
    "diagonals": Diagonals,
    "fsai": Fsai,
    "jacobi": Jacobi,
    "multigrid": GridMultigrid,
    "multigrid interpolation": Interpolation,
    "multigrid level": GridLevel,
    "nystrom": Nystrom,
    "paired": Paired,
    "scaled nystrom": ScaledNystrom,
    "scattered": Scattered,
    "slots": Slots,
    "space": Space,
    "spectrum": Spectrum,
    "stencil": Stencil,
    "unsymmetric amg": UnsymmetricMultigrid,
}
_NAMES = {cls: name for name, cls in _PRIVATE.items()}


def unpickle(kind: str, fields: dict[str, Any]) -> Any:
    """What a pickle calls to rebuild a preconditioner, or another object of a private class."""
    if kind not in _PRIVATE:
        raise ValueError(f"This jaxcg knows no stored {kind!r}. A later release may have made it.")
    return _PRIVATE[kind](**fields)


def _fields(x: Any) -> dict[str, Any]:
    names = getattr(x, "_fields", None) or [field.name for field in dataclasses.fields(x)]
    return {name: getattr(x, name) for name in names}


def _reduce(x: Any) -> Any:
    return unpickle, (_NAMES[type(x)], _fields(x))


def _set_state(x: Any, fields: dict[str, Any]) -> None:
    """Through the constructor, which fills in later fields and brings old ones up to date."""
    x.__init__(**fields)


def _to_json(x: Any) -> Any:
    """For the static fields of a pytree."""
    if isinstance(x, np.dtype):
        return {"dtype": x.name}
    if isinstance(x, np.ndarray):
        return x.tolist()
    return {"kind": _NAMES[type(x)], "fields": _fields(x)} if type(x) in _NAMES else int(x)


def _from_json(x: Any) -> Any:
    if isinstance(x, list):
        return tuple(map(_from_json, x))
    if not isinstance(x, dict):
        return x
    if "dtype" in x:
        return np.dtype(x["dtype"])
    return unpickle(x["kind"], {name: _from_json(each) for name, each in x["fields"].items()})


def _static_fields(cls: Any, stored: tuple[Any, ...]) -> tuple[Any, ...]:
    """The stored static fields, followed by the defaults of those that were added later."""
    fields = [field for field in dataclasses.fields(cls) if field.metadata.get("static")]
    return (*stored, *(field.default for field in fields[len(stored) :]))


def _register(name: str, cls: Any) -> None:
    if cls in _NAMES:
        copyreg.pickle(cls, _reduce)
    else:
        cls.__module__ = "jaxcg"
    if hasattr(cls, "__dataclass_fields__"):
        cls.__setstate__ = _set_state
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=f"jaxcg.{name}")
    elif cls not in (Progress, Space, Status, ValueOrder):  # These are not pytrees.
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxcg.{name}",
            serialize_auxdata=lambda static: json.dumps(static, default=_to_json).encode(),
            deserialize_auxdata=lambda stored: _static_fields(cls, _from_json(json.loads(stored))),
        )


unpickle.__module__ = "jaxcg"
# Some old pickles look for `Memory` here.
for _module in ("jaxcg.linear.recycled", "jaxcg.linear.recycled.memory"):
    sys.modules[_module] = sys.modules[Memory.__module__]
for _name, _cls in ({cls.__name__: cls for cls in _PUBLIC} | _PRIVATE).items():
    _register(_name, _cls)
jax.export.register_namedtuple_serialization(InjectedState, serialized_name="jaxcg.injected state")
for _cls in (Exchange, Sharded):
    jax.export.register_pytree_node_serialization(
        _cls,
        serialized_name=f"jaxcg.{_cls.__name__}",
        serialize_auxdata=refuse_to_store,
        deserialize_auxdata=refuse_to_store,
    )
