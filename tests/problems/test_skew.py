import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp


def solve(q, forcing, kappa):
    upper = np.zeros((len(forcing),) * 2)
    upper[np.triu_indices(len(forcing), 1)] = q
    return np.linalg.solve(upper - upper.T + kappa * np.eye(len(forcing)), forcing)


@pytest.mark.parametrize(
    "size, kappa, num_data", [(2, 0.1, 3), (4, 0.1, 3), (4, 1e-6, 3), (4, 0.1, 9), (7, 0.1, 3)]
)
def test_forward_and_gradient_match_numpy(size, kappa, num_data):
    rng = np.random.default_rng(size)
    forcing, directions = rng.normal(size=size), rng.normal(size=(num_data, size))
    problem = jaxmp.problems.skew_matrix(
        forcing=forcing, directions=directions, data=np.zeros(num_data), kappa=kappa
    )
    q = rng.normal(size=size * (size - 1) // 2)
    exact = lambda q: directions @ solve(q, forcing, kappa)
    slopes = np.transpose([(exact(q + h) - exact(q - h)) / 2e-6 for h in 1e-6 * np.eye(q.size)])
    np.testing.assert_allclose(jax.jit(lambda q: problem.forward(q))(q), exact(q), rtol=2e-4)
    jacobian = jax.jit(jax.jacrev(lambda q: problem.forward(q)))(q)
    np.testing.assert_allclose(jacobian, slopes, atol=2e-4 * np.abs(slopes).max())


def test_defaults_are_the_papers():
    problem, q = jaxmp.problems.skew_matrix(), np.linspace(-1, 2, 6)
    misfit = np.array([4.601, 18.021]) - solve(q, [0, 0, 5, 2], 0.1)[:2]
    assert problem.loglikelihood(jnp.asarray(q)) == pytest.approx(-misfit @ misfit / 4, rel=1e-5)
    np.testing.assert_allclose(problem.prior.std**2, 5 * np.arange(1, 7) ** -1.5, rtol=1e-6)
