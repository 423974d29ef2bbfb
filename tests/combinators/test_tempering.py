import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.testing import check_invariance
from tests.helpers import KEY, chain_z_scores, normal, z_scores

BETAS = np.array([1, 0.5, 0.15, 0])
PRIOR = jaxmp.Gaussian(jnp.array([0.5, -0.5]), 1.0)
POOR = jaxmp.Gaussian(jnp.array([-1.0, 1.0]), jnp.array([2.0, 0.7]))


def likelihood(q):
    """At most 1, so that each level can be drawn by rejection; and zero in one corner."""
    return jnp.where(q[0] < -1, -jnp.inf, -((q[1] - 0.5 * q[0] ** 2) ** 2))


def posterior(q):
    return likelihood(q) + PRIOR.logdensity(q)


@pytest.fixture(scope="module")
def ladder_draws():
    rng, levels = np.random.default_rng(0), []
    for beta in BETAS:
        q = (PRIOR.mean + rng.normal(size=(900_000, 2))).astype(np.float32)
        is_kept = np.log(rng.random(len(q))) < beta * jax.vmap(likelihood)(q) if beta else ...
        levels.append(np.asarray(q)[is_kept][:200_000])
    return np.stack(levels, axis=1)


KERNELS = {
    "mpcn": lambda **o: jaxmp.mpcn(likelihood, PRIOR, num_proposals=3, num_jumps=2, **o),
    "poor reference": lambda **o: jaxmp.pcn(likelihood, PRIOR, reference=POOR, **o),
    "random_walk": lambda **o: jaxmp.random_walk(posterior, num_proposals=3, **o),
    "mhmc": lambda **o: jaxmp.mhmc(posterior, num_proposals=2, step_size=0.5, **o),
}


def tempered(name, betas=BETAS, **options):
    kernel = KERNELS[name](**options)
    reference = None if kernel.has_prior() else PRIOR
    return jaxmp.parallel_tempering(kernel, num_temperatures=4, reference=reference, betas=betas)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_every_level_keeps_its_law(name, ladder_draws):
    check_invariance(KEY, tempered(name), ladder_draws, num_steps=4)


def test_other_temperatures_fail(ladder_draws):
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, tempered("mpcn", [1, 0.55, 0.15, 0]), ladder_draws)


def test_weighted_estimate_is_unbiased(ladder_draws):
    sampler = tempered("mpcn", observable=jnp.square)
    one = lambda key, q: sampler.step(key, sampler.init_levels(q))[1].estimate - q[0] ** 2
    errors = jax.jit(jax.vmap(one))(jax.random.split(KEY, len(ladder_draws)), ladder_draws)
    assert z_scores(errors, 0).max() < 4


@pytest.mark.slow
def test_modes_twenty_deviations_apart_get_their_masses():
    two = lambda x: jnp.logaddexp(np.log(0.2) + normal(x + 10), np.log(0.8) + normal(x - 10))
    kernel = jaxmp.random_walk(two, num_proposals=4)
    sampler = jaxmp.parallel_tempering(
        kernel, num_temperatures=5, reference=jaxmp.Gaussian(0.0, 15.0)
    )
    result = jaxmp.sample(KEY, sampler, -10.0, num_steps=40_000)
    assert chain_z_scores(result.draws < 0, 0.2) < 4 < chain_z_scores(result.draws < 0, 0.25)
    assert result.round_trips > 1000
    assert np.ptp(result.swap_rates) < 0.15
    assert abs(result.log_evidence - 0.5 * np.log(2 * np.pi)) < 4 * result.log_evidence_error


def linear():
    prior, data = jaxmp.Gaussian(jnp.ones(3), 2.0), np.array([0.5, -1.0, 2.0])
    exact = np.sum(-0.5 * (data - 1) ** 2 / 4.04 - 0.5 * np.log(2 * np.pi * 4.04))
    return jaxmp.InverseProblem(lambda q: q, prior, data, 0.2), exact


def skew():
    """The prior mean of exp(loglikelihood), over the normaliser of two noises of variance 2."""
    return jaxmp.problems.skew_matrix(), np.log(0.002149 / (4 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("case", [linear, skew])
def test_log_evidence(case):
    problem, exact = case()
    narrow = (
        jaxmp.Gaussian(problem.data, 0.2) if case is linear else None
    )  # must not pin hot levels
    kernel = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=8, reference=narrow)
    sampler = jaxmp.parallel_tempering(kernel, num_temperatures=8)
    result = jaxmp.sample(KEY, sampler, num_steps=100_000, keep=False)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.08


def test_all_clouds_are_one_batch_and_swaps_evaluate_nothing(monkeypatch):
    model, sizes = jaxmp.black_box(lambda q: -q @ q), []
    evaluate = model.runner.map
    monkeypatch.setattr(
        model.runner, "map", lambda xs, **o: sizes.append(len(xs)) or evaluate(xs, **o)
    )
    sampler = jaxmp.parallel_tempering(
        jaxmp.mpcn(model, PRIOR, num_proposals=5), num_temperatures=4
    )
    jax.block_until_ready(jax.jit(sampler.step)(KEY, sampler.init(PRIOR.mean)))
    assert sizes == [1, 20]
