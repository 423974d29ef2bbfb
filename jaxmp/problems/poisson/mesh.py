"""Bilinear elements on 32 × 32 squares, reduced to the edges of the 8 × 8 coefficient cells.

The coefficient is constant in a cell, so the cell's nine inner nodes are eliminated once for all
θ. That leaves a skeleton of 385 unknowns. Everything here is NumPy, and is computed once.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

SIDE, CELL, SOURCE = 32, 4, 10.0  # squares along the domain and along a cell; the right-hand side
NUM_CELLS, NUM_NODES = 64, 385
GROUND = NUM_NODES  # the one number of all the nodes on the boundary, where u = 0
_BOXES = ((8, 4), (8, 8), (16, 8), (16, 16), (32, 16), (32, 32))  # each joins two of the last


class Box(NamedTuple):
    """A box of nested dissection: the line that halves it, and the free nodes round it."""

    cut: list[int]
    rim: list[int]


class Skeleton(NamedTuple):
    """Cell c adds θ[c] · `stiffness` on `rims[c]`. Nodes are numbered as they are eliminated."""

    levels: list[list[Box]]
    rims: np.ndarray  # (cell, 16)
    stiffness: np.ndarray  # (16, 16)
    load: np.ndarray  # (node,)
    extension: np.ndarray  # (5, 5, 16): u on a cell's nodes, from u on its rim
    bubble: np.ndarray  # (5, 5): and what the source adds to that, for θ = 1


@functools.cache
def skeleton() -> Skeleton:
    number, count = np.full((SIDE + 1, SIDE + 1), GROUND), 0
    cuts: list[list[np.ndarray]] = []
    for width, height in _BOXES:
        boxes = _windows(number, width, height)
        cuts.append(
            [x[width // 2, 1:-1] if width > height else x[1:-1, height // 2] for x in boxes]
        )
        for cut in cuts[-1]:
            cut[:] = np.arange(count, count := count + len(cut))
    levels = [
        [
            Box(list(cut), [node for node in box[_is_rim(box.shape)] if node != GROUND])
            for cut, box in zip(each, _windows(number, *size), strict=True)
        ]
        for each, size in zip(cuts, _BOXES, strict=True)
    ]
    rims = np.array([cell[_is_rim(cell.shape)] for cell in _windows(number, CELL, CELL)])
    stiffness, load, extension, bubble = _condensed_cell()
    total = np.bincount(rims.ravel(), np.tile(load, NUM_CELLS))[:GROUND]
    return Skeleton(levels, rims.astype(np.int32), stiffness, total, extension, bubble)


def _windows(nodes: np.ndarray, width: int, height: int) -> list[np.ndarray]:
    """Views of the boxes that tile the square, with x fastest."""
    corners = itertools.product(range(0, SIDE, height), range(0, SIDE, width))
    return [nodes[x : x + width + 1, y : y + height + 1] for y, x in corners]


def _is_rim(shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(np.zeros(np.subtract(shape, 2), bool), 1, constant_values=True)


def _condensed_cell() -> tuple[np.ndarray, ...]:
    n, rim = CELL + 1, _is_rim((CELL + 1, CELL + 1)).ravel()
    slopes, ends = np.diff(np.eye(n), axis=0), np.abs(np.diff(np.eye(n), axis=0))
    line, mass = slopes.T @ slopes, (ends.T @ ends + np.diag(ends.sum(axis=0))) / 6
    matrix = np.kron(line, mass) + np.kron(mass, line)
    load = SOURCE * np.kron(mass.sum(axis=0), mass.sum(axis=0)) / SIDE**2
    inverse = np.linalg.inv(matrix[~rim][:, ~rim])
    extension, bubble = np.eye(n * n)[:, rim], np.zeros(n * n)
    extension[~rim], bubble[~rim] = -inverse @ matrix[~rim][:, rim], inverse @ load[~rim]
    stiffness = extension.T @ matrix @ extension
    return stiffness, load @ extension, extension.reshape(n, n, -1), bubble.reshape(n, n)


def probes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For points shaped (n, 2): each one's cell, its weights on that cell's rim, and its bubble."""
    corner = np.minimum(points * SIDE // CELL, SIDE // CELL - 1)
    within = points * SIDE - CELL * corner
    x, y = np.maximum(1 - np.abs(within.T[..., None] - np.arange(CELL + 1)), 0)
    cells = (corner @ [1, SIDE // CELL]).astype(int)
    weights = np.einsum("ni,nj,ijr->nr", x, y, skeleton().extension)
    return cells, weights, np.einsum("ni,nj,ij->n", x, y, skeleton().bubble)
