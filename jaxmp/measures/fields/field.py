"""A Gaussian given by a square root of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.roots import Root
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible


class Field(Gaussian):
    """A `Gaussian` on one array. `point(white)` takes a vector of `white_size` normal numbers."""

    @convertible
    def __init__(self, mean: Any, shape: tuple[int, ...], root: Root) -> None:
        checks.finite("mean", mean)
        self.mean, self.root = jnp.broadcast_to(over("mean", mean, shape), shape), root

    @property
    def std(self) -> Array:
        return jnp.broadcast_to(self.root.std, self.mean.shape)  # type: ignore[attr-defined]

    def color(self, white: Float[Array, " n"]) -> Array:
        if jnp.shape(white) != (self.white_size,):
            raise ValueError(
                f"This field takes white noise of shape ({self.white_size},), got "
                f"{jnp.shape(white)}: size it by the field's white_size."
            )
        return super().color(jnp.asarray(white))


@jax.jit
def pulled_back(reference: Gaussian, field: Gaussian) -> tuple[Array, Array, Array]:
    """A Gaussian over a field's cells, as a law of the field's white noise.

    Returns its mean, and orthonormal directions with its deviation along each. Across them, where
    the noise does not reach the cells, the deviation is 1. It costs a solve for each cell.
    """
    basis = jnp.eye(reference.white_size, dtype=reference.dtype)
    root = jax.lax.map(lambda z: field.root.whiten(reference.root.color(z)), basis, batch_size=32)
    _, scales, directions = jnp.linalg.svd(root, full_matrices=False)
    return field.whiten(reference.mean), directions, scales


def over(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`value` as one number, or one for each point."""
    array = trees.as_arrays(name, value)
    if np.shape(array) not in ((), shape) or not hasattr(array, "dtype"):
        raise ValueError(
            f"{name} must be one number or have shape {shape}, got {trees.describe(array)}."
        )
    return array.astype(jnp.promote_types(array.dtype, float))
