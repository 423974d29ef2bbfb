"""Targets that several experiments share, with their known moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

# By importance sampling of 10⁹ prior draws, with an effective size of 4.3 million.
SKEW_MEAN = np.array([0.0485, -0.1098, -0.0219, -0.1236, -0.0497, -0.0060])
SKEW_SECOND_MOMENT = np.array([3.218, 2.162, 1.593, 0.2308, 0.2265, 0.2202])


def standard_normal(x: jax.Array) -> jax.Array:
    return -0.5 * jnp.sum(x**2)


def mixture(num_components: int) -> Callable[[jax.Array], jax.Array]:
    """Equal unit Gaussians at 10 j (1, 1), j = 0, …, K − 1: section 5.1 of the paper.

    Only the two nearest components are summed. The next is smaller by e⁻¹⁰⁰ or more.
    """

    def logdensity(x: jax.Array) -> jax.Array:
        below = 10 * jnp.clip(jnp.floor((x[0] + x[1]) / 20), 0, num_components - 2)
        near = [-0.5 * ((x[0] - c) ** 2 + (x[1] - c) ** 2) for c in (below, below + 10)]
        return jnp.logaddexp(*near)

    return logdensity


def mixture_moments(num_components: int) -> tuple[np.ndarray, np.ndarray]:
    centres = 10.0 * np.arange(num_components)
    return np.full(2, centres.mean()), np.full(2, 1 + np.mean(centres**2))
