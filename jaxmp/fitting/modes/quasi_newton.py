"""Many climbs at once by L-BFGS (Nocedal 1980), each at its own point of its own line search.

A step costs one gradient for each climb. The first guess of the inverse Hessian is diagonal
(Gilbert and Lemaréchal 1989), since the data narrow some coordinates far more than others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmp.support import lbfgs

Landscape = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # heights and slopes of rows

MEMORY = 10  # pairs: the usual choice
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 1.0  # in prior sds, so that a climb keeps to its basin
_BEYOND = 4.0  # prior sds, past which a stride grows with the distance: a flat prior has no end
_WILD = 1e3  # a slope that falls by this factor in one step is no parabola's
_LEVEL = 1e-3  # in log density: a gain that is not worth a step


class QuasiNewton(NamedTuple):
    """Every field has a row for each climb."""

    position: np.ndarray
    height: np.ndarray
    slope: np.ndarray
    moves: np.ndarray  # the last changes of position, newest first; zero where there is none
    bends: np.ndarray  # and the falls of the slope
    variances: np.ndarray
    stride: np.ndarray  # the largest change of a coordinate in the last step
    factor: np.ndarray  # of the line search

    @classmethod
    def start(cls, position: np.ndarray, height: np.ndarray, slope: np.ndarray) -> "QuasiNewton":
        (count, size), ones = position.shape, np.ones(len(position))
        none = np.zeros((count, MEMORY, size))
        stride = _FIRST_STRIDE * ones
        return cls(position, height, slope, none, none, np.ones_like(position), stride, ones)

    @property
    def cost(self) -> int:
        """The evaluations of one climb's step."""
        return 1

    @property
    def leg(self) -> int:
        """The steps between two looks for valleys: enough to renew the memory twice."""
        return 2 * MEMORY

    @property
    def is_level(self) -> np.ndarray:
        """Whether even a parabola as flat as the prior would rise no further."""
        return np.sum(np.minimum(np.abs(self.slope), 1) ** 2, axis=1) < 2 * _LEVEL

    @property
    def width(self) -> np.ndarray:
        """About the narrowest standard deviation of the ground underfoot."""
        with np.errstate(all="ignore"):
            squares = _dot(self.moves, self.bends) / _dot(self.bends, self.bends)
        return np.sqrt(np.where(squares > 0, squares, 1).min(axis=1))

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator, landscape: Landscape) -> "QuasiNewton":
        """Try one point: go there if it is higher, and else shorten the step."""
        way = self._direction()
        units = np.maximum(np.abs(self.position) / _BEYOND, 1)
        longest = _LONGEST_STRIDE / np.abs(way / units).max(axis=1)
        factor = np.minimum(self.factor, longest)
        move = factor[:, None] * way
        height, slope = landscape(self.position + move)
        bend, promised = self.slope - slope, _dot(move, self.slope)
        is_taken = (height > self.height) & np.isfinite(slope).all(axis=1)

        curvature = _dot(move, bend)
        is_tame = np.abs(self.slope).max(axis=1) < _WILD * np.maximum(np.abs(slope).max(axis=1), 1)
        is_tame |= height - self.height > 0.25 * promised  # a parabola gives half of it
        variances = _rescaled(self.variances, move, bend)
        is_learnt = is_tame & (curvature > 0) & (np.isfinite(variances) & (variances > 0)).all(1)
        memory = [
            _where(is_learnt, np.hstack([new[:, None], old[:, :-1]]), old * is_tame[:, None, None])
            for new, old in ((move, self.moves), (bend, self.bends))
        ]
        variances = _where(is_learnt, variances, _where(is_tame, self.variances, 1))
        is_steep = curvature < 0.5 * promised  # over half of the slope is left
        onward = np.where(is_learnt, np.where(is_steep, 2 * np.maximum(factor, 0.5), 1), 2)
        onward = np.where(is_learnt | ~memory[0].any(axis=(1, 2)), onward, 2 * factor)
        stride = np.abs(move).max(axis=1)
        taken = self.position + move, height, slope, *memory, variances, stride, onward

        top = 0.5 * promised / (promised - (height - self.height))  # of the parabola on the line
        refused = self._replace(factor=factor * np.clip(np.nan_to_num(top), 0.1, 0.5))
        return QuasiNewton(*(_where(is_taken, *pair) for pair in zip(taken, refused, strict=True)))

    def _direction(self) -> np.ndarray:
        """With no memory only the slope's signs count: it may be 1e187."""
        way = lbfgs.direction(self.slope, self.moves, self.bends, self.variances)
        has_memory = np.any(_dot(self.moves, self.bends) > 0, axis=1)
        is_sound = has_memory & np.isfinite(way).all(axis=1) & (_dot(way, self.slope) > 0)
        return _where(is_sound, way, self.stride[:, None] * np.sign(self.slope))


def _rescaled(variances: np.ndarray, move: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """The inverse of the diagonal of the BFGS update, from a diagonal scaled to fit the pair."""
    a, b, c = (
        _dot(*x)[:, None]
        for x in ((bend, bend * variances), (bend, move), (move, move / variances))
    )
    return b / (a / variances * np.maximum(1 - move**2 / variances / c, 0) + bend**2)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _where(rows: np.ndarray, a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    return np.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b)
