"""The skeleton's equations K(θ) u = f, by nested dissection with no subtraction.

K is a network of conductances. Eliminating a node only adds to the others, and each pivot is
the sum of its row (Grassmann, Taksar and Heyman, 1985). So float32 keeps its accuracy at any
contrast in θ, where the usual Cholesky factor lets a stiff inclusion leak to the ground.

The blocks are too small for a CPU to vectorise. So every array here has a last axis of *lanes*,
one for each θ of a batch, and short sums are written out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmp.problems.poisson import dissection, mesh
from jaxmp.support import hints


class _Factor(NamedTuple):
    """One level of L, where K = L Lᵀ. Entries off the diagonal blocks have their signs flipped."""

    inverse: Float[Array, "cut cut box lane"]
    below: Float[Array, "rim+1 cut box lane"]


def on_rims(theta: Float[Array, " 64"]) -> Float[Array, "64 16"]:
    """The solution round each cell. Derivatives of any order reuse the one factor."""
    skeleton = mesh.skeleton()
    factors = _factor(lax.stop_gradient(theta)[:, None])

    def by_cell(u: Array) -> Array:
        return jnp.append(u, 0)[skeleton.rims]

    def times(u: Array) -> Array:
        local, stiffness = by_cell(u), skeleton.stiffness.astype(u.dtype)
        flux = theta[:, None] * jnp.matmul(local - local[:, :1], stiffness, precision="highest")
        flux = flux.at[:, 0].add(-flux.sum(axis=1))  # so that the adjoint is differenced too
        return jnp.zeros(u.size + 1, u.dtype).at[skeleton.rims].add(flux)[:-1]

    def solve(_: Any, load: Array) -> Array:
        return _solve(factors, load[:, None])[:, 0]

    load = jnp.asarray(skeleton.load, theta.dtype)
    return by_cell(lax.custom_linear_solve(times, load, solve, symmetric=True))


def _in_lanes(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, for which `vmap` makes more lanes instead of a new axis."""
    wrapped = jax.custom_batching.custom_vmap(jax.jit(fn))

    @wrapped.def_vmap
    def many(size: int, are_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merge(x: Array, is_batched: bool) -> Array:
            x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            return lax.collapse(jnp.moveaxis(x, 0, -1), x.ndim - 2)

        def split(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], x.shape[-1] // size, size), -1, 0)

        values = wrapped(*jax.tree.map(merge, list(arguments), list(are_batched)))
        return jax.tree.map(split, values), jax.tree.map(lambda _: True, values)

    return wrapped


@_in_lanes
def _factor(theta: Float[Array, "64 lane"]) -> list[_Factor]:
    sums, levels = dissection.plan()
    features = jnp.matmul(sums.astype(theta.dtype), theta, precision="highest")
    fill, factors = features, []
    for level in levels:
        n, count = level.cut.shape
        rows = _take(features, level.feature) * level.weight[..., None].astype(theta.dtype)
        rows = hints.store(rows + _inherited(fill, level.fill_on_cut))
        inverse = _inverse_factor(rows[:, :n], rows[:, n:].sum(axis=1, keepdims=True))
        below = hints.store(jnp.asarray(sum(inverse[:, k] * rows[k, n:, None] for k in range(n))))
        factors.append(_Factor(inverse, below))
        i, j = level.pairs
        shifted = (lax.collapse(below, 0, -1)[k * count :] for k in range(n))
        gains = sum(_take(x, i) * _take(x, j) for x in shifted)
        fill = hints.store(gains + _inherited(fill, level.fill_on_rim))
    return factors


def _inverse_factor(within: Array, outward: Array) -> Float[Array, "n n box lane"]:
    """L⁻¹ for nodes with these conductances among themselves, and to all others."""
    n = len(within)
    i, j = np.arange(n)[:, None, None, None], np.arange(n + 1)[:, None, None]

    def eliminate(k: Array, a: Array) -> Array:
        """Left of column k, `a` holds the inverse so far; right of it, the conductances."""
        row = lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)
        share = jnp.where(i > k, row[:n, None] / sum(jnp.where(j > k, row, 0)), 0)
        return jnp.where((j == k) & (i > k), share, a + share * row)

    a = lax.fori_loop(0, n - 1, eliminate, jnp.concatenate([within, outward], axis=1))
    pivots = jnp.where(j > i, a, 0).sum(axis=1, keepdims=True)
    return hints.store(jnp.where(j < i, a, j == i)[:, :n] * lax.rsqrt(pivots))


@_in_lanes
def _solve(factors: list[_Factor], load: Float[Array, "node lane"]) -> Float[Array, "node lane"]:
    levels, left, forward = dissection.plan()[1], load, []
    for level, (inverse, below) in zip(levels, factors, strict=True):
        own = _take(load, level.cut) + _inherited(left, level.load_on_cut)
        forward.append(y := _times(inverse, own))
        left = _times(below[:-1], y) + _inherited(left, level.load_on_rim)
    u = jnp.zeros((len(load) + 1, load.shape[1]), load.dtype)  # the last is the ground
    for level, (inverse, below), y in reversed(list(zip(levels, factors, forward, strict=True))):
        y += _times(below[:-1].swapaxes(0, 1), _take(u, level.rim))
        on_cut = _times(inverse.swapaxes(0, 1), y).swapaxes(0, 1).reshape(level.cut.size, -1)
        u = lax.dynamic_update_slice_in_dim(u, on_cut, int(level.cut[0, 0]), 0)
    return u[:-1]


def _times(a: Float[Array, "m n box lane"], x: Float[Array, "n box lane"]) -> Array:
    return hints.store(sum((a[:, k] * x[k] for k in range(len(x))), jnp.zeros((), a.dtype)))


def _take(x: Array, places: np.ndarray) -> Array:
    """The lanes at these places of x's other axes, flattened."""
    numbers = lax.GatherDimensionNumbers((1,), (0,), (0,))
    x, flat = lax.collapse(x, 0, -1), places.astype(np.int32).reshape(-1, 1)
    taken = lax.gather(x, flat, numbers, (1, x.shape[1]), mode="promise_in_bounds")
    return taken.reshape(*places.shape, x.shape[1])


def _inherited(x: Array, halves: np.ndarray) -> Any:
    """The sum of what a box's halves left in x."""
    return sum(
        jnp.where(places[..., None] < 0, 0, _take(x, np.maximum(places, 0)))
        for places in halves
        if np.any(places >= 0)
    )
