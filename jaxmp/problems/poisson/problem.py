"""The benchmark of Aristoff and Bangerth (SIAM Review, 2023)."""

import importlib.resources
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.measures.gaussian import Gaussian
from jaxmp.models.data import one_array
from jaxmp.models.inverse import InverseProblem
from jaxmp.problems.poisson import mesh, solver
from jaxmp.support import checks
from jaxmp.support.conversion import convertible

Position = Float[Array, " 64"]


@convertible
def poisson(
    *, data: Any = None, noise_std: Any = 0.05, prior_mean: Any = 4.0, prior_std: Any = 2.0
) -> "Poisson":
    """Infer the coefficient of −∇·(a∇u) = 10 on the unit square, with u = 0 on its edge.

    The coefficient is θ[i + 8j] on cell (i, j) of an 8 × 8 grid, and the position is ln θ. The
    data are u at (i / 14, j / 14) for i and j from 1 to 13, with j fastest. The model is bilinear
    elements on 32 × 32 squares. The defaults are the benchmark of Aristoff and Bangerth (2023).

    Args:
        data: 169 values. By default, those of `true_position()` on a fine mesh, with no noise.
        prior_mean, prior_std: of each ln θ. The benchmark states its prior as a density in θ,
            exp(−(ln θ)² / 8), which is this one.

    Examples:
        >>> problem = jaxmp.problems.poisson()
        >>> problem.forward(problem.true_position()).shape
        (169,)
    """
    checks.finite("prior_mean", prior_mean)
    checks.positive("prior_std", prior_std)
    if any(np.shape(x) not in ((), (mesh.NUM_CELLS,)) for x in (prior_mean, prior_std)):
        raise ValueError("prior_mean and prior_std must each be one number, or 64.")
    if data is None:
        data = np.array((importlib.resources.files(__package__) / "data.txt").read_text().split())
    prior = Gaussian(jnp.full(mesh.NUM_CELLS, jnp.asarray(prior_mean, float)), prior_std)
    return Poisson(_AtSensors(), prior, one_array(data), noise_std)  # type: ignore[call-arg]


class Poisson(InverseProblem):
    """The problem that `poisson` returns. Entry [i, j] of a field is at the i-th x and j-th y."""

    def true_position(self) -> Position:
        """The ln θ behind the default data: θ is 1, but for one square of 0.1 and one of 10."""
        theta = np.ones((8, 8))
        theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10
        return jnp.asarray(np.log(theta).ravel())

    def log_coefficient(self, q: Any) -> Any:
        """ln θ as a field. `q` may have leading axes, as draws do."""
        return q.reshape(*q.shape[:-1], 8, 8).swapaxes(-1, -2)

    def solution(self, q: Position) -> Float[Array, "33 33"]:
        """u at the nodes of the mesh."""
        return _on_grid(jnp.asarray(q), mesh.SIDE, 0).reshape(mesh.SIDE + 1, mesh.SIDE + 1)


class _AtSensors(eqx.Module):
    def __call__(self, q: Position) -> Float[Array, " 169"]:
        return _on_grid(jnp.asarray(q), 14, 1)


@jax.jit(static_argnums=(1, 2))
def _on_grid(q: Position, parts: int, margin: int) -> Array:
    """u at (i / parts, j / parts), leaving out `margin` lines at each edge."""
    if q.shape != (mesh.NUM_CELLS,):
        raise ValueError(f"q must have shape ({mesh.NUM_CELLS},), got {q.shape}.")
    points = (np.indices([parts + 1 - 2 * margin] * 2).reshape(2, -1).T + margin) / parts
    cells, weights, bubbles = mesh.probes(points)
    theta = jnp.exp(q)
    from_rims = (solver.on_rims(theta)[cells] * weights.astype(theta.dtype)).sum(axis=1)
    return from_rims + bubbles.astype(theta.dtype) / theta[cells]
