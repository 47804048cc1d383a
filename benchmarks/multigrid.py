"""Multigrid inside `jit`: `precond.multigrid` on grids, and `amg(A).with_values` on a mesh.

    python -m benchmarks.multigrid iterations|speed|compile LENGTH... [--fields NAME...]
    python -m benchmarks.multigrid cantilever|heat LENGTH... [--no-timing]

The lengths are those of the grid, in cells or in elements. All is in float64.
"""

import argparse
import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from benchmarks.harness import Table, announce, in_turns, relative_residual

JUMP = 1e4


def smooth_noise(shape, width):
    noise = np.random.default_rng(0).standard_normal(shape)
    noise = scipy.ndimage.gaussian_filter(noise, width, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def islands(shape):
    rng, index, inside = np.random.default_rng(0), np.indices(shape, sparse=True), False
    for _ in range(40):
        centre, radius = rng.random(len(shape)) * shape, max(shape) * rng.uniform(0.02, 0.06)
        squares = sum((i - c) ** 2 for i, c in zip(index, centre, strict=True))
        inside |= squares < (radius * (len(shape) - 1)) ** 2
    return np.where(inside, JUMP, 1.0)


def checkerboard(shape, width):
    return np.where(sum((i + 2) // width for i in np.indices(shape)) % 2, JUMP, 1.0)


def random_blocks(shape, width):
    """About as many blocks conduct well as it takes for them to connect across the grid."""
    draws = np.random.default_rng(0).random([n // width + 1 for n in shape])
    return np.where(draws[tuple(np.indices(shape) // width)] < 1 / len(shape), JUMP, 1.0)


FIELDS = {
    "log-normal": lambda shape: np.exp(1.5 * smooth_noise(shape, max(shape) / 32)),
    "islands": islands,
    "long-cells": np.ones,
    "flat-cells": np.ones,
    "long-cells-islands": islands,
    "checkerboard-13": functools.partial(checkerboard, width=13),
    "checkerboard-3": functools.partial(checkerboard, width=3),
    "blobs-3": lambda shape: np.where(smooth_noise(shape, 3) > 0.5, JUMP, 1.0),
    "log-uniform-cells": lambda shape: JUMP ** np.random.default_rng(0).random(shape),
    "random-blocks-5": functools.partial(random_blocks, width=5),
    "random-cells": functools.partial(random_blocks, width=1),
}


def conductances(name, shape):
    """For each axis the harmonic means on the faces. The values on the boundary are zero."""
    k, faces = FIELDS[name](shape), []
    for axis in range(k.ndim):
        padded = np.pad(1 / k, [(int(a == axis),) * 2 for a in range(k.ndim)])
        faces.append(2 / (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)))
    if name.startswith("long-cells"):  # Ten times as long along the first axis.
        faces[0] /= 100
    if name == "flat-cells":  # A tenth as long along the first axis.
        faces[0] *= 100
    return jax.device_put(faces)


def diffusion(faces, u):
    padded, total = jnp.pad(u, 1), 0
    for axis, face in enumerate(faces):
        line = padded[tuple(slice(None) if a == axis else slice(1, -1) for a in range(u.ndim))]
        total -= jnp.diff(face * jnp.diff(line, axis=axis), axis=axis)
    return total


def diagonal(faces):
    return sum(np.delete(x, 0, axis) + np.delete(x, -1, axis) for axis, x in enumerate(faces))


def assembled(faces):
    main = diagonal([np.asarray(x) for x in faces])
    numbers, upper = np.arange(main.size, dtype=np.int32).reshape(main.shape), 0
    for axis, face in enumerate(faces):
        pairs = tuple(np.delete(numbers, end, axis).ravel() for end in (-1, 0))
        inner = np.delete(np.asarray(face), [0, -1], axis).ravel()
        upper += scipy.sparse.csr_array((inner, pairs), (main.size,) * 2)
    return scipy.sparse.csr_array(scipy.sparse.diags_array(main.ravel()) - upper - upper.T)


def with_multigrid(faces, b):
    A = functools.partial(diffusion, faces)
    M = jaxcg.precond.multigrid(A, b)
    x, info = jaxcg.cg(A, b, M=M, rtol=1e-6, maxiter=100)
    return x, info.iterations, [level.sweeps for level in M.levels]


def with_jacobi(faces, inverse, b):
    A = functools.partial(diffusion, faces)
    return jax.scipy.sparse.linalg.cg(A, b, M=lambda r: inverse * r, tol=1e-6)[0]


def load(shape):
    return jnp.asarray(np.random.default_rng(1).standard_normal(shape))


def residual(faces, x, b):
    return relative_residual(assembled(faces), np.ravel(x), np.ravel(b))


def iterations(shape, options):
    table = Table("Coefficient", "Iterations", "Sweeps by level", "Residual")
    solve, b = jax.jit(with_multigrid), load(shape)
    for name in options.fields or FIELDS:
        faces = conductances(name, shape)
        x, count, sweeps = solve(faces, b)
        table.row(name, int(count), " ".join(map(str, sweeps)), residual(faces, x, b))


def speed(shape, options):
    """The set-up of multigrid is inside the timed call."""
    table = Table("Coefficient", "Iterations", "Ours, s", "Jacobi, s", "Speed-up", "Residuals")
    ours, theirs, b = jax.jit(with_multigrid), jax.jit(with_jacobi), load(shape)
    for name in options.fields or ("log-normal", "islands"):
        faces = conductances(name, shape)
        inverse = jnp.asarray(1 / diagonal(faces))
        runs = {
            "ours": functools.partial(ours, faces, b),
            "jax": functools.partial(theirs, faces, inverse, b),
        }
        results, seconds = in_turns(runs, options.repeats)
        x, count, _ = results["ours"]
        residuals = ", ".join(f"{residual(faces, x, b):.1e}" for x in (x, results["jax"]))
        table.row(name, int(count), *seconds.values(), seconds["jax"] / seconds["ours"], residuals)


def compile_time(shape, _):
    def with_amg(A, M, b):
        return jaxcg.cg(A, b, M=M, rtol=1e-6)

    faces, b = conductances("log-normal", shape), load(shape)
    A = assembled(faces)
    table = Table("Solve with", "Trace and compile, s", "CPU seconds", "Work space, vectors")
    for name, function, arguments in [
        ("amg", with_amg, (jaxcg.sparse(A), jaxcg.precond.amg(A), b.ravel())),
        ("multigrid and its set-up", with_multigrid, (faces, b)),
    ]:
        start = time.perf_counter(), time.process_time()
        program = jax.jit(function).lower(*arguments).compile()
        seconds = np.subtract((time.perf_counter(), time.process_time()), start)
        table.row(name, *seconds, program.memory_analysis().temp_size_in_bytes / b.nbytes)


class Design:
    """A cantilever of square elements or a heat sink of any dimension, with duplicate entries."""

    def __init__(self, shape, elastic):
        corners = np.array(list(itertools.product((0, 1), repeat=len(shape))))
        sides, first = np.add(shape, 1), np.indices(shape).reshape(len(shape), -1, 1)
        nodes = np.ravel_multi_index(tuple(first + corners.T[:, None]), sides)
        points = np.indices(sides).reshape(len(shape), -1)
        self.shape, self.element = shape, self.element_matrix(corners, elastic)
        if elastic:
            unknowns = (2 * nodes[:, :, None] + [0, 1]).reshape(len(nodes), -1)
            free = np.repeat(points[0] > 0, 2)
            tip = 2 * np.ravel_multi_index((shape[0], shape[1] // 2), sides) + 1
            self.load = 1.0 * (np.arange(len(free)) == tip)[free]
            x, y = points
            modes = np.array([(x**0, 0 * x), (0 * x, x**0), (-y, x)], float)
            self.modes = modes.mT.reshape(3, -1)[:, free]
        else:
            off_centre = abs(points[1:].T - np.divide(shape[1:], 2)).max(1) > shape[1] / 10
            unknowns, free = nodes, (points[0] > 0) | off_centre
            self.load, self.modes = np.ones(free.sum()), None
        self.unknowns = np.where(free, np.cumsum(free) - 1, -1).astype(np.int32)[unknowns]
        rows, columns = np.broadcast_arrays(self.unknowns[:, :, None], self.unknowns[:, None])
        self.kept = (rows >= 0) & (columns >= 0)
        self.entries = rows[self.kept], columns[self.kept]

    @staticmethod
    def element_matrix(corners, elastic):
        dimension, total = corners.shape[1], 0
        for point in itertools.product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=dimension):
            factors = np.where(corners, point, 1 - np.array(point))
            slopes = ((2 * corners - 1) * factors.prod(1, keepdims=True) / factors).T
            law = np.eye(dimension)
            if elastic:
                dx, dy = slopes
                shear = np.kron(dy, [1, 0]) + np.kron(dx, [0, 1])
                slopes = np.array([np.kron(dx, [1, 0]), np.kron(dy, [0, 1]), shear])
                law = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
            total += slopes.T @ law @ slopes / 2**dimension
        return total

    def matrix(self, density):
        stiffness = 1e-6 + scipy.ndimage.uniform_filter(density).reshape(-1, 1, 1) ** 3
        return scipy.sparse.coo_array(((stiffness * self.element)[self.kept], self.entries))

    def improved(self, density, u):
        """One step of the optimality criteria method, which keeps 40% of the volume."""
        u, smooth = np.append(u, 0)[self.unknowns], scipy.ndimage.uniform_filter
        energies = ((u @ self.element) * u).sum(1).reshape(self.shape)
        gain = np.maximum(smooth(smooth(density) ** 2 * energies), 0)
        limits, low, high = np.clip([density - 0.2, density + 0.2], 0, 1), 1e-12, 1e12
        for _ in range(40):
            price = (low * high) ** 0.5
            new = np.clip(density * np.sqrt(gain / price), *limits)
            low, high = (price, high) if new.mean() > 0.4 else (low, price)
        return new


def optimisation(shape, options, elastic):
    """Steps with the cubic law and a least stiffness of 1e-6; each solve to 1e-8."""
    design, density = Design(shape, elastic), np.full(shape, 0.4)
    first, b = design.matrix(density), design.load
    M = jaxcg.precond.amg(first, near_nullspace=design.modes)
    pattern = jaxcg.sparse(first.tocsr())
    summed = scipy.sparse.csr_array(first)
    size = sum(x.nbytes for x in jax.tree.leaves(M)) / (12 * summed.nnz)
    print(f"\n{len(b)} unknowns. M holds {size:.1f} times the bytes of A in CSR form.")

    def refreshed(pattern, M, values, summed):
        M = M.with_values(values)
        return jaxcg.cg(pattern.with_values(summed), b, M=M, rtol=1e-8, maxiter=300)

    def anew(A):
        M = jaxcg.precond.amg(A, near_nullspace=design.modes)
        return int(jaxcg.cg(A, b, M=M, rtol=1e-8, maxiter=300)[1].iterations)

    def with_pyamg(A):
        if elastic:
            hierarchy = pyamg.smoothed_aggregation_solver(A.tobsr((2, 2)), B=design.modes.T)
        else:
            hierarchy = pyamg.ruge_stuben_solver(A)
        return hierarchy.solve(b, tol=1e-8, accel="cg", maxiter=300)

    def with_splu(A):
        return scipy.sparse.linalg.splu(A.tocsc()).solve(b)

    def with_symmetric_splu(A):
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        return scipy.sparse.linalg.splu(A.tocsc(), **settings).solve(b)

    solve = jax.jit(refreshed)
    times = "Ours, s", "PyAMG, s", "splu, s", "splu in symmetric order, s"
    table = Table("Step", "Iterations", "Built anew", "Residual", *times)
    for step in range(options.steps + 1):
        matrix = design.matrix(density)
        A = matrix.tocsr()
        arguments = pattern, M, *jax.device_put((matrix.data, A.data))
        u, info = solve(*arguments)
        if step in (5, 10, 20, 40):
            seconds = [""] * 4
            if options.timing and step in (10, 40):
                runs = {"ours": functools.partial(solve, *arguments)}
                runs |= {
                    f: functools.partial(f, A) for f in (with_pyamg, with_splu, with_symmetric_splu)
                }
                seconds = in_turns(runs, options.repeats)[1].values()
            table.row(step, int(info.iterations), anew(A), relative_residual(A, u, b), *seconds)
        density = design.improved(density, np.asarray(u))


PARTS = {
    "iterations": iterations,
    "speed": speed,
    "compile": compile_time,
    "cantilever": functools.partial(optimisation, elastic=True),
    "heat": functools.partial(optimisation, elastic=False),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("lengths", type=int, nargs="+")
    parser.add_argument("--fields", nargs="+", choices=FIELDS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--no-timing", dest="timing", action="store_false")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    announce(f"{options.part}, {' by '.join(map(str, options.lengths))}")
    PARTS[options.part](tuple(options.lengths), options)
