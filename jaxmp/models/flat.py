"""What stands in for a flat prior, which no map from white noise can give."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmp.models.noise import LOG_SQRT_2PI

# Five times the range in which Stan starts its chains. The exponential of a draw is still finite.
SPREAD = 10.0


def usual_knee(x: Array) -> float:
    """Up to this many deviations the map is a line, which keeps a straight ridge straight.

    Beyond, it grows exponentially. The likelihood holds +z²/2 against the white noise's −z²/2, and
    so their difference keeps half its digits, however far away the posterior lies.
    """
    return math.pow(jnp.finfo(x.dtype).eps, -0.25)


def point(z: Array, spread: Any, knee: Any = None) -> Array:
    knee = usual_knee(z) if knee is None else knee
    return spread * knee * jnp.sinh(z / knee)


def whiten(x: Array, spread: Any, knee: Any = None) -> Array:
    knee = usual_knee(x) if knee is None else knee
    return knee * jnp.arcsinh(x / (spread * knee))


def log_slope(x: Array, spread: Any, knee: Any = None) -> Array:
    """log dz/dx."""
    knee = usual_knee(x) if knee is None else knee
    return -jnp.log(spread) - 0.5 * jnp.log1p((x / (spread * knee)) ** 2)


def logdensity(x: Array, *shape: Any) -> Array:
    """Of each coordinate of `point(z, *shape)`."""
    return -0.5 * whiten(x, *shape) ** 2 - LOG_SQRT_2PI + log_slope(x, *shape)
