import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")

SKEW = jaxmp.problems.skew_matrix()


@pytest.mark.slow
def test_reaches_most_of_the_best_efficiency_on_the_skew_matrix():
    def ess(rho, adapt):
        sampler = jaxmp.mpcn(SKEW.loglikelihood, SKEW.prior, num_proposals=100, rho=rho)
        q = jaxmp.sample(KEY, sampler, num_steps=40_000, num_chains=2, adapt=adapt).draws
        return np.array([min(arviz.ess(q[..., i]) for i in range(6)), arviz.ess(np.sum(q**2, -1))])

    by_hand = {rho: ess(rho, False) for rho in (0.0, 0.3, 0.5, 0.7, 0.9)}
    best = np.max(list(by_hand.values()), axis=0)
    assert np.all(ess(0.01, True) > 0.7 * best) and np.all(ess(0.9999, True) > 0.7 * best)
    assert not np.all(by_hand[0.9] > 0.7 * best)


@pytest.mark.parametrize("rho", [0, 0.01, 0.9999, 1])
def test_finds_a_sharp_posterior_from_any_rho(rho):
    prior = jaxmp.Gaussian(jnp.zeros(10), 1.0)
    sampler = jaxmp.mpcn(sharp, prior, num_proposals=16, rho=rho)
    assert 0.3 < jaxmp.sample(KEY, sampler, num_steps=2000).acceptance_rate < 0.6


def sharp(q):
    return normal((q - 0.5) / 0.01)


def flat(q):
    return 0.0


@pytest.mark.parametrize("num_warmup", [0, 1, 19, 1000])
def test_short_warm_ups_and_a_flat_likelihood(num_warmup):
    options = {"num_steps": 200, "num_warmup": num_warmup}
    result = jaxmp.sample(KEY, jaxmp.mpcn(flat, SKEW.prior, num_proposals=4), **options)
    assert result.acceptance_rate == pytest.approx(0.8)
    assert 0 < result.parameters["rho"] < (0.1 if num_warmup == 1000 else 0.91)
    walk = jaxmp.sample(KEY, jaxmp.random_walk(normal, num_proposals=4), [0, 0], **options)
    assert np.all(walk.parameters["step_size"] > 0) and 0.05 < walk.acceptance_rate < 0.8


SCALES = jnp.array([0.05, 1.0, 20.0])
stretched = lambda x: normal(x / SCALES)


@pytest.mark.parametrize(
    "sampler, rates",
    [
        (jaxmp.random_walk(stretched, num_proposals=16), (0.3, 0.55)),
        (jaxmp.random_walk(stretched, num_proposals=1), (0.1, 0.25)),
        (jaxmp.simplicial(stretched, num_proposals=3, selection=jaxmp.Metropolis()), (0.15, 0.35)),
        (jaxmp.mhmc(stretched, num_proposals=5, step_size=1.0), (0.7, 0.9)),
    ],
)
def test_learns_the_scales_as_a_pure_function(sampler, rates):
    @jax.jit
    @jax.vmap
    def tune(key):
        tuned, state = jaxmp.warmup(key, sampler, sampler.init(jnp.zeros(3)), 3000)
        _, infos = jax.lax.scan(lambda x, k: tuned.step(k, x), state, jax.random.split(key, 1000))
        return tuned.parameters(state), infos.acceptance_rate.mean()

    found, rate = tune(jax.random.split(KEY, 9))
    scales = found["inverse_mass_matrix"] ** 0.5 if len(found) > 1 else found["step_size"]
    assert np.median(np.ptp(np.log(scales / SCALES), axis=1)) < np.log(2)  # from a factor of 400
    assert rates[0] < np.median(rate) < rates[1]


def test_does_not_invent_scales_in_many_dimensions():
    result = jaxmp.sample(
        KEY, jaxmp.random_walk(normal, num_proposals=8), np.ones(200), num_steps=1
    )
    assert np.std(np.log(result.parameters["step_size"])) < 0.25


def test_a_mixture_tunes_each_part_on_its_own_turns():
    parts = [jaxmp.random_walk_metropolis(normal, step_size=size) for size in (1e-3, 1e3)]
    result = jaxmp.sample(
        KEY, jaxmp.mixture(*parts, weights=[1, 4]), 0, num_steps=1, num_warmup=4000
    )
    assert all(3 < part["step_size"] < 8 for part in result.parameters)  # 4.8 accepts a quarter
