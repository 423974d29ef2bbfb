"""Points that lie far apart, by farthest-first traversal (Gonzalez 1985)."""

import numpy as np


def furthest(x: np.ndarray, count: int, known: np.ndarray | None = None) -> list[int]:
    """Rows of x, each the furthest from the known points and from those before it.

    With none known, it begins with the first row.
    """
    squares, chosen = np.full(len(x), np.inf) if known is None else gaps(x, known), []
    for _ in range(count):
        chosen.append(int(squares.argmax()))
        squares = np.minimum(squares, np.sum((x - x[chosen[-1]]) ** 2, axis=1))
    return chosen


def gaps(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The squared distance from each row to the nearest known point."""
    return np.sum(x**2, axis=1) + np.min(np.sum(known**2, axis=1) - 2 * x @ known.T, axis=1)
