import itertools
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmp
from experiments.helpers import known, needles
from jaxmp.fitting.mixtures import summits
from jaxmp.fitting.mixtures.schedule import Schedule
from jaxmp.support import accelerator, host
from tests.helpers import KEY, assert_same, chain_z_scores

PRIOR = jaxmp.Gaussian(jnp.zeros(2), 10.0)
LINE, SPIKE = jaxmp.Gaussian(0.0, 1.0), needles.spike_and_slab()
LOG_EVIDENCE = 2 * (stats.norm(0, 100.01**0.5).logpdf(3) + np.log(0.1 * (2 * np.pi) ** 0.5))


def peak(q):
    return -50 * jnp.sum((q - 3) ** 2)


def assert_evidence(fit, exact):
    assert fit.has_arrived
    assert abs(fit.log_evidence - exact) < min(3 * fit.log_evidence_error, 0.2)


@pytest.fixture(scope="module")
def fit():
    return jaxmp.learn(KEY, peak, PRIOR)


def test_it_fits_a_narrow_peak_and_survives_pickle(fit):
    assert_evidence(fit, LOG_EVIDENCE)
    assert fit.efficiency > 0.7 and fit.num_modes == 1 and fit.num_evaluations < 12_000
    assert_same(pickle.loads(pickle.dumps(fit)), fit)


def test_a_black_box_gets_large_batches_and_all_are_counted():
    sizes = []

    def model(q):
        sizes.append(len(q["E"]))
        return np.where(q["E"] < 2e11, -np.inf, -0.5 * ((q["E"] - 2e11) / 1e9) ** 2)

    prior = jaxmp.Gaussian({"E": 2e11}, 5e10)
    fit = jaxmp.learn(KEY, jaxmp.black_box(model, vectorized=True), prior)
    assert_evidence(fit, np.log(0.5 / np.hypot(1, 50)))
    assert (sum(sizes), len(sizes)) == (fit.num_evaluations, fit.num_rounds) and np.mean(sizes) > 50


def test_an_unknown_noise_level_is_followed_all_the_way_down():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 3))
    y = x @ [1.0, 2.0, 3.0] + 0.01 * rng.normal(size=100)
    noise = lambda q: -0.5 * jnp.sum((y - x @ q[:3]) ** 2) * jnp.exp(-2 * q[3]) - 100 * q[3]
    fit = jaxmp.learn(KEY, noise, jaxmp.Gaussian(jnp.zeros(4), jnp.array([10.0, 10, 10, 2])))
    assert fit.has_arrived and fit.efficiency > 0.5 and fit.num_evaluations < 30_000
    assert np.all(np.abs(fit.starts[:, 3] - np.log(0.01)) < 0.5)


@pytest.mark.parametrize(
    "count, size",
    [
        (3, 2),
        (8, 2),
        (5, 5),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(5, 10), (8, 10), (3, 20)]),
    ],
)
def test_each_mode_gets_its_mass(count, size):
    bumps, prior, masses = known.multimodal(0, count, size)
    fit = jaxmp.learn(KEY, bumps, prior)
    assert_evidence(fit, 0)
    assert fit.num_modes == count and fit.modes["hits"].min() >= 3
    assert np.all(np.abs(fit.modes["mass"] - np.sort(masses)[::-1]) < 4 * fit.modes["mass_error"])
    if size > 5:
        sampler = jaxmp.pcn(bumps, prior, rho=0, reference=fit)
        result = jaxmp.sample(KEY, sampler, num_steps=20_000, num_warmup=100, adapt=False)
        np.testing.assert_allclose(bumps.masses(result.draws), masses, atol=0.03)
        assert result.num_evaluations == fit.num_evaluations + 20_101


@pytest.mark.parametrize(
    "size, gradient",
    [
        (256, True),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(256, False), (8192, True)]),
    ],
)
def test_a_field_is_the_prior_plus_a_change_of_low_rank(size, gradient):
    problem, mean, _, log_evidence = known.field(size)
    fit = jaxmp.learn(KEY, problem.loglikelihood, problem.prior, gradient=gradient)
    assert abs(fit.log_evidence - log_evidence) < 3 * fit.log_evidence_error
    assert fit.white.directions.shape[1] <= (10 if gradient else 32)
    assert fit.efficiency > (0.7 if gradient else 0.05)
    if size > 256:
        sampler = jaxmp.pcn(problem.loglikelihood, problem.prior, rho=0, reference=fit)
        result = jaxmp.sample(KEY, sampler, num_steps=2000, adapt=False, keep=problem.forward)
        assert chain_z_scores(result.draws, mean).max() < 4.5


