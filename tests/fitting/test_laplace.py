import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.testing import check_invariance
from tests.helpers import KEY, normal, skewed, skewed_draws

RNG = np.random.default_rng(0)
ROOT, MATRIX, MEAN = (
    np.tril(RNG.normal(size=(30, 30))) / 8 + np.eye(30),
    RNG.normal(size=(4, 30)),
    RNG.normal(size=30),
)


@pytest.mark.parametrize("form", ["cov", "sqrt_cov"])
def test_is_exact_for_a_linear_problem(form):
    cov, data = ROOT @ ROOT.T, np.arange(4.0)
    with jax.enable_x64():
        prior = jaxmp.Gaussian(MEAN, **{form: cov if form == "cov" else lambda z: ROOT @ z})
        problem = jaxmp.InverseProblem(lambda q: MATRIX @ q, prior, data, 0.05)
        fit = jaxmp.laplace(problem.loglikelihood, prior, rank=6)
        root = np.asarray(jax.vmap(fit.color)(jnp.eye(30)))
        sampler = jaxmp.pcn(problem.loglikelihood, prior, rho=0, reference=fit)
        rate = jax.jit(sampler.step)(KEY, sampler.init(fit.mean))[1].acceptance_rate
        points = fit.sample(KEY, 5)
        gaps = np.asarray(
            jax.jit(jax.vmap(lambda q: fit.logdensity(q) - problem.logdensity(q)))(points)
        )
    gain = cov @ MATRIX.T @ np.linalg.inv(MATRIX @ cov @ MATRIX.T + 0.0025 * np.eye(4))
    np.testing.assert_allclose(fit.mean, MEAN + gain @ (data - MATRIX @ MEAN), atol=1e-8)
    np.testing.assert_allclose(root.T @ root, cov - gain @ MATRIX @ cov, atol=1e-8)
    assert float(rate) == pytest.approx(1, abs=1e-6) and np.ptp(gaps) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_own_prior", [True, False])
def test_a_rank_too_low_leaves_the_target_exact(is_own_prior):
    prior = jaxmp.Gaussian(jnp.array([0.5, 0.0, 1.0]), 1.5)
    fit = jaxmp.laplace(lambda q: skewed(q) - prior.logdensity(q), prior, rank=1)
    prior = prior if is_own_prior else jaxmp.Gaussian(jnp.zeros(3), 2.0)
    likelihood = lambda q: skewed(q) - prior.logdensity(q)
    check_invariance(
        KEY, jaxmp.mpcn(likelihood, prior, num_proposals=3, reference=fit), skewed_draws()
    )


@pytest.mark.slow
def test_needs_no_square_matrix():
    prior = jaxmp.Gaussian({"field": jnp.zeros(200_000)}, 1.0)  # a matrix would take 160 GB
    fit = jaxmp.laplace(lambda q: normal(3 * (q["field"][:2] - 1)), prior, rank=2)
    np.testing.assert_allclose(fit.eigenvalues, 9, rtol=1e-3)
    np.testing.assert_allclose(fit.mean["field"][:3], [0.9, 0.9, 0], atol=1e-3)


@pytest.mark.parametrize(
    "fn, options, message",
    [
        (lambda q: normal(q[0] ** 2 - 4), {"num_starts": 1}, "saddle"),
        (lambda q: jnp.log(q[0] - 1), {"position": [0, 0]}, "not finite"),
        (
            lambda q: normal(30 * (jnp.sinh(q) - jnp.array([3, 40]))),
            {"max_steps": 1},
            "short of it",
        ),
    ],
)
def test_failures_are_reported(fn, options, message):
    with pytest.raises(RuntimeError, match=message):
        jaxmp.laplace(fn, jaxmp.Gaussian(jnp.zeros(2), 1.0), **options)


def two_wells(q):
    """The search from the prior's centre falls into a well 40 below the other."""
    return jnp.logaddexp(-0.5 * ((q - 0.2) / 0.05) ** 2 - 40, -0.5 * ((q + 1.5) / 0.05) ** 2)


def test_the_best_of_several_starts_is_kept_and_a_given_start_is_warned_of():
    prior = jaxmp.Gaussian(0.0, 1.0)
    assert jaxmp.laplace(two_wells, prior).mean == pytest.approx(-1.5, abs=0.01)
    with pytest.warns(jaxmp.SamplingWarning, match="better mode, 38.9 higher"):
        assert jaxmp.laplace(two_wells, prior, position=0.0).mean == pytest.approx(0.2, abs=0.01)


def test_a_model_with_only_a_custom_vjp():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (double(x), None), lambda _, c: (2 * c,))
    prior = jaxmp.Gaussian(jnp.zeros(2), 1.0)
    fit = jaxmp.laplace(lambda q: -0.5 * jnp.sum((double(q) - 1) ** 2), prior, num_starts=1)
    np.testing.assert_allclose(fit.mean, 0.4, atol=1e-3)
    np.testing.assert_allclose(fit.eigenvalues, 4, rtol=1e-2)


@pytest.mark.slow
def test_many_data_sets_under_vmap():
    prior = jaxmp.Gaussian(jnp.zeros(2), 1.0)
    fit = lambda y: jaxmp.laplace(
        jaxmp.InverseProblem(lambda q: q, prior, y, 0.5).loglikelihood, prior
    )
    data = jnp.array([[1.0, 2.0], [-3.0, 0.5], [jnp.nan, 0.0]])
    fits = jax.vmap(fit)(data)
    np.testing.assert_allclose(fits.mean[:2], 0.8 * data[:2], atol=1e-3)
    assert np.isnan(fits.mean[2]).all()
