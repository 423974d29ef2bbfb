"""The Poisson solver against a plain banded solve, and its data against a coarser solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from experiments.helpers import poisson_data
from experiments.helpers.poisson_banded import banded_solver

pytestmark = pytest.mark.usefixtures("quick_compiling")
BANDED = banded_solver()
RNG = np.random.default_rng(0)
POSITIONS = np.vstack([RNG.normal(4, 2, (6, 64)), RNG.normal(0, 4, (5, 64))]).astype(np.float32)
EXACT = np.array([BANDED(np.exp(q)) for q in POSITIONS.astype(float)])


@pytest.mark.slow
def test_float32_keeps_its_accuracy_at_any_contrast():
    found = jax.jit(jax.vmap(jaxmp.problems.poisson().forward))(POSITIONS)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, EXACT, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x64, tolerance", [(True, 1e-7), (False, 2e-4)])
def test_the_adjoint_gives_the_gradient(x64, tolerance):
    with jax.enable_x64(x64):
        problem = jaxmp.problems.poisson()
        data, q = np.asarray(problem.data, float), POSITIONS[:2].astype(float) - 3
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(problem.loglikelihood)))(q)
    exact = lambda q: -0.5 * np.sum((BANDED(np.exp(q)) - data) ** 2) / 0.05**2
    differences = [(exact(q[1] + h) - exact(q[1] - h)) / 2e-4 for h in 1e-4 * np.eye(64)]
    np.testing.assert_allclose(values, list(map(exact, q)), rtol=1e-11 if x64 else 1e-5)
    np.testing.assert_allclose(slopes[1], differences, atol=tolerance * np.abs(differences).max())


@pytest.mark.slow
def test_batches_nest_and_share_a_factor():
    """The inner batch has one θ and several right-hand sides."""
    forward, q, units = jaxmp.problems.poisson().forward, POSITIONS[:2], np.eye(64)[[9, 27, 63]]
    along = lambda q: jax.vmap(lambda v: jax.jvp(forward, (q,), (v,))[1])(np.float32(units))
    found, exact = jax.jit(jax.vmap(along))(q), lambda q: BANDED(np.exp(q))
    slopes = [[(exact(x + h) - exact(x - h)) / 2e-4 for h in 1e-4 * units] for x in q]
    np.testing.assert_allclose(found, slopes, atol=1e-4 * np.abs(slopes).max())


@pytest.mark.slow
def test_the_data_and_the_fields():
    problem = jaxmp.problems.poisson()
    theta = poisson_data.true_coefficient()
    np.testing.assert_allclose(problem.data, poisson_data.sensor_values(theta, 3, 8), atol=1e-4)
    np.testing.assert_allclose(jnp.exp(problem.true_position()), theta.ravel(), rtol=1e-6)
    assert problem.log_coefficient(np.arange(64))[3, 5] == 3 + 8 * 5
    u = np.asarray(problem.solution(POSITIONS[0]))
    hats = np.maximum(1 - abs(np.arange(1, 14)[:, None] * 32 / 14 - np.arange(33)), 0)
    np.testing.assert_allclose((hats @ u @ hats.T).ravel(), EXACT[0], rtol=1e-5)


@pytest.mark.parametrize(
    "options, message",
    [({"prior_std": [1, 2]}, "one number, or 64"), ({"data": np.ones((13, 13))}, "reshape data")],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmp.problems.poisson(**options)
