"""Square roots L of a covariance L Lᵀ: linear maps from a vector of white noise."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmp.support import checks, trees
from jaxmp.support.trees import Scalar


class Root(eqx.Module):
    has_cheap_inverse: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of the white noise."""

    @abc.abstractmethod
    def color(self, white: Float[Array, " n"]) -> Float[Array, " d"]:
        """L z."""

    @abc.abstractmethod
    def whiten(self, x: Float[Array, " d"]) -> Float[Array, " n"]:
        """L⁻¹ x."""

    @abc.abstractmethod
    def log_det(self) -> Scalar:
        """log |det L|."""

    def check_fits(self, name: str, position: PyTree) -> None:
        if self.size != trees.size(position):
            raise ValueError(
                f"{name} has {self.size} rows but the position has {trees.size(position)} "
                "numbers: make them the same."
            )

    def transpose(self, x: Float[Array, " d"]) -> Float[Array, " n"]:
        """Lᵀ x."""
        return jax.vjp(self.color, jnp.zeros(self.size, x.dtype))[1](x)[0]


class Diagonal(Root):
    std: Float[Array, " d"]

    @property
    def size(self) -> int:
        return self.std.shape[-1]

    def color(self, white: Array) -> Array:
        return self.std.astype(white.dtype) * white

    def whiten(self, x: Array) -> Array:
        return x / self.std.astype(x.dtype)

    def log_det(self) -> Scalar:
        return jnp.sum(jnp.log(self.std))


class Dense(Root):
    cholesky: Float[Array, "d d"]

    def __init__(self, name: str, cov: PyTree) -> None:
        matrix = trees.as_arrays(name, cov)
        checks.positive_definite(name, cov)
        if checks.is_traced(cov):
            self.cholesky = jnp.linalg.cholesky(matrix)
        else:  # in float64, where smooth kernels that float32 cannot factor still work
            self.cholesky = jnp.asarray(np.linalg.cholesky(np.asarray(cov, float)), matrix.dtype)

    @property
    def size(self) -> int:
        return self.cholesky.shape[-1]

    def color(self, white: Array) -> Array:
        return jnp.matmul(self.cholesky.astype(white.dtype), white, precision="highest")

    def whiten(self, x: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(self.cholesky.astype(x.dtype), x, lower=True)

    def log_det(self) -> Scalar:
        return jnp.sum(jnp.log(jnp.diag(self.cholesky)))
