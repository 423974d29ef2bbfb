"""Against sticking. A chain waits at a point for as long as its weight, target over mixture.

A fit by maximum likelihood cares little for a few points of great weight, and fits its own points
better than new ones. So the points are tilted toward high weights, and the tails are widened as
far as points that the last fit had not seen call for.
"""

import numpy as np

from jaxmp.fitting.learning.components import Blend, normalised, resample
from jaxmp.fitting.learning.pool import Pool

_DEGREES = (64, 12, 6, 3, 3, 3)  # at most, at each level of caution
_WIDENINGS = (0, 0.15, 0.3, 0.3, 0.6, 1.0)  # of the scales, times √rank
_TILT, _REACH = 0.7, 4.0  # the power of the weight, and the most that its log counts
_MOST_POINTS = 1500


def widened(blend: Blend, caution: int) -> Blend:
    """The mixture with heavier tails."""
    components = []
    for each in blend.components:
        rank = max(len(each.scales), 1)
        degrees = min(each.degrees, _DEGREES[caution] * max(1, rank // 12))
        scales = each.scales * (1 + _WIDENINGS[caution] / max(rank**0.5, rank / 4))
        components.append(each._replace(scales=scales, degrees=degrees))
    return blend._replace(components=components)


def caution(rng: np.random.Generator, blend: Blend, unseen: Pool) -> int:
    """The level at which a chain would wait least, on average over these points."""
    points = unseen.points.take(resample(rng, unseen.weights, _MOST_POINTS))
    waits = [
        normalised(points.values - widened(blend, level).assign(points.y)[0])[0]
        for level in range(len(_DEGREES))
    ]
    return int(np.argmin(waits))


def tilts(blend: Blend, pool: Pool) -> np.ndarray:
    """A factor on each point's weight in the fit, so that the fit lowers the χ² divergence."""
    logs = pool.points.values - blend.assign(pool.points.y)[0]
    return np.exp(_TILT * np.clip(logs - pool.weights @ logs / pool.count, 0, _REACH))
