"""The evidence and the modes. The emulator gives them nearly, and true runs correct it."""

import math

import jax
import numpy as np
import scipy

from jaxmp.fitting.bridge import by_weights
from jaxmp.fitting.emulation.annealing import NUM_PARTICLES, Annealer, Cloud
from jaxmp.fitting.emulation.subchains import Point, walk
from jaxmp.support import trees

_NUM_DRAWS = 16 * NUM_PARTICLES
_NUM_SITES, _NUM_BETWEEN = 48, 5  # draws that stand for the others, and points between two of them
_VALLEY = 3  # in log density, below the lower of two points


def importance(annealer: Annealer, cloud: Cloud) -> np.ndarray:
    """The emulator's log evidence and its variance, by importance sampling from the reference.

    For many unknowns it is too low, which does no harm as the level of a defensive mixture.
    """

    def log_weights(u: np.ndarray) -> np.ndarray:
        points = _points(annealer, cloud, u)
        return points.loglikelihood.astype(float) - np.logaddexp.reduce(points.log_parts, axis=1)

    is_few = annealer.space.is_few
    fresh = log_weights(cloud.reference.draw(annealer.rng, _NUM_DRAWS if is_few else NUM_PARTICLES))
    if not (is_few and np.isfinite(fresh).any()):
        return np.array([max(np.logaddexp.reduce(fresh), -1e30) - math.log(len(fresh)), math.inf])
    value, error = by_weights(fresh, log_weights(cloud.u))
    return np.array([value, error**2])


def annealed(annealer: Annealer) -> np.ndarray:
    """The same by SMC from the prior, for many unknowns."""
    cloud = annealer.anneal(annealer.at_prior(None), None, None, sweeps=3)
    return np.array([cloud.log_mass, cloud.variance])


def modes(annealer: Annealer, cloud: Cloud, u: np.ndarray) -> np.ndarray:
    """A label for each draw: those that no valley of the emulator's density parts have the same.

    Some draws stand for their neighbours. Two of those are joined if the line between them stays
    high, so a curved ridge is joined link by link. No line stays on a thin one, so there they are
    joined if trajectories along it lead from one to the other.
    """
    sites, unit = u[annealer.rng.choice(len(u), _NUM_SITES)], np.maximum(u.std(axis=0), 1e-30)

    def nearest(u: np.ndarray) -> np.ndarray:
        return scipy.spatial.KDTree(sites / unit).query(u / unit)[1]

    a, b = np.triu_indices(_NUM_SITES, 1)
    shares = np.linspace(0, 1, _NUM_BETWEEN + 2)[:, None, None]
    lines = ((1 - shares) * sites[a] + shares * sites[b]).reshape(-1, u.shape[1])
    heights = (
        _points(annealer, cloud, lines).loglikelihood - np.sum(lines**2, axis=1) / 2
    ).reshape(-1, len(a))
    links = np.zeros((_NUM_SITES, _NUM_SITES), bool)
    links[a, b] = heights.min(axis=0) >= np.minimum(heights[0], heights[-1]) - _VALLEY
    if cloud.is_thin:
        slides = trees.replace(annealer.subchain(cloud, _NUM_BETWEEN), num_steps=np.int32(0))
        rows = np.arange(_NUM_SITES).repeat(2)
        ends = walk(slides, jax.random.key(0), sites[rows].astype(cloud.u.dtype))[0].u
        links[rows, nearest(ends)] = True
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1][nearest(u)]


def _points(annealer: Annealer, cloud: Cloud, u: np.ndarray) -> Point:
    return walk(annealer.subchain(cloud, 0), jax.random.key(0), u.astype(cloud.u.dtype))[0]
