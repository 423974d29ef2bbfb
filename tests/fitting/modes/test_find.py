from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from experiments.helpers import known
from jaxmp.fitting.modes import valleys
from jaxmp.fitting.modes.find import find_modes
from tests.helpers import KEY


def model(loglikelihood, prior):
    return SimpleNamespace(loglikelihood=loglikelihood, prior=prior)


def white(size):
    return jaxmp.Gaussian(jnp.zeros(size), 1.0)


@pytest.mark.parametrize("gradient", [True, False])
def test_every_mode_is_found_once(gradient):
    bumps, prior, _ = known.multimodal(0, 5, 5)
    summits = find_modes(KEY, model(bumps, prior), gradient=gradient)
    assert len(summits) == 5 and summits.hits.min() >= 3 and not summits.is_single
    gaps = np.linalg.norm(summits.position[:, None] - bumps.centers, axis=2)
    assert gaps.min(axis=0).max() < 0.3 and np.all(np.diff(summits.logdensity) <= 0)


def test_one_mode_of_a_field_costs_little():
    problem, mean, std, _ = known.field(2048)
    summits = find_modes(KEY, problem)
    assert len(summits) == 1 and summits.is_single and summits.num_evaluations < 1500
    assert np.all(np.abs(problem.forward(summits.position[0]) - mean) < 0.2 * std)
    assert "32 climbs" in summits.promise and "9.4%" in summits.promise


def test_a_funnel_has_no_summit_and_costs_little():
    funnel = lambda q: jnp.sum(q[1:] ** 2 * (1 - jnp.exp(-6 * q[0]))) / 2 - 3 * 20 * q[0]
    summits = find_modes(KEY, model(funnel, white(21)))
    assert not summits.is_summit.any() and summits.is_single and summits.num_evaluations < 5000


def test_wild_slopes_and_overflow_under_a_vague_prior():
    counts = jnp.array([3.0, 40.0, 500.0])
    poisson = lambda q: jnp.sum(counts * q - jnp.exp(q))
    summits = find_modes(KEY, model(poisson, jaxmp.Gaussian(jnp.zeros(3), 100.0)))
    assert summits.is_single and summits.num_evaluations < 5000
    np.testing.assert_allclose(summits.position[0], np.log(counts), atol=0.1)


def test_a_guess_finds_a_needle_in_a_black_box_whose_runs_are_all_counted():
    calls = []

    def needle(q):
        calls.extend(q["E"])
        return np.logaddexp(0, 30 - 0.5 * ((q["E"] - 3e11) / 1e7) ** 2)

    problem = model(jaxmp.black_box(needle, vectorized=True), jaxmp.Gaussian({"E": 2e11}, 5e10))
    summits = find_modes(KEY, problem, starts={"E": np.array([3.0001e11])})
    assert summits.position["E"][0] == pytest.approx(3e11, abs=1e7)
    assert summits.num_evaluations == len(calls)


def test_a_limit_holds_and_is_a_warning():
    waves = model(lambda q: 5 * jnp.sum(jnp.cos(20 * q)), white(3))
    with pytest.warns(jaxmp.SamplingWarning, match="cut short.*max_evaluations"):
        summits = find_modes(KEY, waves, max_evaluations=1000)
    assert summits.num_evaluations <= 1000 and len(summits) and not summits.is_complete


def test_bad_input_is_named():
    bounded = model(lambda q: -q, jaxmp.Prior(stats.uniform()))
    with pytest.raises(TypeError, match="model must have"):
        find_modes(KEY, lambda q: q)
    with pytest.raises(ValueError, match="starts"):
        find_modes(KEY, bounded, starts=np.array([2.0]))
    with pytest.raises(ValueError, match="not finite at any"):
        find_modes(KEY, model(lambda q: q[0] * jnp.nan, white(1)))


def test_an_angle_has_summits():
    prior = jaxmp.Prior({"a": jaxmp.Gaussian(0.0, 1.0), "phase": jaxmp.periodic(0, 2 * np.pi)})
    found = find_modes(KEY, model(lambda q: 50 * jnp.cos(2 * (q["phase"] - 1)), prior))
    assert list(found.is_summit) == [True, True]
    np.testing.assert_allclose(np.sort(found.position["phase"]), [1, 1 + np.pi], atol=0.02)


def unequal(size, seed, widths, fall):
    """Equal masses. The wide bump's slopes cover 99% of the prior."""
    centres, widths = np.random.default_rng(seed).normal(size=(len(widths), size)), np.c_[widths]
    parts = lambda q: jnp.sum(-np.log(widths) - fall((q - centres) / widths), axis=1)
    return model(lambda q: jax.nn.logsumexp(parts(q)) + q @ q / 2, white(size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search for modes was cut short")
@pytest.mark.parametrize("gradient", [True, False])
def test_a_narrow_mode_with_a_small_basin_is_found(gradient, monkeypatch):
    """The basins are 1% of the prior. The wrong twin only climbs, and mostly misses them."""
    problem, keys = (
        unequal(12, 0, [0.25, 0.15, 0.12], lambda u: u**2 / 2),
        jax.random.split(KEY, 10),
    )
    narrow = np.random.default_rng(0).normal(size=(3, 1, 12))[1:]

    def successes():
        each = (find_modes(key, problem, gradient=gradient, max_evaluations=8000) for key in keys)
        return sum(np.linalg.norm(x.position - narrow, axis=-1).min() < 0.5 for x in each)

    assert successes() >= 7
    monkeypatch.setattr(valleys, "strays", lambda *_: np.zeros((0, 12)))
    assert successes() < 7


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, seed, widths, fall, mass",
    [
        (12, 0, [0.25, 0.15, 0.12], lambda u: u**2 / 2, (2 * np.pi) ** 0.5),
        (8, 3, [0.3, 0.13], lambda u: 2 * jnp.logaddexp(u, -u), 0.5),
    ],
    ids=["Gaussian", "logistic"],
)
def test_infer_weighs_the_narrow_modes_beside_a_wide_one(size, seed, widths, fall, mass):
    result = jaxmp.infer(KEY, unequal(size, seed, widths, fall), ess=400)
    exact = np.log(len(widths)) + size * np.log(mass / (2 * np.pi) ** 0.5)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.4
    assert len(result.modes) == len(widths)
