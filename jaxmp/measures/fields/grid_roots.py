"""Square roots of stationary covariances on a grid, by the FFT."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.measures.roots import Root
from jaxmp.support.trees import Scalar


class Periodic(Root):
    """std · H · amplitudes, with H the Hartley transform, which diagonalises a circulant."""

    amplitudes: Float[Array, "*grid"]
    std: Array

    @property
    def size(self) -> int:
        return self.amplitudes.size

    def color(self, white: Array) -> Array:
        shape = self.amplitudes.shape
        field = hartley(self.amplitudes * white.reshape(shape), shape)
        return (self.std * field).ravel().astype(white.dtype)

    def whiten(self, x: Array) -> Array:
        shape = self.amplitudes.shape
        return (hartley(x.reshape(shape) / self.std, shape) / (self.size * self.amplitudes)).ravel()

    def log_det(self) -> Scalar:
        return jnp.sum(jnp.log(math.sqrt(self.size) * self.amplitudes) + jnp.log(self.std))


class Embedded(Root):
    """A corner of a periodic field on a larger grid, plus a smooth one of low rank.

    There is more noise than there are cells, and the determinant is not known.
    """

    has_cheap_inverse: ClassVar[bool] = False
    amplitudes: Float[Array, "*torus"]
    factors: tuple[tuple[Float[Array, "component node rank"], ...], ...]  # by band, then axis
    bases: tuple[Float[Array, "cell node"], ...]
    std: Array
    cosine_amplitudes: Float[Array, "*grid"] = eqx.field(metadata={"changes_chain": False})

    @property
    def size(self) -> int:
        return self.amplitudes.size + sum(math.prod(_noise_shape(band)) for band in self.factors)

    def color(self, white: Array) -> Array:
        used = self.amplitudes.size
        narrow = self.amplitudes * white[:used].reshape(self.amplitudes.shape)
        nodes, ranks, cells = (letters[: len(self.bases)] for letters in ("mno", "abc", "xyz"))
        by_axis = ",".join(f"j{node}{rank}" for node, rank in zip(nodes, ranks, strict=True))
        smooth: Array | int = 0
        for band in self.factors:
            shape = _noise_shape(band)
            z = white[used : (used := used + math.prod(shape))].reshape(shape)
            smooth += jnp.einsum(f"j{ranks},{by_axis}->{nodes}", z, *band, precision="highest")
        by_axis = ",".join(cell + node for cell, node in zip(cells, nodes, strict=True))
        wide = jnp.einsum(f"{nodes},{by_axis}->{cells}", smooth, *self.bases, precision="highest")
        return (self.std * (hartley(narrow, wide.shape) + wide)).ravel().astype(white.dtype)

    @jax.jit
    def whiten(self, x: Array) -> Array:
        """The shortest z with L z = x, by conjugate gradients; NaN if they find none.

        The equations are first whitened as if the field were reflected at its edges.
        """
        shape, eps = self.cosine_amplitudes.shape, float(jnp.finfo(x.dtype).eps)

        def roughly_whiten(field: Array) -> Array:
            spectrum = jax.scipy.fft.dctn(field.reshape(shape) / self.std, norm="ortho")
            return (spectrum / self.cosine_amplitudes).astype(x.dtype)

        forth = lambda z: roughly_whiten(self.color(z))  # noqa: E731
        back = jax.vjp(forth, jnp.zeros(self.size, x.dtype))[1]
        solution, _ = jax.scipy.sparse.linalg.cg(
            lambda y: forth(*back(y)), roughly_whiten(x), tol=10 * eps, maxiter=5000
        )
        (white,) = back(solution)
        error = jnp.linalg.norm((self.color(white) - x).reshape(shape) / self.std)
        is_solved = error <= math.sqrt(eps) * jnp.linalg.norm(x.reshape(shape) / self.std)
        return jnp.where(is_solved, white, jnp.nan)

    def log_det(self) -> Scalar:
        return jnp.zeros(())


def _noise_shape(band: tuple[Array, ...]) -> tuple[int, ...]:
    return (len(band[0]), *(factor.shape[-1] for factor in band))


def hartley(x: Array, corner: tuple[int, ...]) -> Array:
    """The first entries of Σₖ x[k] (cos + sin)(2π k · j / n): real to real, by one real FFT."""
    half, length, wanted = jnp.fft.rfftn(x), x.shape[-1], corner[-1]
    rows = tuple(slice(n) for n in corner[:-1])
    kept = (half.real - half.imag)[*rows, :wanted]
    if kept.shape[-1] == wanted:
        return kept
    mirrored = jnp.flip((half.real + half.imag)[..., length - wanted + 1 : (length + 1) // 2])
    mirrored = jnp.roll(mirrored, 1, tuple(range(x.ndim - 1)))
    return jnp.concatenate([kept, mirrored[rows]], axis=-1)
