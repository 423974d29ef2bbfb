"""Where each number of the skeleton's Cholesky factor comes from: index tables, made once.

Eliminating a box's cut leaves *fill*: new conductances between the nodes of its rim, and from
them to the ground. It also leaves a *load* on each. The box that holds it takes both over.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmp.problems.poisson import mesh
from jaxmp.problems.poisson.mesh import GROUND, Box

_NOWHERE = GROUND + 1  # pads a short rim


class Level(NamedTuple):
    """The boxes of one size. A box's columns are its cut, its rim, and the ground.

    The first axis of an index into the level before is for a box's two halves; −1 means none.
    """

    cut: np.ndarray  # (cut, box)
    rim: np.ndarray  # (rim, box)
    feature: np.ndarray  # (cut, column, box): a conductance of K is this feature of θ ...
    weight: np.ndarray  # ... times this
    fill_on_cut: np.ndarray  # (2, cut, column, box)
    fill_on_rim: np.ndarray  # (2, pair)
    pairs: np.ndarray  # (2, pair): the ends of this level's fill, as places in (rim + 1, cut, box)
    load_on_cut: np.ndarray  # (2, cut, box)
    load_on_rim: np.ndarray  # (2, rim, box)


@functools.cache
def plan() -> tuple[np.ndarray, list[Level]]:
    """The matrix from θ to its features, and the levels from the smallest boxes up."""
    features, feature, weight = _conductances()
    *lower, (top,) = mesh.skeleton().levels
    halves = [Box(top.cut[:16], top.cut[16:])], [Box(top.cut[16:], [])]  # as the cost is cubic
    levels, before = [], _Places([], np.empty((0, 1), int), np.empty((3, 0), int))
    for boxes in (*lower, *halves):
        cut, rim, each = (
            _padded([x.cut for x in boxes]),
            _padded([x.rim for x in boxes]),
            len(boxes),
        )
        outer = np.vstack([rim, np.full(each, GROUND)])
        columns = np.vstack([cut, outer])
        is_node = (outer != _NOWHERE).T
        box, i, j = np.nonzero(np.triu(is_node[:, :, None] & is_node[:, None], 1))
        parts = before.halves_of(boxes)
        levels.append(
            Level(
                cut,
                np.minimum(rim, GROUND),
                feature[cut[:, None], columns],
                weight[cut[:, None], columns],
                before.fill(parts[:, None, None], cut[:, None], columns),
                before.fill(parts[:, box], outer[i, box], outer[j, box]),
                np.stack([i, j]) * cut.size + box,
                before.load(parts[:, None], cut),
                before.load(parts[:, None], rim),
            )
        )
        before = _Places(boxes, outer, np.stack([box, i, j]))
    return features, levels


class _Places:
    """Where one level keeps its fill and its loads. A box or a node numbered −1 has none."""

    def __init__(self, boxes: list[Box], outer: np.ndarray, pairs: np.ndarray) -> None:
        self.boxes, (size, each), (box, i, j) = boxes, outer.shape, pairs
        self.row = np.full((each + 1, _NOWHERE + 1), -1)
        self.row[np.arange(each), outer] = np.arange(size)[:, None]
        self.row[:, _NOWHERE] = -1
        self.pair = np.full((each + 1, size + 1, size + 1), -1)
        self.pair[box, i, j] = self.pair[box, j, i] = np.arange(len(box))

    def halves_of(self, boxes: list[Box]) -> np.ndarray:
        found = [[i for i, x in enumerate(self.boxes) if box.cut[0] in x.rim] for box in boxes]
        return np.array([[*each, -1, -1][:2] for each in found]).T

    def fill(self, box: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.pair[box, self.row[box, a], self.row[box, b]]

    def load(self, box: np.ndarray, node: np.ndarray) -> np.ndarray:
        row = self.row[box, node]
        return np.where(row < 0, -1, row * len(self.boxes) + box)


def _padded(lists: list) -> np.ndarray:
    length = max(map(len, lists))
    return np.array([[*each, *[_NOWHERE] * (length - len(each))] for each in lists], int).T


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
