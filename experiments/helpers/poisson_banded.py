"""The Poisson benchmark's forward map by SciPy's banded Cholesky: a check, and a baseline.

Whatever does not depend on θ is done once, so a solve is two sparse products and one LAPACK call.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

SIDE, INNER, BANDS = 32, 31, 33


def banded_solver() -> Callable[[np.ndarray], np.ndarray]:
    """The function from θ to u at the 169 sensors."""
    number = np.pad(np.arange(INNER**2).reshape(INNER, INNER), 1, constant_values=-1)
    element = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
    entries = []
    for i, j in itertools.product(range(SIDE), repeat=2):
        nodes = number[i : i + 2, j : j + 2].ravel()
        for (a, b), value in np.ndenumerate(element):
            if nodes[a] >= nodes[b] >= 0:
                entries.append((value, nodes[b] * BANDS + nodes[a] - nodes[b], i // 4 + j // 4 * 8))
    values, rows, columns = zip(*entries, strict=True)
    assemble = sparse.csr_array((values, (rows, columns)), (BANDS * INNER**2, 64))
    hats = np.maximum(1 - abs(np.arange(1, 14)[:, None] * SIDE / 14 - np.arange(1, SIDE)), 0)
    read, load = sparse.csr_array(np.kron(hats, hats)), np.full(INNER**2, 10 / SIDE**2)

    def solve(theta: np.ndarray) -> np.ndarray:
        bands = (assemble @ theta).reshape(-1, BANDS).T  # in LAPACK's own order
        u = linalg.solveh_banded(bands, load, overwrite_ab=True, lower=True, check_finite=False)
        return read @ u

    return solve
