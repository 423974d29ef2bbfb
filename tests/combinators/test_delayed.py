"""Delayed acceptance is exact for the costly model, however poor the cheap one."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from jaxmp import delayed_acceptance
from jaxmp.combinators.delayed import subchains
from jaxmp.combinators.delayed.error_model import ErrorModel
from jaxmp.testing import check_invariance
from tests.helpers import (
    KEY,
    assert_same,
    chain_z_scores,
    everything,
    normal,
    skewed,
    skewed_draws,
    zoo,
)

pytestmark = pytest.mark.usefixtures("quick_compiling")
PRIOR = jaxmp.Gaussian(jnp.zeros(2), 1.0)
A, DATA, STD = np.array([[1, 0.5], [-0.3, 1], [0.8, 0.8]]), np.array([1.0, -0.5, 0.6]), 0.2
COV = np.linalg.inv(np.eye(2) + A.T @ A / STD**2)
MEAN = COV @ A.T @ DATA / STD**2


def level(error, prior=PRIOR, wrap=lambda f: f):
    """At `error` 1, the predictions are five noise deviations off, and tilted."""
    return jaxmp.InverseProblem(
        wrap(lambda q: (A * (1 + 0.3 * error)) @ q + error), prior, DATA, STD
    )


def cloud(problem):
    return jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=4)


def poor(x):
    return skewed(0.7 * x + 0.4)


def on_skewed(name, num_substeps=3):
    kernel = zoo(poor, jnp.zeros(3))[name]()
    if "pcn" not in name:
        return delayed_acceptance(kernel, skewed, num_substeps=num_substeps)
    return delayed_acceptance(
        kernel, lambda x: skewed(x) - kernel.prior.logdensity(x), num_substeps=num_substeps
    )


def test_it_is_invariant_with_a_poor_cheap_model():
    check_invariance(KEY, on_skewed("mpcn, poor reference"), skewed_draws(50_000))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random_walk", "mhmc"])
def test_other_kernels_are_invariant_and_it_nests(name):
    middle = delayed_acceptance(
        zoo(poor, jnp.zeros(3))[name](), lambda x: skewed(x - 0.3), num_substeps=2
    )
    check_invariance(KEY, delayed_acceptance(middle, skewed, num_substeps=2), skewed_draws(50_000))


def test_the_twin_that_forgets_the_cheap_ratio_fails():
    cheap = jaxmp.random_walk(poor, num_proposals=3)

    class Twin:
        init = staticmethod(lambda x, key: cheap.init(x))

        def step(self, key, x):
            first, second = jax.random.split(key)
            y = cheap.step(first, x)[0]
            goes = jnp.log(jax.random.uniform(second)) < skewed(y.position) - skewed(x.position)
            return jax.tree.map(lambda a, b: jnp.where(goes, a, b), y, x), None

    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, Twin(), skewed_draws(50_000))


@pytest.mark.slow
def test_the_twin_with_a_cycle_inside_fails_and_a_mixture_passes(monkeypatch):
    narrow = lambda x: normal((x[0] - x[1]) / 0.5) + normal(x)
    along = lambda i: jaxmp.random_walk(
        narrow, num_proposals=8, step_size=jnp.array([1e-6, 1e-6]).at[i].set(1.5)
    )
    draws = np.random.default_rng(0).normal(size=(100_000, 2)) + [0.5, -0.5]
    target = lambda x: normal(x - jnp.array([0.5, -0.5]))
    make = lambda combine: delayed_acceptance(combine(along(0), along(1)), target, num_substeps=1)
    check_invariance(KEY, make(jaxmp.mixture), draws)
    monkeypatch.setattr(subchains, "_is_reversible", lambda kernel: True)
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, make(jaxmp.cycle), draws)


def test_what_would_bias_the_chain_is_refused():
    kernels, walk = zoo(poor, jnp.zeros(3)), jaxmp.random_walk(poor, num_proposals=2)
    names = ("cycle", "mixture", "parallel_tempering", "mhmc_resampling", "involutive_resampling")
    others = [jaxmp.blocks(a=lambda rest: walk), blackjax.mala(poor, 0.1)]
    others.append(jaxmp.hilbert_hmc(normal, PRIOR))
    for kernel in [kernels[name]() for name in names] + others:
        with pytest.raises(TypeError, match="must be reversible"):
            delayed_acceptance(kernel, skewed, num_substeps=2)
    coarse, fine = level(1), level(0)
    with pytest.raises(ValueError, match="count twice"):
        delayed_acceptance(cloud(coarse), fine.logdensity, num_substeps=2)
    with pytest.raises(ValueError, match="prior would be lost"):
        delayed_acceptance(walk, fine.loglikelihood, num_substeps=2)
    with pytest.raises(ValueError, match="num_substeps"):
        delayed_acceptance(walk, skewed, num_substeps=0)


def test_the_error_model_has_the_weighted_moments():
    errors = np.random.default_rng(0).normal(size=(30, 2, 3)) @ A @ A.T + 5
    update = lambda model, pair: (model.updated(pair, lambda x: x / 0.5), None)
    model, _ = jax.lax.scan(update, ErrorModel.blank(jnp.zeros(3)), errors)
    t = np.repeat(np.arange(1, 31), 2)
    weights, flat = t * (t + 1) * (t + 2) * (t + 3), errors.reshape(-1, 3)
    np.testing.assert_allclose(model.mean, np.average(flat, 0, weights), rtol=1e-5)
    root = jax.vmap(model.discount)(jnp.eye(3))
    cov = np.cov(flat.T / 0.5, aweights=weights, ddof=0)
    np.testing.assert_allclose(root @ root, np.linalg.inv(np.eye(3) + cov), atol=1e-5)


def assert_posterior(draws):
    assert chain_z_scores(draws, MEAN).max() < 4
    assert chain_z_scores((draws - MEAN) ** 2, np.diag(COV)).max() < 4


def test_warm_up_learns_an_error_that_would_stop_the_chain():
    cheap = jaxmp.mpcn(level(1).loglikelihood, PRIOR, num_proposals=4, observable=lambda q: q)
    sampler = delayed_acceptance(cheap, level(0).loglikelihood, num_substeps=10)
    result = jaxmp.sample(KEY, sampler, num_steps=4000, num_warmup=300)
    assert_posterior(result.draws)
    assert np.all(np.abs(result.estimate - MEAN) < 4 * result.estimate_error)
    assert result.acceptance_rate * 4300 > 0.6 * result.num_evaluations  # of those that moved
    assert result.means["cheap_evaluations"] == 40
    np.testing.assert_allclose(
        result.stats["lp"][0, -1], level(0).logdensity(result.draws[0, -1]), atol=1e-4
    )
    far = delayed_acceptance(cloud(level(3)), level(0).loglikelihood, num_substeps=10)
    with pytest.warns(jaxmp.SamplingWarning) as caught:
        jaxmp.sample(KEY, far, MEAN, num_steps=200, num_warmup=0)
    assert any("refused the last" in str(x.message) for x in caught)


@pytest.mark.slow
def test_three_levels_are_invariant_after_warm_up_and_hold_no_stale_value():
    parts = cloud(coarse := level(2)), jaxmp.random_walk(coarse.logdensity, num_proposals=2)
    middle = delayed_acceptance(jaxmp.mixture(*parts), level(1).loglikelihood, num_substeps=5)
    sampler = delayed_acceptance(middle, level(0).loglikelihood, num_substeps=2)
    tuned, state = jax.jit(lambda s: jaxmp.warmup(KEY, s, s.init(jnp.zeros(2)), 300))(sampler)
    assert not tuned.is_arriving and not tuned.sampler.is_arriving
    np.testing.assert_allclose(tuned.error.mean, -0.3 * A @ MEAN - 1, atol=0.05)
    np.testing.assert_allclose(tuned.sampler.error.mean, tuned.error.mean, atol=0.05)

    @jax.jit
    def step(key, old):
        new, info = tuned.step(key, old)
        return new, tuned.init(new.position), info.acceptance_rate

    untuned = jax.jit(sampler.init)(state.position)
    stepped, fresh, rates = jax.vmap(step, (0, None))(jax.random.split(KEY, 200), untuned)
    assert rates.mean() > 0.5
    for x, y in ((stepped.cheap, fresh.cheap), (stepped.cheap.cheap, fresh.cheap.cheap)):
        np.testing.assert_allclose(x.logdensity, y.logdensity, atol=1e-4)
    draws = np.random.default_rng(0).multivariate_normal(MEAN, COV, 30_000)
    check_invariance(KEY, tuned, draws, num_steps=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [jaxmp.mpcn, lambda *a, **o: jaxmp.with_prior(jaxmp.mhmc, *a, **o, step_size=0.1)]
)
def test_a_prior_in_si_units_with_unknown_noise_and_a_gap(make):
    prior = jaxmp.Prior(
        {"E": stats.lognorm(0.5, scale=2e11), "noise": stats.lognorm(0.3, scale=1e-7)}
    )
    loads, data = np.arange(1, 5) * 1e5, np.array([5.9, np.nan, 15.5, 22.3]) * 1e-7

    def problem(bias):
        forward = lambda q: {"strain": bias * loads / q["E"]}
        std = lambda q: q["noise"]
        return jaxmp.InverseProblem(forward, prior, {"strain": data}, std, missing="drop")

    cheap = make(problem(1.2).loglikelihood, prior, num_proposals=4)
    sampler = delayed_acceptance(cheap, problem(1).loglikelihood, num_substeps=10)
    result = jaxmp.sample(KEY, sampler, num_steps=4000, num_warmup=300)
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 400)] * 2), -1).reshape(-1, 2)
    E, noise = 2e11 * np.exp(0.5 * grid[:, :1]), 1e-7 * np.exp(0.3 * grid[:, 1:])
    log_weights = np.nansum(stats.norm.logpdf(data, loads / E, noise), 1) - (grid**2).sum(1) / 2
    for name, values in (("E", E), ("noise", noise)):
        exact = np.average(values[:, 0], weights=np.exp(log_weights))
        assert chain_z_scores(result.draws[name], exact) < 4
    assert result.acceptance_rate > 0.6


@pytest.mark.slow
def test_a_black_box_is_called_only_where_a_subchain_moved_and_a_checkpoint_resumes(tmp_path):
    calls = []
    fine = level(0, wrap=lambda f: jaxmp.black_box(lambda q: calls.append(q) or f(q)))
    reference = jaxmp.Gaussian(MEAN, 0.5)

    def run(error=1, **options):
        cheap = jaxmp.pcn(level(error).loglikelihood, PRIOR, reference=reference)
        sampler = delayed_acceptance(cheap, fine.loglikelihood, num_substeps=2)
        return jaxmp.sample(KEY, sampler, num_warmup=50, num_chains=2, **options)

    whole = run(num_steps=60)
    assert whole.num_evaluations == len(calls) == len(np.unique(calls, axis=0)) < 0.8 * 2 * 110
    run(num_steps=25, checkpoint=tmp_path)
    assert_same(everything(run(num_steps=60, checkpoint=tmp_path)), everything(whole))
    with pytest.raises(jaxmp.CheckpointError, match="differs"):
        run(0.9, num_steps=70, checkpoint=tmp_path)


@pytest.mark.slow
def test_plain_functions_arrive_from_far_away_in_one_dimension():
    cheap = jaxmp.random_walk(lambda x: normal(1.1 * x), num_proposals=8)
    sampler = delayed_acceptance(cheap, normal, num_substeps=20)
    result = jaxmp.sample(KEY, sampler, 30.0, num_steps=4000, adapt="dense")
    assert chain_z_scores(result.draws**2, 1) < 4


@pytest.mark.slow
def test_it_composes_keeps_its_types_and_lowers_for_a_gpu():
    make = lambda: delayed_acceptance(cloud(level(1)), level(0).loglikelihood, num_substeps=2)
    with jax.enable_x64(), jax.debug_key_reuse(True):
        sampler = jaxmp.blocks(q=lambda rest: jaxmp.mixture(make(), cloud(level(0))))
        state = jax.eval_shape(sampler.init, {"q": jnp.zeros(2, "float32")})
        traced = jax.jit(lambda x: jaxmp.warmup(jax.random.key(0), sampler, x, 10)[1]).trace(state)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
