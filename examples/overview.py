"""Draws the README's picture: `python examples/overview.py docs/images/overview.png`."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jax.scipy.signal import convolve

import jaxcg

SIDE, METAL_SHARE = 96, 0.3


def heat_sink(axes):
    """Places a share of metal in an evenly heated plate, to keep its mean temperature low."""
    sink = jnp.zeros((SIDE, SIDE)).at[-1, SIDE // 2 - 4 : SIDE // 2 + 4].set(2)

    def mean_temperature(metal):
        k = 1e-3 + convolve(metal, jnp.ones((3, 3)) / 9, "same") ** 3
        down, right = (k[1:] + k[:-1]) / 2, (k[:, 1:] + k[:, :-1]) / 2

        def outflow(u):
            fluxes = down * jnp.diff(u, axis=0), right * jnp.diff(u, axis=1)
            inflows = (jnp.diff(f, axis=i, prepend=0, append=0) for i, f in enumerate(fluxes))
            return sink * u - sum(inflows)

        u, _ = jaxcg.cg(outflow, jnp.ones_like(k), M=lambda r: r / k, on_failure="raise")
        return u.mean()

    def improve(metal, _):
        wanted = metal * jnp.sqrt(jnp.abs(jax.grad(mean_temperature)(metal)))
        for _ in range(20):  # Rescaled until the share is right after clipping.
            wanted *= METAL_SHARE / jnp.clip(wanted, 0.01, 1).mean()
        return jnp.clip(wanted, 0.01, 1), None

    metal, _ = jax.lax.scan(improve, jnp.full((SIDE, SIDE), METAL_SHARE), length=40)
    axes.imshow(metal, cmap="Blues", aspect="auto")
    axes.set(title="Differentiate through a solve", xticks=[], yticks=[])
    axes.set(xlabel="A heat sink, designed by grad of cg")


def bootstrap(axes):
    """Fits a damped wave to 2,000 resamplings of its data."""
    t, keys = jnp.linspace(0, 6, 40), jax.random.split(jax.random.key(0))

    def wave(p, t):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)

    y = wave(jnp.array([1, 0.3, 3]), t) + 0.2 * jax.random.normal(keys[0], t.shape)

    def fit(rows):
        start = jnp.array([0.8, 0.2, 2.9])
        return jaxcg.gauss_newton_cg(lambda p: wave(p, t[rows]) - y[rows], start, bounds=(0, None))

    fits, info = jax.vmap(fit)(jax.random.randint(keys[1], (2000, 40), 0, 40))
    assert info.converged.all()
    fine = jnp.linspace(0, 6, 300)
    axes.plot(fine, wave(fits.T, fine[:, None]), color="C0", alpha=0.01)
    axes.plot(t, y, "k.")
    axes.set(title="Solve thousands at once", xticks=[], yticks=[])
    axes.set(xlabel="2,000 bootstrap fits, by vmap of gauss_newton_cg")


def training(axes):
    """Fits sin(4x) with one hidden layer."""
    x = jnp.linspace(-1, 1, 128)[:, None]
    params = tuple(jax.random.normal(jax.random.key(0), (3, 32)))
    optimizer = jaxcg.hessian_free(preconditioner="adaptive")

    def model_fn(params):
        return jnp.tanh(x * params[0] + params[1]) @ params[2]

    def loss_fn(outputs):
        return jnp.mean((outputs - jnp.sin(4 * x[:, 0])) ** 2)

    def step(carry, _):
        params, state = carry
        loss, grads = jax.value_and_grad(lambda p: loss_fn(model_fn(p)))(params)
        updates, state = optimizer.update(grads, state, params, model_fn=model_fn, loss_fn=loss_fn)
        return (optax.apply_updates(params, updates), state), loss

    axes.semilogy(jax.lax.scan(step, (params, optimizer.init(params)), length=200)[1])
    axes.set(title="Train with no learning rate", ylabel="Loss")
    axes.set(xlabel="Steps of hessian_free, fitting a small network")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for draw, panel in zip((heat_sink, bootstrap, training), panels, strict=True):
        draw(panel)
    figure.savefig(sys.argv[1], dpi=100)