@pytest.mark.parametrize("gradient", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_modes_of_a_field_get_their_masses(gradient):
    prior = jaxmp.Gaussian(jnp.full(40, 0.25), 1.0)
    fit = jaxmp.learn(KEY, lambda q: -50 * jnp.sum((q[:2] ** 2 - 4) ** 2), prior, gradient=gradient)
    each = special.expit([1, -1])
    masses = np.sort(np.outer(each, each).ravel())[::-1]
    assert np.all(
        np.abs(fit.modes["mass"] - masses) < np.minimum(4 * fit.modes["mass_error"], 0.05)
    )


@pytest.mark.parametrize("is_twin", [False, True])
def test_climbing_finds_a_spike_that_annealing_misses(is_twin, monkeypatch):
    if is_twin:
        monkeypatch.setattr(summits, "joined", lambda rng, likelihood, state, *rest: state)
    fit = jaxmp.learn(KEY, *SPIKE)
    assert abs(fit.log_evidence - (np.log(0.1) if is_twin else 0)) < 0.1
    np.testing.assert_allclose(fit.modes["mass"], [1] if is_twin else [0.9, 0.1], atol=0.03)


@pytest.mark.parametrize("impossible", [-1e30, pytest.param(-1e10, marks=pytest.mark.slow)])
def test_a_huge_negative_number_may_stand_for_impossible(impossible):
    bump = lambda x: -0.5 * ((x - 0.4) / 0.05) ** 2
    strip = lambda q: jnp.where(abs(q[0] - 0.8) < 5e-5, bump(q[1]), impossible)
    assert_evidence(jaxmp.learn(KEY, strip, jaxmp.Prior(stats.uniform(np.zeros(2), 1))), -11.287)


@pytest.mark.parametrize("gradient", [True, False])
def test_a_faint_likelihood_of_33_unknowns(gradient):
    prior = jaxmp.Gaussian(jnp.zeros(33), 1.0)
    fit = jaxmp.learn(KEY, lambda q: -0.5 * ((q[0] - 1) / 10) ** 2, prior, gradient=gradient)
    assert fit.has_arrived and abs(fit.log_evidence + 0.5 * np.log(1.01) + 0.5 / 101) < 0.02


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_failures_that_may_hide_a_mode_are_counted_and_reported(failure):
    half = lambda q: jnp.where(q > 0, failure, -0.5 * ((q**2 - 1) / 0.1) ** 2)
    with pytest.warns(jaxmp.SamplingWarning, match=r"failed.* [45]\d% of the prior"):
        assert jaxmp.learn(KEY, half, jaxmp.Gaussian(0.0, 1.0)).num_failures > 100


def test_an_overflow_far_from_the_mass_is_no_alarm():
    poisson = lambda q: 5 * jnp.log(jnp.exp(q) + 1e-30) - jnp.exp(q)
    fit = jaxmp.learn(KEY, poisson, jaxmp.Gaussian(0.0, 100.0))
    assert fit.num_failures > 25
    assert_evidence(fit, special.gammaln(5) + stats.norm(0, 100).logpdf(1.5))


def test_rounding_in_float32_is_reported_and_widens_the_error():
    counts = jnp.asarray(np.random.default_rng(0).poisson(30_000, 100), "float32")
    poisson = lambda q: jnp.sum(jax.scipy.stats.poisson.logpmf(counts, q))
    with pytest.warns(jaxmp.SamplingWarning, match="float64"):
        fit = jaxmp.learn(KEY, poisson, jaxmp.Gaussian(30_000.0, 1000.0), dtype="float32")
    grid = np.linspace(29_800, 30_200, 401)
    logs = stats.poisson(grid[:, None]).logpmf(counts).sum(1) + stats.norm(3e4, 1e3).logpdf(grid)
    assert abs(fit.log_evidence - special.logsumexp(logs)) < 3 * fit.log_evidence_error


def test_the_evidence_is_the_density_of_the_data_however_the_noise_is_given():
    exact = stats.multivariate_normal(cov=1 + 0.05**2 * np.eye(40)).logpdf(np.zeros(40))
    for sd in (0.05, lambda q: 0.05):
        model = jaxmp.InverseProblem(lambda q: q * jnp.ones(40), LINE, np.zeros(40), sd)
        assert_evidence(jaxmp.learn(KEY, model.loglikelihood, LINE), exact)


def test_an_accelerator_is_given_no_more_than_it_can_hold(monkeypatch):
    monkeypatch.setattr(accelerator, "is_default", lambda: True)
    monkeypatch.setattr(accelerator, "most_at_once", lambda *args: 42)
    widths, plain = [], host.run
    monkeypatch.setattr(host, "run", lambda *args: widths.append(len(args[3])) or plain(*args))
    assert_evidence(jaxmp.learn(KEY, peak, PRIOR), LOG_EVIDENCE)
    assert max(widths) == 42


def test_the_evidence_of_a_bounded_prior():
    coin = lambda p: 30 * jnp.log(p) + 10 * jnp.log1p(-p)
    fit = jaxmp.learn(KEY, coin, jaxmp.Prior(stats.uniform()))
    assert_evidence(fit, special.betaln(31, 11))


def test_a_budget_that_is_too_small_is_kept_and_reported():
    with pytest.warns(jaxmp.SamplingWarning, match="raise max_evaluations"):
        fit = jaxmp.learn(KEY, peak, PRIOR, max_evaluations=100)
    assert not fit.has_arrived and fit.num_evaluations <= 100


@pytest.mark.parametrize("last", [1, 4, 8])
def test_ctrl_c_returns_and_the_checkpoint_goes_on_to_the_same_fit(
    fit, last, tmp_path, monkeypatch
):
    def advance(*args, plain=Schedule.advance):
        if next(pieces) == last:
            signal.raise_signal(signal.SIGINT)
        return plain(*args)

    pieces = itertools.count(1)
    monkeypatch.setattr(Schedule, "advance", advance)
    with pytest.warns(jaxmp.SamplingWarning, match="Interrupted"):
        part = jaxmp.learn(KEY, peak, PRIOR, checkpoint=tmp_path)
    assert part.num_evaluations < fit.num_evaluations and not part.has_arrived
    assert_same(jaxmp.learn(KEY, peak, PRIOR, checkpoint=tmp_path), fit)


def test_a_checkpoint_refuses_another_model_or_key(tmp_path):
    jaxmp.learn(KEY, peak, PRIOR, checkpoint=tmp_path)
    with pytest.raises(jaxmp.CheckpointError, match="differs in model"):
        jaxmp.learn(KEY, lambda q: peak(q - 1), PRIOR, checkpoint=tmp_path)
    with pytest.raises(jaxmp.CheckpointError, match="differs in key"):
        jaxmp.learn(jax.random.key(1), peak, PRIOR, checkpoint=tmp_path)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="not finite at any"):
        jaxmp.learn(KEY, lambda q: q[0] * jnp.nan, PRIOR)
    with pytest.raises(TypeError, match="prior must be"):
        jaxmp.learn(KEY, peak, stats.norm())
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda key: jaxmp.learn(key, peak, PRIOR))(KEY)


def test_a_checkpoint_refuses_other_data_behind_a_large_log_likelihood(tmp_path):
    def learn(y):
        fn = lambda q: -5e4 - 0.5 * (q - y) ** 2
        return jaxmp.learn(KEY, fn, LINE, checkpoint=tmp_path)

    fit = learn(-1.0)
    assert jaxmp.load(tmp_path).log_evidence == pytest.approx(float(fit.log_evidence))
    with pytest.raises(jaxmp.CheckpointError, match="differs in model"):
        learn(-1.001)


def test_a_search_that_a_limit_cut_short_goes_on_under_a_larger_one(tmp_path):
    bumps, prior, masses = known.multimodal(0, 3, 2)
    with pytest.warns(jaxmp.SamplingWarning, match="search for modes was cut short"):
        fit = jaxmp.learn(KEY, bumps, prior, max_evaluations=10_000, checkpoint=tmp_path)
    assert fit.num_evaluations <= 10_000 and not fit.has_arrived
    assert_evidence(jaxmp.learn(KEY, bumps, prior, checkpoint=tmp_path), 0)
