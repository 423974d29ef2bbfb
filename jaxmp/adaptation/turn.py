"""The basis in which the drivers only stretch the other coordinates, from a few Hessians.

The scale of a series or a field weighs one quadratic form against another. Their generalised
eigenvectors make the coordinates independent at every value of that scale. With several scales,
a weighted sum of the changes that they make to the Hessian does nearly as well.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmp.measures.transport import Turn
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import arrays

Gradients = Callable[[Any], Any]  # at rows of points
Matrix = Float[Array, "d d"]


def cost(size: int, num_drivers: int) -> int:
    """The gradients that a fit takes."""
    return 2 * (size + 1) + (num_drivers + 5) * (WARMUP.turn_probes + 1)


def fit(gradients: Gradients, center: Array, spread: Array, num_drivers: int) -> Turn:
    """It turns all but the drivers: the few coordinates that change the curvature of the rest.

    Args:
        spread: each coordinate's standard deviation. Whatever follows is in those units.
    """
    xp, size, dtype = arrays.namespace(center), len(center), center.dtype
    eye, step = xp.eye(size, dtype=dtype), float(np.finfo(dtype).eps) ** 0.25
    signs = np.random.default_rng(0).choice([-1, 1], (WARMUP.turn_probes, size)).astype(dtype)

    def slopes(points: Array) -> Array:
        return gradients(center + spread * points.reshape(-1, size)).reshape(points.shape) * spread

    def curvatures(places: Array, ways: Array) -> Array:
        """Minus the Hessian times each of the ways, at each of the places."""
        found = slopes(places[:, None] + step * xp.concatenate([0 * ways[:1], ways]))
        return (found[:, :1] - found[:, 1:]) / step

    here = curvatures(0 * eye[:1], eye)[0]

    def ranks(ways: Array) -> Array:
        """Of the coordinates, by how fast each changes the curvature along these ways."""
        found = slopes(step**0.5 * xp.concatenate([0 * ways[:1], ways, -ways]))
        return xp.argsort(xp.argsort(-xp.abs(xp.sum(found[1:] - found[0], axis=0)) * widths))

    # Draws of the Gaussian show a scale that acts only on its wide directions. They hide one whose
    # effects cancel along a curved ridge, as a non-centred one's do: short steps show that.
    widths = xp.abs(xp.diag(here)) ** -0.5
    wide, short = ranks(signs @ _inverse_root(here, xp.ones_like(center))), ranks(signs * widths)
    candidates = eye[xp.argsort(xp.minimum(wide, short))[:num_drivers]]

    is_rest = 1 - candidates.sum(axis=0)
    root = _inverse_root(here, is_rest) * is_rest
    places = WARMUP.turn_reach * xp.concatenate([0 * eye[:1], candidates])
    probed = curvatures(places, signs @ root)
    effects = xp.linalg.norm((probed[1:] - probed[0]) @ root, axis=(1, 2))
    is_driver = effects > WARMUP.least_effect * effects.max()
    shares = WARMUP.precedence ** xp.sum(effects > effects[:, None], axis=1)  # so none cancel

    place = (is_driver * shares).astype(dtype) @ places[1:]
    change = curvatures(place[None], eye)[0] - here
    is_rest = 1 - is_driver.astype(dtype) @ candidates
    basis = _eigenvectors(_inverse_root(here, is_rest), change, is_rest) * spread
    basis = basis * xp.exp(-xp.linalg.slogdet(basis)[1] / size)
    return Turn(basis, xp.linalg.inv(basis), xp.asarray(True))


def _within(matrix: Matrix, is_rest: Array, diagonal: Any) -> Matrix:
    """The symmetric part within a block, and a diagonal outside it."""
    xp = arrays.namespace(matrix)
    return (matrix + matrix.T) / 2 * is_rest * is_rest[:, None] + xp.diag(diagonal * (1 - is_rest))


def _inverse_root(hessian: Matrix, is_rest: Array) -> Matrix:
    """The symmetric one of a block, and the identity outside it. Curvatures count by size."""
    xp = arrays.namespace(hessian)
    values, vectors = xp.linalg.eigh(_within(hessian, is_rest, 1))
    return vectors / xp.sqrt(xp.maximum(xp.abs(values), WARMUP.least_curvature)) @ vectors.T


def _eigenvectors(root: Matrix, change: Matrix, is_rest: Array) -> Matrix:
    """The generalised eigenvectors, as rows. The drivers' own come last."""
    xp = arrays.namespace(root)
    whitened = _within(root @ _within(change, is_rest, 0) @ root, is_rest, 0)
    apart = (2 + xp.linspace(0, 1, len(root), dtype=root.dtype)) * xp.linalg.norm(whitened)
    return xp.linalg.eigh(_within(whitened, is_rest, apart))[1].T @ root
