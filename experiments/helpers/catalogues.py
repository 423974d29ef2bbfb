"""Models that are fitted to thousands of data sets. Each gives a signal and its noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxmp

SIZE = 5


def voxels(z: Any) -> tuple[Any, Any]:
    """Diffusion MRI: the signals of blood and of tissue, at twelve weightings."""
    b = np.array([0, 10, 20, 40, 60, 80, 120, 200, 400, 600, 800, 1000.0])
    share, slow, fast = 0.4 * ndtr(z[0]), 1e-3 * jnp.exp(0.4 * z[1]), 2e-2 * jnp.exp(0.7 * z[2])
    decay = share * jnp.exp(-b * fast) + (1 - share) * jnp.exp(-b * slow)
    return jnp.exp(0.3 * z[3]) * decay, 0.02 * jnp.exp(0.4 * z[4])


def lines(z: Any) -> tuple[Any, Any]:
    """An emission line on a flat continuum, in 100 channels. A faint one has several modes."""
    height, centre, width = 3 * jnp.exp(0.8 * z[0]), ndtr(z[1]), 0.03 * jnp.exp(0.4 * z[2])
    shape = jnp.exp(-(((np.linspace(0, 1, 100) - centre) / width) ** 2) / 2)
    return z[3] + height * shape, jnp.exp(0.3 * z[4])


def problem(model: Callable[..., Any], data: Any) -> jaxmp.InverseProblem:
    prior = jaxmp.Gaussian(np.zeros(SIZE), 1.0)
    return jaxmp.InverseProblem(lambda z: model(z)[0], prior, data, lambda z: model(z)[1])


def simulate(model: Callable[..., Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Truths from the prior, and a data set for each."""
    rng = np.random.default_rng(0)
    truths = rng.normal(size=(count, SIZE))
    signals, noises = map(np.asarray, jax.jit(jax.vmap(model))(truths))
    return truths, signals + noises[:, None] * rng.normal(size=signals.shape)
