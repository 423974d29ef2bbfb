"""A triangular transport map, in which a few coordinates scale and shift all the others.

With h those drivers, each coordinate is y = m(h) + exp(s(h)) (v + c(h)). That holds the centred
form of a hierarchical model, the non-centred form and all between (Papaspiliopoulos, Roberts and
Sköld 2007). A driver depends only on the drivers before it, so this is one layer of a masked
autoregressive flow (Papamakarios, Pavlakou and Murray 2017). The scale of a series or a field acts
on differences and not on coordinates, so a last, linear step may turn y to the point x.

It is written over the array API, and points may have leading axes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmp.support import arrays
from jaxmp.support.trees import Scalar

Vector = Float[Array, "... d"]


class Turn(NamedTuple):
    """x = y B, for a matrix B of determinant ±1. If it is not `is_used`, no product is paid for."""

    basis: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    is_used: Bool[Array, ""]

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "Turn":
        return cls(jnp.eye(size, dtype=dtype), jnp.eye(size, dtype=dtype), jnp.bool(False))


def turned(turn: Turn | None, rows: Vector, *, back: bool = False, dual: bool = False) -> Vector:
    """Points y as x, or `back`. With `dual`, the gradients at them."""
    if turn is None:
        return rows
    matrix = turn.basis if back == dual else turn.inverse

    def product() -> Vector:
        if dual:  # with no transposed copy of the matrix
            return arrays.dot(matrix, rows.T).T.astype(rows.dtype)
        return arrays.dot(rows, matrix).astype(rows.dtype)

    return arrays.cond(turn.is_used, product, lambda: rows)


class Transport(NamedTuple):
    """The map from v to x.

    Attributes:
        center: of y.
        rotation: triangular. It makes the drivers, less their `center`, uncorrelated and standard.
        weights: of the `features` in m, s and c. They are 0 for a driver's own and later features.
        turn: None if there is no room for one.
    """

    center: Float[Array, " d"]
    drivers: Int[Array, " k"]
    rotation: Float[Array, "k k"]
    weights: Float[Array, "1+2k 3 d"]
    turn: Turn | None = None

    @classmethod
    def identity(cls, size: int, k: int, dtype: Any) -> "Transport":
        rotation, weights = jnp.zeros((k, k), dtype), jnp.zeros((1 + 2 * k, 3, size), dtype)
        return cls(jnp.zeros(size, dtype), jnp.arange(k, dtype=jnp.int32), rotation, weights)

    @property
    def picks(self) -> Float[Array, "k d"]:
        """The rows of the identity at the drivers."""
        places = arrays.namespace(self.drivers).arange(len(self.center), dtype=self.drivers.dtype)
        return (self.drivers[:, None] == places).astype(self.center.dtype)

    def is_free(self) -> Bool[Array, "1+2k d"]:
        """Which features each coordinate may depend on."""
        xp = arrays.namespace(self.drivers)
        comes_later = xp.cumsum(self.picks, axis=0) == 0
        return xp.concatenate([xp.ones_like(comes_later[:1]), comes_later, comes_later])

    def features(self, offsets: Float[Array, "... k"]) -> Float[Array, "3 ... 1+2k"]:
        """1, h and a centred h²/2, for each of m, s and c.

        For s the square turns linear far out, so that no scale outgrows exp(h). For the shifts it
        must not: they would leave a curved ridge in its tails, which chains then cannot enter.
        """
        h = arrays.dot(offsets, self.rotation)
        xp = arrays.namespace(h)
        square, bend, one = (h**2 - 1) / 2, 2 * xp.sqrt(4 + h**2) - 4.45, xp.ones_like(h[..., :1])
        return xp.stack([xp.concatenate([one, h, x], axis=-1) for x in (square, bend, square)])

    def curves(self, offsets: Float[Array, "... k"]) -> Float[Array, "3 ... k"]:
        """The derivatives of the last k features, each in its own h."""
        h = arrays.dot(offsets, self.rotation)
        return arrays.namespace(h).stack([h, 2 * h / (4 + h**2) ** 0.5, h])

    def terms(self, features: Array, weights: Array) -> Float[Array, "3 ... d"]:
        rows = arrays.dot(features.reshape(3, -1, len(weights)), weights.swapaxes(0, 1))
        return rows.reshape(*features.shape[:-1], -1)

    def push(self, v: Vector) -> tuple[Vector, Scalar]:
        """x, and the log of the Jacobian's determinant. Each pass makes one more driver exact."""
        xp, own, among = arrays.namespace(v, self), v[..., self.drivers], self._among()

        def one_more(i: Array, known: Array) -> Array:
            m, s, c = self.terms(self.features(known), among)
            return xp.where(xp.arange(len(self.drivers)) == i, m + xp.exp(s) * (own + c), known)

        offsets = arrays.fori_loop(len(self.drivers), one_more, xp.zeros_like(own))
        m, s, c = self.terms(self.features(offsets), self.weights)
        return turned(self.turn, self.center + (m + xp.exp(s) * (v + c))), s.sum(axis=-1)

    def pull(self, x: Vector) -> Vector:
        return self._pulled(x)[0]

    def push_scored(self, v: Vector, value: Scalar, gradient: Vector) -> tuple[Vector, ...]:
        """A point, a log density and its gradient, all as they are after the map."""
        x, log_jacobian = self.push(v)
        pulls = gradient, -jnp.ones((), x.dtype)
        return x, value - log_jacobian, jax.vjp(self._pulled, x)[1](pulls)[0]

    def pull_scored(self, x: Vector, gradient: Vector) -> tuple[Vector, Vector]:
        """Points and a log density's gradients there, both as they are before the map."""
        found = self.scores(x, gradient)
        return found.v, found.scale * found.total

    def scores(self, x: Vector, gradient: Vector) -> "Scores":
        """A driver gains the gradient of all that it moves, later drivers too: a linear system."""
        xp, k = arrays.namespace(x, self), len(self.drivers)
        offsets = turned(self.turn, x, back=True) - self.center
        g, own = turned(self.turn, gradient, back=True, dual=True), offsets[..., self.drivers]
        (m, s, c), curves = self.terms(self.features(own), self.weights), self.curves(own)
        scale, weights = xp.exp(s), self.weights[1:].swapaxes(0, 1)  # (3, 2k, d)
        rates = xp.stack([xp.ones_like(s), offsets - m, scale])  # of y, with m, s and c
        pulls = xp.stack([g, g * rates[1] + 1, g * scale]).reshape(3, -1, len(self.center))
        pulls = arrays.dot(pulls, weights.mT).reshape(*curves.shape[:-1], 2 * k)
        direct = arrays.dot(xp.sum(pulls[..., :k] + pulls[..., k:] * curves, 0), self.rotation.T)
        linear, curved = weights[:, :k, self.drivers], weights[:, k:, self.drivers]
        slopes = xp.einsum("tij,t...j->...ij", linear, rates[..., self.drivers]) + sum(
            curved[t] * curves[t][..., None] * rates[t][..., None, self.drivers] for t in range(3)
        )
        links = arrays.dot(self.rotation, slopes)
        total = g + arrays.dot(passed_on(links, direct), self.picks)
        return Scores((offsets - m) / scale - c, total, scale, c, own, links)

    def _pulled(self, x: Vector) -> tuple[Vector, Scalar]:
        offsets = turned(self.turn, x, back=True) - self.center
        m, s, c = self.terms(self.features(offsets[..., self.drivers]), self.weights)
        return (offsets - m) * arrays.namespace(s).exp(-s) - c, s.sum(axis=-1)

    def _among(self) -> Float[Array, "1+2k 3 k"]:
        return self.weights[..., self.drivers]


class Scores(NamedTuple):
    """At some points.

    Attributes:
        total: the gradient in y, if whatever a driver moves follows it.
        offsets: of the drivers from their centre.
        links: ∂yⱼ/∂yᵢ among the drivers, which is strictly triangular.
    """

    v: Vector
    total: Vector
    scale: Vector
    c: Vector
    offsets: Float[Array, "... k"]
    links: Float[Array, "... k k"]


def passed_on(links: Float[Array, "... k k"], direct: Float[Array, "... k"]) -> Array:
    """(I − links)⁻¹ direct, by substitution. Two large batches of LAPACK solves can hang JAX."""

    def one_more(_: Array, total: Array) -> Array:
        return direct + arrays.namespace(links).einsum("...ij,...j->...i", links, total)

    return arrays.fori_loop(direct.shape[-1] - 1, one_more, direct)
