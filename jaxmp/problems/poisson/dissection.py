"""Where each number of the skeleton's Cholesky factor comes from: index tables, made once."""

import functools
from typing import NamedTuple

import numpy as np

from jaxmp.problems.poisson import mesh
from jaxmp.problems.poisson.mesh import GROUND

_NOWHERE = GROUND + 1  # pads a short list of nodes


class Level(NamedTuple):
    """The boxes of one size. A box's columns are its cut, its rim, and the ground.

    An index of 0 into earlier levels' results stands for the number 0.
    """

    feature: np.ndarray  # (box, cut, column): a conductance is this feature of θ ...
    weight: np.ndarray  # ... times this
    earlier: np.ndarray  # (box, row): the eliminated nodes that touch the cut
    entries: np.ndarray  # (box, row, column): their entries of the factor
    rim: np.ndarray  # (box, rim), counted from the first node of the next level


@functools.cache
def plan() -> tuple[np.ndarray, list[Level]]:
    """The matrix from θ to its features, and the levels from the smallest boxes up."""
    features, feature, weight = _conductances()
    stored = np.zeros((_NOWHERE + 1, _NOWHERE + 1), int)  # where each entry of the factor is kept
    levels, count, first = [], 1, 0
    for boxes in mesh.skeleton().levels:
        cuts, rims = np.array([box.cut for box in boxes]), _padded([box.rim for box in boxes])
        outer = np.hstack([rims, np.full((len(boxes), 1), GROUND)])
        columns = np.hstack([cuts, outer])[:, None]
        earlier = _padded([np.flatnonzero(stored[:, box.cut].any(axis=1)) for box in boxes])
        first += cuts.size
        levels.append(
            Level(
                feature[cuts[..., None], columns],
                weight[cuts[..., None], columns],
                np.where(earlier == _NOWHERE, 0, earlier + 1),
                stored[earlier[..., None], columns],
                np.where(rims == _NOWHERE, 0, rims - first + 1),
            )
        )
        places = np.arange(count, count := count + cuts.size * outer.shape[1])
        stored[cuts[..., None], outer[:, None]] = places.reshape(*cuts.shape, -1)
        stored[:, _NOWHERE] = 0
    return features, levels


def _padded(lists: list) -> np.ndarray:
    length = max(map(len, lists))
    return np.array([[*each, *[_NOWHERE] * (length - len(each))] for each in lists], int)


def _conductances() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minus the matrix off its diagonal, as multiples of a few sums of θ."""
    skeleton, size = mesh.skeleton(), _NOWHERE + 1
    a, b = np.broadcast_arrays(skeleton.rims[:, :, None], skeleton.rims[:, None])
    is_used = (a != b) & (a != GROUND)
    pairs, pair = np.unique((a * size + b)[is_used], return_inverse=True)
    cell, i, j = np.nonzero(is_used)
    rows = np.zeros((len(pairs), mesh.NUM_CELLS))
    np.add.at(rows, (pair, cell), -skeleton.stiffness[i, j])
    largest = rows.max(axis=1)
    rows /= largest[:, None]
    _, examples, which = np.unique(rows.round(9) @ np.cos(np.arange(mesh.NUM_CELLS)), True, True)
    feature, weight = np.zeros(size * size, int), np.zeros(size * size)
    feature[pairs], weight[pairs] = which, largest
    return rows[examples], feature.reshape(size, size), weight.reshape(size, size)
