"""Make the data of `problems.poisson`: `python -m experiments.helpers.poisson_data [FILE]`.

They are the solution for the true coefficient by bicubic elements on 256 × 256 squares. All 64
coefficient cells have one matrix up to a factor, so their insides are eliminated by one solve.
"""

import itertools
import pathlib
import sys

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse import linalg

DATA = pathlib.Path(__file__).parents[2] / "jaxmp" / "problems" / "poisson" / "data.txt"


def lagrange(degree: int) -> list[Polynomial]:
    nodes = np.linspace(0, 1, degree + 1)
    products = [Polynomial.fromroots(np.delete(nodes, i)) for i in range(degree + 1)]
    return [p / p(x) for p, x in zip(products, nodes, strict=True)]


def along_a_cell(functions: list[Polynomial], squares: int) -> sparse.csr_array:
    """The integrals of all products of these shape functions, over a row of unit elements."""
    degree = len(functions) - 1
    local = [[(p * q).integ()(1) for p in functions] for q in functions]
    matrix = np.zeros((squares * degree + 1,) * 2)
    for first in range(0, squares * degree, degree):
        matrix[first : first + degree + 1, first : first + degree + 1] += local
    return sparse.csr_array(matrix)


def sensor_values(theta: np.ndarray, degree: int = 3, squares: int = 32) -> np.ndarray:
    """u at the 169 sensors, for theta[i, j] on cell (i, j) and `squares` elements along a cell."""
    basis, n = lagrange(degree), squares * degree
    mass, line = along_a_cell(basis, squares), along_a_cell([p.deriv() for p in basis], squares)
    matrix = sparse.csr_array(sparse.kron(line, mass) + sparse.kron(mass, line))
    load = 10 * np.kron(mass.sum(axis=0), mass.sum(axis=0)) / (8 * squares) ** 2
    is_inner = np.pad(np.ones((n - 1, n - 1), bool), 1).ravel()
    inner, rim = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
    inside, coupling = linalg.splu(matrix[inner][:, inner].tocsc()), matrix[inner][:, rim]
    extension, bubble = -inside.solve(coupling.toarray()), inside.solve(load[inner])
    condensed = matrix[rim][:, rim].toarray() + coupling.T @ extension

    nodes = np.arange((8 * n + 1) ** 2).reshape(8 * n + 1, -1)
    corners = itertools.product(range(0, 8 * n, n), repeat=2)
    cells = np.array([nodes[i : i + n + 1, j : j + n + 1].ravel() for i, j in corners])
    rims = cells[:, rim]
    free = np.intersect1d(rims, nodes[1:-1, 1:-1])
    gather = sparse.eye_array(nodes.size, format="csr")[rims.ravel()][:, free]
    whole = gather.T @ sparse.kron(sparse.diags_array(theta.ravel()), condensed, "csr") @ gather
    u = np.zeros(nodes.size)
    right = gather.T @ np.tile(load[rim] + load[inner] @ extension, 64)
    u[free] = linalg.spsolve(whole.tocsc(), right, permc_spec="MMD_AT_PLUS_A")
    u[cells[:, inner]] = u[rims] @ extension.T + bubble / theta.reshape(64, 1)

    reading = np.zeros((13, len(nodes)))
    for i in range(13):
        element, within = divmod(8 * squares * (i + 1), 14)
        reading[i, element * degree : (element + 1) * degree + 1] = [p(within / 14) for p in basis]
    return (reading @ u.reshape(nodes.shape) @ reading.T).ravel()


def true_coefficient() -> np.ndarray:
    theta = np.ones((8, 8))
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10
    return theta


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else DATA
    np.savetxt(path, sensor_values(true_coefficient()).reshape(13, 13), "%.11f")
