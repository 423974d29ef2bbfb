"""Exactness at the edges: bounded proposals, repeated jumps, badly scaled roots, rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from jaxmp.testing import check_invariance
from tests.helpers import KEY, chain_z_scores, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")

DRAWS = np.random.default_rng(0).normal(size=(100_000, 2)).astype(np.float32)


class Box:
    def sample(self, key):
        return jax.random.uniform(key, (2,), minval=-1.0)

    def logdensity(self, x):
        return jax.scipy.stats.uniform.logpdf(x, -1.0, 2.0).sum()


@pytest.mark.parametrize("rule", [jaxmp.Barker(), jaxmp.ForcedMove(), jaxmp.Metropolis()], ids=str)
def test_a_bounded_proposal_leaves_alone_a_point_outside_it(rule):
    sampler = jaxmp.independence(normal, Box(), num_proposals=8, selection=rule)
    assert check_invariance(KEY, sampler, DRAWS) < 5


@pytest.mark.slow
def test_a_bounded_proposal_in_a_mixture():
    inside = jaxmp.independence(normal, Box(), num_proposals=8)
    sampler = jaxmp.mixture(inside, jaxmp.random_walk(normal, num_proposals=8))
    draws = jaxmp.sample(KEY, sampler, jnp.zeros(2), num_steps=20_000, num_chains=4).draws
    assert chain_z_scores(draws**2, 1).max() < 4


def test_a_metropolis_matrix_with_several_jumps():
    star = np.zeros((5, 5))
    star[0, 1:] = star[1:, 0] = 0.25
    options = {"step_size": 2.0, "num_jumps": 8, "selection": jaxmp.Metropolis(star)}
    sampler = jaxmp.random_walk(normal, num_proposals=4, **options)
    assert check_invariance(KEY, sampler, DRAWS[:, 0], num_steps=6) < 5


def test_a_root_keeps_the_prior_on_its_small_directions():
    sd = jnp.array([1e4, 1e-3])
    prior = jaxmp.Gaussian(jnp.zeros(2), sqrt_cov=lambda z: sd * z)
    reference = jaxmp.Gaussian(jnp.array([0.0, 1e-3]), jnp.array([1e4, 2e-3]))
    likelihood = lambda q: normal(q[1] / 1e-3 - 2)
    sampler = jaxmp.mpcn(likelihood, prior, num_proposals=4, rho=0.3, reference=reference)
    assert check_invariance(KEY, sampler, (DRAWS * [1, 0.5**0.5] + [0, 1]) * sd) < 5


def test_a_singular_reference_is_refused():
    flat = jaxmp.Gaussian(jnp.zeros(4), sqrt_cov=lambda z: z * jnp.array([1.0, 1, 0, 0]))
    with pytest.raises(ValueError, match="reference"):
        jaxmp.mpcn(normal, jaxmp.Gaussian(jnp.zeros(4), 1.0), num_proposals=4, reference=flat)


def test_the_density_of_a_root_follows_its_scale():
    matrix, x = np.array([[1.0, 0], [0.5, 2]], np.float32), np.array([0.3, -1], np.float32)

    @jax.jit
    def logdensity(scale):
        return jaxmp.Gaussian(jnp.zeros(2), sqrt_cov=lambda z: scale * (matrix @ z)).logdensity(x)

    for scale in (0.1, 3.0):
        exact = stats.multivariate_normal(cov=scale**2 * matrix @ matrix.T).logpdf(x)
        assert logdensity(scale) == pytest.approx(exact, rel=1e-4)


def test_the_pull_to_the_mean_is_not_rounded_away():
    sampler = jaxmp.pcn(lambda q: 0 * q[0], jaxmp.Gaussian(jnp.full(16, 1e4), 1.0), rho=0.9999)

    def last(key):
        step = lambda state, key: (sampler.step(key, state)[0], None)
        state = sampler.init(sampler.prior.sample(key))
        return jax.lax.scan(step, state, jax.random.split(key, 20_000))[0].position

    ends = np.asarray(jax.jit(jax.vmap(last))(jax.random.split(KEY, 32)), float)
    assert abs(np.mean((ends - 1e4) ** 2) - 1) < 4 * np.sqrt(2 / ends.size)


def test_the_invariance_check_sees_a_correlation_among_late_coordinates():
    draws = np.random.default_rng(1).normal(size=(20_000, 16)).astype(np.float32)
    draws[:, 13] = 0.9 * draws[:, 12] + np.sqrt(0.19) * draws[:, 13]
    forgets = jaxmp.pcn(lambda q: 0 * q[0], jaxmp.Gaussian(jnp.zeros(16), 1.0), rho=0.0)
    with pytest.raises(AssertionError, match="12 and 13"):
        check_invariance(KEY, forgets, draws)
