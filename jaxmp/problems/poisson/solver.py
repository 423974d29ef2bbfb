"""The skeleton's equations K(θ) u = f, by nested dissection with no subtraction.

K is a network of conductances. Eliminating a node only adds to the others, and each pivot is
the sum of its row (Grassmann, Taksar and Heyman, 1985). So float32 keeps its accuracy at any
contrast in θ, where the usual Cholesky factor lets a stiff inclusion leak to the ground.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmp.problems.poisson import dissection, mesh
from jaxmp.support import hints

_LARGEST_BLOCK = 16
_dot = functools.partial(jnp.matmul, precision="highest")


class _Factor(NamedTuple):
    """One level of L, where K = L Lᵀ. Entries off the diagonal blocks have their signs flipped."""

    inverse: Float[Array, "box cut cut"]
    left: Float[Array, "box cut earlier"] | None
    below: Float[Array, "box cut rim"]


def on_rims(theta: Float[Array, " 64"]) -> Float[Array, "64 16"]:
    """The solution round each cell. Derivatives of any order reuse the one factor."""
    skeleton = mesh.skeleton()
    factors = _factor(lax.stop_gradient(theta))

    def by_cell(u: Array) -> Array:
        return jnp.append(u, 0)[skeleton.rims]

    def times(u: Array) -> Array:
        local = by_cell(u)
        stiffness = skeleton.stiffness.astype(u.dtype)
        flux = theta[:, None] * _dot(local - local[:, :1], stiffness)
        flux = flux.at[:, 0].add(-flux.sum(axis=1))  # so that the adjoint is differenced too
        return jnp.zeros(u.size + 1, u.dtype).at[skeleton.rims].add(flux)[:-1]

    load = jnp.asarray(skeleton.load, theta.dtype)
    return by_cell(
        lax.custom_linear_solve(times, load, lambda _, f: _solve(factors, f), symmetric=True)
    )


def _take(x: Array, indices: np.ndarray) -> Array:
    """x[indices], with no check of bounds, and stored: fused into a product, it is far slower."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    flat = indices.astype(np.int32).reshape(-1, 1)
    y = lax.gather(x, flat, numbers, (1,), mode="promise_in_bounds").reshape(indices.shape)
    return hints.store(y)


def _factor(theta: Array) -> list[_Factor]:
    sums, levels = dissection.plan()
    features = _dot(sums.astype(theta.dtype), theta)
    stored, factors = [jnp.zeros(1, theta.dtype)], []
    for level in levels:
        n = level.feature.shape[1]
        rows = _take(features, level.feature) * level.weight.astype(theta.dtype)
        left = None
        if factors:
            earlier = _take(hints.store(jnp.concatenate(stored)), level.entries)
            left = hints.store(earlier[..., :n].mT)
            rows += _dot(left, earlier)
        inverse = _inverse_factor(rows[..., :n], rows[..., n:].sum(axis=-1, keepdims=True))
        below = _dot(inverse, rows[..., n:])
        stored.append(below.ravel())
        factors.append(_Factor(inverse, left, below[..., :-1]))
    return factors


def _inverse_factor(within: Float[Array, "box n n"], outward: Float[Array, "box n 1"]) -> Array:
    """L⁻¹ for nodes with these conductances among themselves, and to all others."""
    n = within.shape[-1]
    if n <= _LARGEST_BLOCK:
        return _node_by_node(jnp.concatenate([within, outward], axis=-1))
    m = n // 2
    rest = jnp.concatenate([within[:, :m, m:], outward[:, :m]], axis=-1)
    first = _inverse_factor(within[:, :m, :m], rest.sum(axis=-1, keepdims=True))
    below = _dot(first, rest)
    gains = _dot(below[..., :-1].mT, below)
    second = _inverse_factor(within[:, m:, m:] + gains[..., :-1], outward[:, m:] + gains[..., -1:])
    corner = _dot(second, _dot(below[..., :-1].mT, first))
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, second]])


def _node_by_node(conductances: Float[Array, "box n n+1"]) -> Float[Array, "box n n"]:
    n = conductances.shape[1]
    i, j = np.arange(n)[:, None], np.arange(n + 1)

    def eliminate(k: Array, a: Array) -> Array:
        """Left of column k, `a` holds the inverse so far; right of it, the conductances."""
        row = lax.dynamic_slice_in_dim(a, k, 1, axis=1, allow_negative_indices=False)
        pivot = jnp.where(j > k, row, 0).sum(axis=-1, keepdims=True)
        share = jnp.where(i > k, row[:, 0, :n, None] / pivot, 0)
        return jnp.where((j == k) & (i > k), share, a + share * row)

    a = lax.fori_loop(0, n - 1, eliminate, conductances)
    pivots = jnp.where(j > i, a, 0).sum(axis=-1, keepdims=True)
    return jnp.where(j < i, a, j == i)[..., :n] * lax.rsqrt(pivots)


def _solve(factors: list[_Factor], load: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    zero, levels = jnp.zeros(1, load.dtype), dissection.plan()[1]
    forward, first = [], 0
    for level, factor in zip(levels, factors, strict=True):
        shape = factor.inverse.shape[:2]
        own = load[first : (first := first + shape[0] * shape[1])].reshape(shape)
        if factor.left is not None:
            earlier = _take(jnp.concatenate([zero, *map(jnp.ravel, forward)]), level.earlier)
            own += _times(factor.left, earlier)
        forward.append(_times(factor.inverse, own))
    u: list[Array] = []
    for level, factor, y in reversed(list(zip(levels, factors, forward, strict=True))):
        if u:
            y += _times(factor.below, _take(jnp.concatenate([zero, *u]), level.rim))
        u.insert(0, _times_transposed(factor.inverse, y).ravel())
    return jnp.concatenate(u)


def _times(a: Array, x: Array) -> Array:
    return (a * x[:, None]).sum(axis=2)


def _times_transposed(a: Array, x: Array) -> Array:
    return (a * x[..., None]).sum(axis=1)
