"""Making the state of the adaptive setting, and taking one in from a checkpoint."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.core import checks
from jaxcg.core.dtypes import cast, cast_like, scalar_dtype, widen, working_dtype
from jaxcg.core.records import Vector
from jaxcg.core.sharding import on_own_mesh, varying_axes
from jaxcg.core.space import Space
from jaxcg.training.blocks import Blocks
from jaxcg.training.factors import Factors, empty_factors
from jaxcg.training.state import AdaptiveState, HessianFreeState

_COUNTS = "count", "cg_iterations", "age", "repeats", "probes"
_FLAGS = "accepted", "linear"


def unlearned(plain: HessianFreeState, memory_budget: int) -> AdaptiveState:
    """A new plain state, with the further fields of one that has learned nothing yet."""
    dtype = plain.damping.dtype
    if jax.tree.leaves(plain.direction):
        factors = _empty(plain.direction, memory_budget)
    else:  # To `optax.tree.map_params`, a leaf stands for any subtree.
        factors = Factors._make(jnp.zeros((), np.int32) for _ in Factors._fields)
    # Each field is an array of its own, so that the state can be donated.
    return AdaptiveState(
        *plain._replace(direction=widen(plain.direction)),
        damping_setting=jnp.array(plain.damping),
        age=jnp.zeros((), np.int32),
        repeats=jnp.zeros((), np.int32),
        loss=jnp.zeros((), dtype),
        decrease=jnp.zeros((), dtype),
        radius=jnp.zeros((), dtype),
        linear=jnp.zeros((), bool),
        step_size=jnp.ones((), dtype),
        backoff=jnp.ones((), dtype),
        gradient_square=jnp.zeros((), dtype),
        free_share=jnp.zeros((), dtype),
        **factors._asdict(),
    )


@functools.partial(jax.jit, static_argnums=1, keep_unused=True)
@on_own_mesh
def _empty(params: Vector, memory_budget: int) -> Factors:
    return empty_factors(Blocks.of(params), memory_budget)


def as_adaptive_state(state: Any, params: Vector, damping: Any, space: Space) -> AdaptiveState:
    """In the types that `init` gives, and with a changed setting in place of the damping."""
    if not isinstance(state, AdaptiveState):
        raise TypeError(f"state must be an AdaptiveState, got {type(state).__name__}.")
    checks.check_like(state.direction, "state.direction", params, "params")
    dtype = scalar_dtype(params)
    scalars = {
        name: cast(x, np.int32 if name in _COUNTS else bool if name in _FLAGS else dtype)
        for name, x in state._asdict().items()
        if name not in ("direction", "squares", "bases", "grams")
    }
    setting = cast(damping, dtype)
    changed = setting != scalars["damping_setting"]
    scalars["damping"] = jnp.where(changed, setting, scalars["damping"])
    scalars["damping_setting"] = setting

    factors = _as_factors(state, params, space)
    return AdaptiveState(**scalars, direction=cast_like(state.direction, widen(params)), **factors)


def _as_factors(state: AdaptiveState, params: Vector, space: Space) -> dict[str, Any]:
    """Which sides are dense is the state's to say, whatever the memory budget is now."""
    blocks, leaves = Blocks.of(params), jax.tree.leaves(params)
    kinds = [leaves[group[0]] for group in blocks.packing.groups]
    stacks = [
        (x, shape) for x, shapes in zip(kinds, blocks.shapes, strict=True) for shape in shapes
    ]
    fits = [x.shape for x in state.squares] == [(sum(map(math.prod, s)),) for s in blocks.shapes]
    fits = fits and len(state.bases) == len(stacks)
    if not fits or not all(
        basis.shape[:2] == (shape[0], shape[1 if side == "rows" else 2])
        for own, (_, shape) in zip(state.bases, stacks, strict=True)
        for side, basis in own.items()
    ):
        raise ValueError(
            "state.squares and state.bases were made for other parameters. Make the state with "
            "init(params); if shard_map splits the parameters, call init inside it."
        )

    def typed(x: Array, like: Array, real: bool = False) -> Array:
        dtype = working_dtype(like.dtype)
        x = cast(x, jnp.finfo(dtype).dtype if real else dtype)
        # One spec for all these arrays lets them into `shard_map`, where copies then seem to vary.
        copies = (varying_axes(x) - varying_axes(like)) & set(space.axes)
        return lax.pmean(x, tuple(sorted(copies, key=str))) if copies else x

    def sides(stored: Any) -> Any:
        pairs = zip(stored, stacks, strict=True)
        return tuple({side: typed(x, like) for side, x in own.items()} for own, (like, _) in pairs)

    squares = tuple(typed(*pair, real=True) for pair in zip(state.squares, kinds, strict=True))
    return {"squares": squares, "bases": sides(state.bases), "grams": sides(state.grams)}
