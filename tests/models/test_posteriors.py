"""Whole models against their exact posteriors, and one with none against its own simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from tests.helpers import KEY, chain_z_scores

pytestmark = pytest.mark.slow


def draws_of(problem):
    sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=16)
    return jaxmp.sample(KEY, sampler, num_steps=40_000, num_chains=2, thin=4).draws


def worst_z_score(draws, law):
    u = law.cdf(draws)
    return chain_z_scores(np.stack([u, u**2], -1), [1 / 2, 1 / 3]).max()


def test_a_mean_and_an_unknown_noise_level():
    """σ² is inverse gamma, and μ given σ is N(0, 4σ²)."""
    y = np.array([1.3, 2.9, np.nan, 0.4, 2.2, 3.1, 1.7])
    prior = jaxmp.Prior((stats.invgamma(3, scale=2), stats.norm())).map(
        lambda x: {"variance": x[0], "mean": 2 * jnp.sqrt(x[0]) * x[1]}
    )
    forward, std = lambda q: jnp.full(7, q["mean"]), lambda q: jnp.sqrt(q["variance"])
    draws = draws_of(jaxmp.InverseProblem(forward, prior, y, std, missing="drop"))
    precision, mean = 6.25, np.nansum(y) / 6.25
    scale = 2 + (np.nansum(y**2) - precision * mean**2) / 2
    assert worst_z_score(draws["variance"], stats.invgamma(6, scale=scale)) < 4
    assert worst_z_score(draws["mean"], stats.t(12, mean, np.sqrt(scale / 6 / precision))) < 4
    assert worst_z_score(draws["variance"], stats.invgamma(6.5, scale=scale)) > 8  # with the gap


def test_a_linear_field_with_gaps_and_correlated_noise():
    x = (np.indices((3, 4)).reshape(2, -1).T + 0.5) / [3, 4]
    r = np.linalg.norm(x[:, None] - x, axis=-1)
    cov, noise_cov = (1 + 3**0.5 * r / 0.6) * np.exp(-(3**0.5) * r / 0.6), np.exp(-2 * r)
    y = np.ma.masked_array(1 + np.cos(np.arange(12)), np.arange(12) % 5 == 1)
    prior = jaxmp.fields.matern((3, 4), length_scale=0.6)
    problem = jaxmp.InverseProblem(lambda u: u, prior, y.reshape(3, 4), noise_cov=noise_cov)
    draws, seen = draws_of(problem).reshape(2, -1, 12), ~y.mask

    def posterior(noise_cov):
        gain = cov[:, seen] @ np.linalg.inv((cov + noise_cov)[seen][:, seen])
        return stats.norm(gain @ y.compressed(), np.sqrt(np.diag(cov - gain @ cov[seen])))

    assert worst_z_score(draws, posterior(noise_cov)) < 4
    assert worst_z_score(draws, posterior(np.eye(12))) > 8


def test_a_hierarchical_field_is_calibrated():
    """Among posterior draws, the truth has a uniform rank (Talts et al., arXiv 1804.06788)."""
    field = lambda length, std: jaxmp.fields.matern(8, length_scale=length, std=std)
    white = jaxmp.Gaussian(jnp.zeros(field(1.0, 1.0).white_size), 1.0)
    prior = jaxmp.Prior((stats.loguniform(0.05, 2), stats.gamma(4, scale=0.25), white)).map(
        lambda x: {"length": x[0], "std": x[1], "u": field(*x[:2]).point(x[2])}
    )

    def ranks(key, assumed_noise):
        keys = jax.random.split(key, 4)
        truth, model = prior.sample(keys[0]), lambda q: q["u"]
        data = jaxmp.InverseProblem(model, prior, np.zeros(8), 0.7).simulate(keys[1], truth)
        fn = jaxmp.InverseProblem(model, prior, data, assumed_noise).loglikelihood
        sampler = jaxmp.pcn(fn, prior, rho=0.8)
        features = lambda q: jnp.stack([q["length"], q["std"], q["u"][0], q["u"][3], fn(q)])

        def draw(state, keys):
            state = jax.lax.scan(lambda x, key: (sampler.step(key, x)[0], None), state, keys)[0]
            return state, features(state.position)

        start = sampler.init(None, keys[2])
        draws = jax.lax.scan(draw, start, jax.random.split(keys[3], (5, 300)))[1][1:]
        return (draws < features(truth)).sum(axis=0)

    run, keys = jax.jit(jax.vmap(ranks, (0, None))), jax.random.split(KEY, 400)

    def smallest_p(assumed_noise):
        counts = (np.asarray(run(keys, assumed_noise))[..., None] == np.arange(5)).sum(axis=0)
        return stats.chisquare(counts, axis=1).pvalue.min()

    assert smallest_p(0.7) > 1e-3
    assert smallest_p(0.5) < 1e-6
