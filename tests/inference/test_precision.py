"""`infer` and its parts compute in float64, for the model as it was, whatever JAX's setting."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxmp
from tests.helpers import KEY, chain_z_scores, normal

slow = pytest.mark.slow
DAYS = 2460000.5 + np.linspace(0, 0.4, 40)
HEIGHTS = 2 * (DAYS - DAYS[0]) + np.random.default_rng(0).normal(0, 0.1, 40)
SLOPE, SLOPE_SD = np.polyfit(DAYS - DAYS[0], HEIGHTS, 1)[0], 0.1 / DAYS.std() / 40**0.5
OFFSET = 1e7 + np.random.default_rng(0).normal(0.3, 0.1, 50)


def white(size):
    return jaxmp.Gaussian(jnp.zeros(size), 1.0)


def trend(days=DAYS, wrap=lambda fn: fn):
    line = wrap(lambda q: q[0] + q[1] * (jnp.asarray(days) - 2460000.5))
    return jaxmp.InverseProblem(line, jaxmp.Gaussian(jnp.zeros(2), 10.0), HEIGHTS, 0.1)


def assert_slope(draws):
    assert chain_z_scores(draws[..., 1], SLOPE) < 4
    assert draws[..., 1].std() == pytest.approx(SLOPE_SD, rel=4 / 600**0.5)


def test_a_slope_on_julian_dates_and_its_sampler_in_float32():
    problem = trend()
    result = jaxmp.infer(KEY, problem, ess=300)
    assert not jax.config.jax_enable_x64 and result.draws.dtype == np.float64
    assert_slope(result.draws)
    state, _ = jax.jit(result.sampler.step)(KEY, result.sampler.init(jnp.ones(2)))
    assert state.position.dtype == result.reference.sample(KEY).dtype == np.float32
    terms = result.to_arviz(problem).log_likelihood.y.values.sum(axis=-1)
    np.testing.assert_allclose(terms - problem.log_normaliser, result.stats["loglikelihood"], 1e-6)
    log_prior = stats.norm(0, 10).logpdf(result.draws).sum(axis=-1)
    np.testing.assert_allclose(result.stats["lp"], result.stats["loglikelihood"] + log_prior)
    ends = result.map(lambda q: {"day": jnp.asarray(DAYS)[-1] + 0 * q[0]}).draws["day"]
    assert ends[0, 0] == DAYS[-1]


@slow
def test_a_compiled_model_serves_both_precisions_in_turn():
    """JAX hands out the copy of a NumPy array that an earlier trace made, in its precision."""
    problem = trend(wrap=jax.jit)
    rounded = jax.jit(lambda q: problem.loglikelihood(q))(jnp.ones(2))
    assert_slope(jaxmp.infer(KEY, problem, ess=300).draws)
    assert jax.jit(lambda q: problem.loglikelihood(q))(jnp.ones(2)) == rounded


@slow
@pytest.mark.parametrize("how", ["rounded before", "only float32", "asked for"])
def test_rounding_that_matters_is_warned_of(how):
    def in_float32(fn):
        return lambda q: jax.lax.fori_loop(0, 1, lambda i, x: fn(q), jnp.zeros(40, "float32"))

    problem = {
        "rounded before": lambda: trend(jnp.asarray(DAYS)),
        "only float32": lambda: trend(wrap=in_float32),
        "asked for": trend,
    }[how]()
    with pytest.warns(jaxmp.SamplingWarning, match="rounded to float32"):
        result = jaxmp.infer(KEY, problem, ess=300, dtype="float32" if "asked" in how else None)
    assert ("in float32" in result.method) == (how != "rounded before")
    assert abs(result.draws[..., 1].mean() - SLOPE) > 3 * SLOPE_SD


@slow
def test_numpyro_keeps_the_digits_of_its_data():
    def model(y):
        numpyro.sample("y", dist.Normal(1e7 + numpyro.sample("m", dist.Normal(0, 1)), 0.1), obs=y)

    result = jaxmp.infer(KEY, jaxmp.from_numpyro(model, OFFSET), ess=300)
    assert chain_z_scores(result.draws["m"], (OFFSET - 1e7).mean() / (1 + 0.01 / 50)) < 4
    assert result.draws["m"].std() == pytest.approx(0.1 / 50**0.5, rel=4 / 600**0.5)


@slow
@pytest.mark.parametrize("call", ["black box", "emulate", "learn", "find_modes", "laplace"])
def test_a_prior_and_data_far_from_zero(call):
    """An epoch that is known to a second, under a prior of a quarter of an hour."""
    epoch, data = 2460000.537, 2460000.537 + np.array([-1e-5, 0, 1e-5])
    forward = jaxmp.black_box(lambda q: np.full(3, q)) if call in ("black box", "emulate") else None
    prior = jaxmp.Prior(stats.norm(2460000.53, 0.01))
    problem = jaxmp.InverseProblem(forward or (lambda q: jnp.full(3, q)), prior, data, 1e-5)
    data += 1  # the problem has its own
    fn = problem.loglikelihood
    from_white = lambda z: 2460000.53 + 0.01 * np.asarray(z, float)
    found = {
        "black box": lambda: jaxmp.infer(KEY, problem, ess=200).draws.mean(),
        "emulate": lambda: jaxmp.emulate(KEY, problem).sample(KEY, 200).mean(),
        "learn": lambda: from_white(jaxmp.learn(KEY, fn, prior).white_starts[0]),
        "find_modes": lambda: jaxmp.find_modes(KEY, problem).position[0],
        "laplace": lambda: from_white(jaxmp.laplace(fn, prior, num_starts=1).white.mean),
    }[call]()
    assert abs(found - epoch) < 4 * 1e-5 / 3**0.5 / 200**0.5


def test_each_result_is_of_its_own_data_and_the_second_compiles_nothing(compilations):
    results = []
    for y in (np.zeros(10), np.full(10, 3.0)):
        compilations.clear()
        results.append(jaxmp.infer(KEY, lambda q: normal(y - q), white(10), ess=200))  # noqa: B023
    assert not compilations
    for result, datum in zip(results, (0, 3), strict=True):
        exact = 10 * (stats.norm(0, 2**0.5).logpdf(datum) + np.log(2 * np.pi) / 2)
        assert result.log_evidence == pytest.approx(exact, abs=1e-6)
        assert result.sampler.init(jnp.zeros(10)).logdensity == -5 * datum**2


@slow
def test_saving_and_pickling_run_no_model(tmp_path):
    calls = []
    box = jaxmp.black_box(lambda q: calls.append(1) or -np.sum(q**2), gradient=lambda q: -2 * q)
    result = jaxmp.infer(KEY, box, white(10), ess=200, max_evaluations=5000)
    before = len(calls)
    result.save(tmp_path / "run.nc")
    copies = result, jaxmp.load(tmp_path / "run.nc"), pickle.loads(pickle.dumps(result))
    for each in copies:
        assert each.log_evidence == pytest.approx(-5 * np.log(3), abs=1e-6)
        assert each.status == "converged"
    assert len(calls) == before and result.num_evaluations <= 5000


def test_dtype_is_checked():
    with pytest.raises(ValueError, match='dtype must be "float64" or "float32"'):
        jaxmp.infer(KEY, normal, white(2), dtype="float16")
