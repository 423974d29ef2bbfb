"""A run that is wrong says so, and names a cure that works."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.diagnostics import mixing
from jaxmp.diagnostics.batch_means import Batches
from tests.helpers import KEY, chain_z_scores, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")


def warns(text):
    return pytest.warns(jaxmp.SamplingWarning, match=text)


def sharp(q):
    return normal((q[0] - 1) / 1e-3) + normal(q[1:] - 4)


@pytest.mark.parametrize("keep", [False, pytest.param(None, marks=pytest.mark.slow)])
def test_one_chain_is_checked_with_or_without_draws(keep):
    prior = jaxmp.Gaussian(jnp.zeros(100), 1.0)
    sampler = jaxmp.mpcn(sharp, prior, num_proposals=8, observable=lambda q: q[1])
    with warns("effective sample size is only.*rho is.*laplace"):
        jaxmp.sample(KEY, sampler, num_steps=5000, keep=keep)


@pytest.mark.slow
def test_the_cure_for_sharp_data_works():
    prior = jaxmp.Gaussian(jnp.zeros(100), 1.0)
    fit = jaxmp.laplace(sharp, prior, rank=100)
    sampler = jaxmp.mpcn(sharp, prior, num_proposals=8, reference=fit)
    assert chain_z_scores(jaxmp.sample(KEY, sampler, num_steps=20_000).draws[..., 1], 2) < 4


@pytest.mark.slow
@pytest.mark.parametrize("step, text", [(1e-3, "effective sample size"), (1e-12, "never moved")])
def test_a_late_coordinate_is_named(step, text):
    steps = jnp.full(40, 0.3).at[33].set(step)
    sampler = jaxmp.random_walk(normal, num_proposals=8, step_size=steps)
    with warns(text) as caught:
        jaxmp.sample(KEY, sampler, jnp.ones(40), num_steps=20_000, adapt=False)
    assert "[33]" in str(caught[0].message)


def test_a_ladder_without_round_trips():
    prior = jaxmp.Gaussian(jnp.zeros(20), 1.0)
    kernel = jaxmp.mpcn(lambda q: normal((q - 1) / 0.01), prior, num_proposals=8)
    with warns("") as caught:
        jaxmp.sample(KEY, jaxmp.parallel_tempering(kernel, num_temperatures=4), num_steps=5000)
    assert "log_evidence cannot be trusted" in str(caught[0].message)
    assert "Raise num_temperatures" in str(caught[0].message)


class Wells(jaxmp.support.trees.Node):
    depth: jnp.ndarray

    def __call__(self, x):
        return jnp.logaddexp(normal(x - 100), normal(x + 100) - self.depth)


@pytest.mark.parametrize(
    "depth, text", [(400.0, "Chain 1 is up to 400 below chain 0"), (0.0, "different modes")]
)
def test_chains_in_different_modes(depth, text):
    sampler = jaxmp.random_walk(Wells(jnp.array(depth)), num_proposals=4)
    with warns(text):
        jaxmp.sample(KEY, sampler, positions=jnp.array([100.0, -100]), num_steps=5000, adapt=False)


@pytest.mark.slow
def test_a_ridge_is_told_from_a_short_run():
    ridge = lambda x: normal((x[0] + x[1]) / 0.003) + normal(x[0] - x[1])
    with warns('correlation of -0.99.*adapt="dense"'):
        sampler = jaxmp.random_walk(ridge, num_proposals=8)
        jaxmp.sample(KEY, sampler, jnp.zeros(2), num_steps=5000, num_chains=2)
    with warns("Run at least"):
        sampler = jaxmp.random_walk(normal, num_proposals=8)
        jaxmp.sample(KEY, sampler, jnp.zeros(2), num_steps=100, num_chains=2)


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.995])
def test_the_screen_finds_the_ess_of_an_autoregression(memory):
    from scipy.signal import lfilter

    x = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 8000, 50)), axis=1)
    ess, r_hat = mixing.screen(Batches.of_draws(1e-12 * x[:, 2000:] + 1e-6))
    assert np.median(ess) == pytest.approx(24_000 * (1 - memory) / (1 + memory), rel=0.25)
    assert np.median(r_hat) < (1.01 if memory < 0.99 else 1.1)
