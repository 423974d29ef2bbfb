"""The paper's Stokes problem in scikit-fem, on any mesh of the annulus. It does not import JAX.

The flow uses Taylor-Hood elements and the scalar quadratic ones.
"""

import numpy as np
import scipy.sparse as sparse
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot
from skfem.models.poisson import laplace

MIN_RADIUS, MAX_RADIUS, OUTER_RADIUS, CLAMP_WIDTH = 0.5, 1.5, 2.0, 0.1
ANGULAR_VELOCITY, KAPPA = 10.0, 1.0


def radius(q: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The inner wall's radius: one plus the Fourier series, clamped."""
    series = np.polynomial.polynomial.polyval(np.exp(1j * angles), [1, *(q[::2] - 1j * q[1::2])])
    r = np.clip(series.real, MIN_RADIUS - CLAMP_WIDTH, MAX_RADIUS + CLAMP_WIDTH)
    below = np.maximum(MIN_RADIUS + CLAMP_WIDTH - r, 0)
    above = np.maximum(r - MAX_RADIUS + CLAMP_WIDTH, 0)
    return r + (below**2 - above**2) / (4 * CLAMP_WIDTH)


@skfem.LinearForm
def source(v: np.ndarray, w: dict) -> np.ndarray:
    x, y = w["x"]
    return 4 * np.exp(-((x - 1.5) ** 2 + (y - 1) ** 2) / 100) * v


def quadrant_variance(mesh: skfem.MeshTri | skfem.MeshQuad) -> np.ndarray:
    """The four observations, on a mesh whose cells do not cross the axes."""
    triangles = isinstance(mesh, skfem.MeshTri)
    quadratic = skfem.ElementTriP2() if triangles else skfem.ElementQuad2()
    basis = skfem.Basis(mesh, quadratic, intorder=4)
    pressure = basis.with_element(mesh.elem())
    walls = basis.get_dofs().all()
    outer = walls[np.hypot(*basis.doflocs[:, walls]) > (MAX_RADIUS + OUTER_RADIUS) / 2]

    # One Laplacian serves both components of the velocity, and the scalar.
    laplacian = laplace.assemble(basis)
    d_dx = skfem.BilinearForm(lambda u, p, _: u.grad[0] * p).assemble(basis, pressure)
    d_dy = skfem.BilinearForm(lambda u, p, _: u.grad[1] * p).assemble(basis, pressure)
    # The slight compressibility fixes the pressure's constant, and makes pivoting needless.
    penalty = -1e-10 * sparse.eye(pressure.N)
    stokes = sparse.bmat(
        [[laplacian, None, d_dx.T], [None, laplacian, d_dy.T], [d_dx, d_dy, penalty]], "csr"
    )
    n = basis.N
    flow = np.zeros(stokes.shape[0])
    flow[outer] = -ANGULAR_VELOCITY * basis.doflocs[1, outer]
    flow[n + outer] = ANGULAR_VELOCITY * basis.doflocs[0, outer]
    flow = skfem.solve(*skfem.condense(stokes, x=flow, D=np.r_[walls, n + walls]), solver=_solve)

    velocity = np.stack([basis.interpolate(flow[:n]), basis.interpolate(flow[n : 2 * n])])
    advection = skfem.BilinearForm(lambda u, v, _: dot(velocity, u.grad) * v).assemble(basis)
    system = skfem.condense(KAPPA * laplacian + advection, source.assemble(basis), D=outer)
    scalar = np.asarray(basis.interpolate(skfem.solve(*system, solver=_solve)))

    weights = basis.dx / basis.dx.sum()
    variance = np.sum(weights * (scalar - np.sum(weights * scalar)) ** 2, axis=1)
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    return np.bincount((np.arctan2(y, x) // (np.pi / 2)).astype(int) % 4, variance, minlength=4)


def _solve(matrix: sparse.spmatrix, rhs: np.ndarray) -> np.ndarray:
    """SuperLU, told that the pattern is symmetric, which cuts its fill and its time."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(rhs)
