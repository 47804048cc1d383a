"""Meshes of simulated devices, and a diagonal system to solve on them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg

MODES = ["auto", "explicit", "shard_map"]
SPECS = {"long": P("x"), "wide": P(None, "x"), "scalar": P()}


def mesh_for(mode, devices=4):
    kind = AxisType.Auto if mode == "auto" else AxisType.Explicit
    return jax.make_mesh((devices,), ("x",), (kind,), devices=jax.devices()[:devices])


def inputs(n=16):
    rng = np.random.default_rng(0)
    shapes = {"long": (n,), "wide": (3, n), "scalar": ()}
    weights = {name: 1 + 9 * rng.random(shape) for name, shape in shapes.items()}
    return weights, {name: np.asarray(rng.normal(size=shape)) for name, shape in shapes.items()}


def diagonal_solve(solver=jaxcg.cg, preconditioned=False, **options):
    """The operator needs no communication, so every collective is the solver's own."""

    def solve(weights, b, axis_name=None):
        def A(v):
            return jax.tree.map(jnp.multiply, weights, v)

        def M(v):
            return jax.tree.map(lambda w, x: x / jnp.sqrt(w), weights, v)

        more = {"M": M if preconditioned else None, "axis_name": axis_name}
        return solver(A, b, rtol=1e-12, **more, **options)

    return solve


@contextlib.contextmanager
def sharded(mode, solve, *arguments, devices=4):
    mesh = mesh_for(mode, devices)
    placed = jax.device_put(arguments, ({k: NamedSharding(mesh, s) for k, s in SPECS.items()},) * 2)
    with contextlib.nullcontext() if mode == "auto" else jax.set_mesh(mesh):
        if mode == "shard_map":
            yield jax.shard_map(lambda *a: solve(*a, "x"), out_specs=(SPECS, P())), placed
        else:
            yield solve, placed


def with_gradient(solve):
    def loss(*arguments):
        x, info = solve(*arguments)
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(x)), (x, info.residual_norm)

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def other_typed_modes(names, compiled):
    """The pairs of a name and a mode that are not in `compiled`, and that `lowered_types` suits."""
    pairs = [(name, mode) for name in names for mode in ("explicit", "shard_map")]
    return [pair for pair in pairs if pair not in compiled]


def lowered_types(function, *arguments):
    """Lowers a jitted function, which traces the solver's loops, and returns its result types.

    With explicit sharding and in `shard_map` an array's type holds its sharding. So JAX refuses a
    missing collective or a wrong layout here, in a quarter of the time that it takes to compile.
    """
    function.lower(*arguments)
    return function.eval_shape(*arguments)


def assert_sharded_alike(found, expected):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert x.sharding.shard_shape(x.shape) == y.sharding.shard_shape(y.shape)
