"""The leading Karhunen-Loève terms of any prior, by subspace iteration (Halko et al. 2011).

With J the Jacobian of the prior's map from white noise, they are J's leading singular vectors.
Only products with J and Jᵀ are used, so a field's covariance is never formed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.support import trees
from jaxmp.support.compiled import in_batches

_MOST_TERMS = 256  # a few thousand runs cannot teach the effects of more
_MOST_NUMBERS = 2**26  # in the basis
_BATCH = 16
_FAINTEST = 1e-4  # variance against the largest, since the map may vary more elsewhere
_NEGLIGIBLE = 1e-5  # a singular value, against the largest, that float32 cannot tell from 0


class Expansion(NamedTuple):
    """Coordinates for a prior's white noise.

    Attributes:
        basis: V, orthonormal rows of white noise. None if all of it is kept.
        reach: axes along which a distance between coordinates is one between the parameters.
        inverse, origin: for a linear prior, the coordinates of q are inverse @ (q − origin).
    """

    basis: Float[Array, "r d"] | None
    reach: Float[Array, "r r"]
    inverse: Float[Array, "r n"] | None
    origin: Any


def somewhere(prior: Any, seed: int = 0) -> Array:
    """Typical white noise. At 0, a field would not depend on its own hyperparameters."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=prior.white_size), prior.dtype)


def expand(prior: Any) -> Expansion:
    z, other, dtype = somewhere(prior), somewhere(prior, 1), prior.dtype

    def point(z: Array) -> Array:
        return trees.ravel(prior.point(z)).astype(dtype)

    forth = _batched(lambda v: jax.jvp(point, (z,), (v,))[1])
    back = _batched(lambda w: jax.vjp(point, z)[1](w)[0])
    rng = np.random.default_rng(2)
    units = _units(prior, forth(rng.normal(size=(_BATCH, z.size)).astype(dtype)))
    here, there, origin = _batched(point)(np.stack([z, other, 0 * z]))
    miss = (there - here - forth(np.asarray(other - z)[None])[0]) / units
    is_linear = np.linalg.norm(miss) < 1e-3 * np.linalg.norm((there - here) / units)

    if z.size <= _MOST_TERMS:
        jacobian = (forth(np.eye(z.size, dtype=dtype)) / units).astype(float)
        axes, reach, _ = np.linalg.svd(jacobian @ jacobian.T)
        axes, basis = axes * np.sqrt(reach / (reach[0] or 1) + _FAINTEST), None
        inverse = np.linalg.pinv(jacobian.T, _NEGLIGIBLE) / units
        is_linear &= not prior.is_invertible
    else:
        left = rng.normal(size=(min(_MOST_TERMS, _MOST_NUMBERS // z.size, units.size), units.size))
        for _ in range(2):
            left = (left / units).astype(dtype)
            left = np.linalg.qr((_batched_pair(forth, back, left) / units).T)[0].T
        inverse, basis, reach = _orthonormal((left / units).astype(dtype), back)
        axes = np.diag(reach)
    parts: Any = (basis, axes, inverse, origin) if is_linear else (basis, axes, None, None)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), Expansion(*parts))


def _units(prior: Any, changes: np.ndarray) -> np.ndarray:
    """Units in which each leaf has a total variance of 1, so that no field drowns a scalar."""
    sizes = [leaf.size for leaf in jax.tree.leaves(prior.shapes)]
    parts = np.split(changes.astype(float), np.cumsum(sizes)[:-1], axis=1)
    return np.repeat([np.linalg.norm(x) / np.sqrt(len(x)) or 1 for x in parts], sizes)


def _orthonormal(left: np.ndarray, back: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Combinations B of these rows such that V = B J is orthonormal; V; and the singular values."""
    rows = back(left)
    blocks = np.array_split(rows, 1 + rows.shape[1] // 8192, axis=1)
    values, vectors = np.linalg.eigh(sum((wide := x.astype(float)) @ wide.T for x in blocks))
    kept = np.flatnonzero(values > _NEGLIGIBLE**2 * values[-1])[::-1]
    if not kept.size:  # the map is flat, as a level set's is
        return left[:1], np.eye(1, rows.shape[1]), np.ones(1)
    vectors = vectors[:, kept] * np.sign(vectors[0, kept] + 1e-30)
    mixing = (vectors / np.sqrt(values[kept])).T
    for x in blocks:
        x[: kept.size] = mixing @ x
    return mixing @ left, rows[: kept.size], np.sqrt(values[kept] / values[-1])


def _batched_pair(forth: Any, back: Any, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([forth(back(rows[i : i + _BATCH])) for i in range(0, len(rows), _BATCH)])


def _batched(fn: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
    """`fn` of each row, with 0 for whatever a map leaves undefined."""
    finite = jax.jit(jax.vmap(lambda x: jnp.nan_to_num(fn(x), posinf=0, neginf=0)))
    return functools.partial(in_batches, finite, _BATCH)
