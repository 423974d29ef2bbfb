"""The paper's toy problem: a skew-symmetric matrix from part of one linear solve."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.measures.gaussian import Gaussian
from jaxmp.models.inverse import InverseProblem
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.trees import Scalar


@convertible
def skew_matrix(
    *,
    forcing: Any = (0.0, 0.0, 5.0, 2.0),
    directions: Any = None,
    data: Any = (4.601, 18.021),
    kappa: float = 0.1,
    noise_std: Any = 2**0.5,
    prior_variance: float = 5.0,
    prior_decay: float = 1.5,
) -> InverseProblem:
    """Infer a skew-symmetric A from projections of the x that solves (A + κI) x = g.

    The position fills the upper triangle of A by rows. The defaults are those of section 5.2.1
    of Glatt-Holtz et al.

    Args:
        forcing: g. Its length is the size of the matrix.
        directions: one row for each datum; by default the first coordinate axes.
        prior_variance, prior_decay: entry i = 1, 2, … has variance `prior_variance` · i^−decay.

    Examples:
        >>> jaxmp.problems.skew_matrix(forcing=[1.0, 0.0, 2.0], data=[0.5]).prior.mean.shape
        (3,)
    """
    checks.finite("forcing", forcing)
    checks.finite("directions", directions)
    checks.finite("prior_decay", prior_decay)
    checks.positive("kappa", kappa)
    checks.positive("prior_variance", prior_variance)
    forcing = trees.as_arrays("forcing", forcing)
    n, count = forcing.size, np.size(data)
    if forcing.ndim != 1 or n < 2:
        raise ValueError(
            f"forcing must be a vector of length 2 or more, got shape {forcing.shape}."
        )
    if directions is None:
        directions = np.eye(n)[:count]
    directions = trees.as_arrays("directions", directions)
    if directions.shape != (count, n):
        raise ValueError(
            f"directions must have shape {(count, n)}, a row as long as forcing for each "
            f"datum, got {directions.shape}."
        )
    std = jnp.sqrt(prior_variance * jnp.arange(1.0, n * (n - 1) // 2 + 1) ** -prior_decay)
    forward = _Forward(forcing, directions, checks.scalar("kappa", kappa))
    return InverseProblem(forward, Gaussian(0.0, std), data, noise_std)


class _Forward(eqx.Module):
    forcing: Float[Array, " n"]
    directions: Float[Array, "k n"]
    kappa: Scalar

    def __call__(self, q: Float[Array, " m"]) -> Float[Array, " k"]:
        q, n = jnp.asarray(q), self.forcing.size
        if q.shape != (n * (n - 1) // 2,):
            raise ValueError(f"q must have shape ({n * (n - 1) // 2},), got {q.shape}.")
        if n == 4:
            x, determinant = _adjugate_times(q, self.kappa, self.forcing)

            def project(rows: Array) -> Array:
                return sum(x[i] * rows[..., i] for i in range(n)) / determinant

            if 0 < len(self.directions) <= 8:  # one by one, or a CPU does not vectorise batches
                return jnp.stack([project(row) for row in self.directions])
            return project(self.directions)
        upper = jnp.zeros((n, n), q.dtype).at[np.triu_indices(n, 1)].set(q)
        x = jnp.linalg.solve(upper - upper.T + self.kappa * jnp.eye(n), self.forcing)
        return jnp.matmul(self.directions, x, precision="highest")


@jax.jit
def _adjugate_times(entries: Array, kappa: Scalar, forcing: Array) -> tuple[list[Array], Scalar]:
    """adj(A + κI) g and det(A + κI) in four dimensions, on scalars so that a cloud fuses.

    With Pfaffian P and dual B, A B = −P I and A² + B² = −‖q‖² I. So the adjugate is
    κ³ I − κ² A − κ B² − P B. No pivot can be small, however small κ is.
    """

    def times(entries: list[Array], x: list[Array]) -> list[Array]:
        a, b, c, d, e, f = entries
        return [
            a * x[1] + b * x[2] + c * x[3],
            d * x[2] + e * x[3] - a * x[0],
            f * x[3] - b * x[0] - d * x[1],
            -c * x[0] - e * x[1] - f * x[2],
        ]

    q, g = list(entries), list(forcing)
    dual = [q[5], -q[4], q[3], q[2], -q[1], q[0]]
    pfaffian = q[0] * q[5] - q[1] * q[4] + q[2] * q[3]
    ag, bg = times(q, g), times(dual, g)
    bbg = times(dual, bg)
    x = [kappa * (kappa * (kappa * g[i] - ag[i]) - bbg[i]) - pfaffian * bg[i] for i in range(4)]
    return x, kappa**4 + kappa**2 * sum(entry**2 for entry in q) + pfaffian**2
