"""The covariance of a least-squares fit, s^2 (J^T J)^-1.

It comes from the singular value decomposition of J, since forming J^T J would lose half the digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxcg._xla import broadcasts, lapack
from jaxcg.core import scaling
from jaxcg.core.dtypes import cast, cast_like, is_complex, scalar_dtype, widen
from jaxcg.core.records import Vector
from jaxcg.frontend import checks
from jaxcg.minimize.driver.objective import check_args
from jaxcg.operators import curvature

_MOST_PARAMETERS = 8192


def covariance(
    residual: Callable[..., Any],
    x: Vector,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
) -> Array:
    """The covariance of the parameters x of a least-squares fit, as SciPy's `curve_fit` has it.

    With J the Jacobian of `residual(x, *args)`, it is the inverse of J^T J times the variance of
    a residual. The roots of its diagonal are the error bars. Rows and columns are in the order
    of `jax.flatten_util.ravel_pytree(x)`, and those of a parameter that the data do not
    determine are infinite. It forms J, and knows nothing of bounds or robust losses.

    Args:
        residual: As for `gauss_newton_cg`. For a weighted fit, divide each entry by its sigma.
        x: The fitted parameters, a pytree of real arrays with at most 8,192 entries.
        absolute_sigma: The residuals have a variance of one. Otherwise it is estimated as
            their sum of squares over the degrees of freedom, and is infinite if there are none.

    >>> import jax.numpy as jnp, jaxcg
    >>> t, y = jnp.arange(3.0), jnp.array([0.0, 2.0, 1.0])
    >>> misfit = lambda p: p[0] * t + p[1] - y
    >>> p, info = jaxcg.gauss_newton_cg(misfit, jnp.zeros(2))
    >>> [round(entry, 3) for entry in jnp.diag(jaxcg.covariance(misfit, p)).tolist()]
    [0.75, 1.25]
    """
    checks.check_function(residual, "residual")
    checks.check_choice(absolute_sigma, "absolute_sigma", (False, True))
    check_args(args)
    x = checks.as_vector(x, "x")
    if is_complex(x):
        raise TypeError("x must be real. Give a complex parameter as its real and imaginary parts.")
    dtype = scalar_dtype(x)
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: cast(leaf, dtype), x))
    if flat.size > _MOST_PARAMETERS:
        raise ValueError(
            f"x has {flat.size:,} parameters, and covariance forms a dense matrix of at most "
            f"{_MOST_PARAMETERS:,}. For one column of it, solve J^T J c = e by jaxcg.cg."
        )

    def flat_residual(flat: Array) -> tuple[Array, None]:
        return _as_real_entries(residual(cast_like(unravel(flat), x), *args)), None

    r, forward, _, _ = curvature.jacobian(flat_residual, broadcasts.materialize(flat))
    J = jax.vmap(forward, out_axes=1)(jnp.zeros_like(flat)[None] + jnp.eye(flat.size, dtype=dtype))
    J, r = map(_on_every_device, (J, r))
    # The coarser precision of the two decides what counts as determined.
    dtype = min(dtype, r.dtype, key=lambda kind: kind.itemsize)
    return _covariance(cast(J, dtype), cast(r, dtype), absolute_sigma)


def _on_every_device(x: Array) -> Array:
    layout = jax.typeof(x).sharding
    return jax.sharding.reshard(x, layout.update(spec=PartitionSpec())) if any(layout.spec) else x


def _as_real_entries(r: Any) -> Array:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(r)]
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        types = [jax.typeof(leaf) for leaf in leaves]
        raise TypeError(f"residual must return real or complex arrays, got {types}.")
    parts = [(leaf.real, leaf.imag) if is_complex(leaf) else leaf for leaf in widen(leaves)]
    return jnp.concatenate([cast(p, scalar_dtype(leaves)).ravel() for p in jax.tree.leaves(parts)])


@jax.jit(static_argnums=2)
def _covariance(J: Array, r: Array, absolute_sigma: bool) -> Array:
    (m, n), finite = J.shape, jnp.isfinite(J).all() & jnp.isfinite(r).all()
    J, r = jnp.where(finite, J, 0), jnp.where(finite, r, 0)
    # With columns of equal size, the units of a parameter cannot decide the rank.
    units = 1 / _column_scales(J)
    inverse, undetermined = _inverse_of_gram(J * units[None])
    variance = jnp.ones((), J.dtype)
    if not absolute_sigma:
        variance = jnp.sum(jnp.square(r / _column_scales(r))) / max(m - n, 1)
        units *= _column_scales(r)
    found = units[:, None] * (variance * inverse) * units[None]
    unknown = (undetermined[:, None] + undetermined[None] > 0) | (m <= n and not absolute_sigma)
    return jnp.where(unknown, jnp.inf, found) * jnp.where(finite, 1, jnp.nan)


def _column_scales(columns: Array) -> Array:
    """A power of two near the largest entry of each column, or one for a column of zeros."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(columns)), axis=0, initial=0)
    return scaling.power_of_two(scaling.exponent(jnp.where(largest > 0, largest, 1)), largest.dtype)


@jax.custom_jvp
def _inverse_of_gram(J: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of J^T J, and a one for each variable that its null space moves."""
    (m, n), eps = J.shape, float(jnp.finfo(J.dtype).eps)
    lengths = jnp.linalg.norm(J, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    tall = jnp.pad(J / lengths[None], ((0, max(n - m, 0)), (0, 0)))
    singular, Vt = lapack.svd(tall)
    rounding = eps * (4 + m**0.5 / 2) * jnp.max(singular, initial=1)
    kept = (singular > rounding)[:, None]
    root = jnp.where(kept, Vt / jnp.where(kept, singular[:, None], 1), 0) / lengths[None]
    # Rounding mixes the nearest singular vectors into the null space, by up to this much.
    mixing = jnp.minimum(rounding * jnp.linalg.norm(root, axis=0) * lengths, 0.1 / max(n, 1) ** 0.5)
    undetermined = jnp.linalg.norm(jnp.where(kept, 0, Vt), axis=0) > mixing
    return _times(root.T, root), cast(undetermined, J.dtype)


@_inverse_of_gram.defjvp
def _inverse_of_gram_jvp(primals: Any, tangents: Any) -> Any:
    # The derivative of the SVD itself is infinite where two singular values are equal.
    (J,), (dJ,) = primals, tangents
    inverse, undetermined = _inverse_of_gram(J)
    half = _times(_times(J, inverse).T, _times(dJ, inverse))
    return (inverse, undetermined), (-half - half.T, jnp.zeros_like(undetermined))


def _times(A: Array, B: Array) -> Array:
    return jnp.matmul(A, B, precision="highest")
