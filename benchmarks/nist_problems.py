"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

from benchmarks.harness import data

Model = Callable[[jax.Array, jax.Array], jax.Array]


def _rational(degree: int) -> Model:
    def model(b: jax.Array, x: jax.Array) -> jax.Array:
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _peaks(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * exp(-b[1] * x) + sum(
        b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def _cycles(b: jax.Array, x: jax.Array) -> jax.Array:
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in waves)


def _decays(b: jax.Array, x: jax.Array) -> jax.Array:
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Thurber"], _rational(3)),
    "Kirby2": _rational(2),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


class Regression(NamedTuple):
    model: Model
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray  # Certified too.

    def residual(self, b: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.model(b, x) - y

    def digits(self, b: np.ndarray) -> float:
        """The fewest certified digits that any parameter has."""
        error = np.max(np.abs(np.asarray(b) / self.certified - 1))
        return float(-np.log10(max(error, 1e-11))) if np.isfinite(error) else 0.0


def load(name: str) -> Regression:
    lines = data(f"nist/{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+\s*=", line)]
    first, second, certified, deviations = np.array(rows, float).T
    y, *x = np.loadtxt(lines[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return Regression(
        MODELS[name], np.squeeze(x), y, np.stack([first, second]), certified, deviations
    )
