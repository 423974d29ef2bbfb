"""An infinite prediction is a failed solve, as Diffrax reports one, and not a point of no mass.

Other samplers need a log likelihood of −inf there. Ours take NaN, which they reject and count.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

counted = jax.make_user_context(False)  # `jax.jit` traces again when it changes


def marked(residuals: Array) -> Array:
    return jnp.where(jnp.isinf(residuals), jnp.nan, residuals) if counted.value else residuals
