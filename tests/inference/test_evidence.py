"""The evidence is computed within the call, is counted, and has an honest error."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxmp
from jaxmp.fitting.bridge import bridge
from tests.helpers import KEY, normal

PRIOR = jaxmp.Gaussian(jnp.zeros(12), 1.0)


def skewed(q):
    """Under N(0, I), the logs of Gamma(3) variables."""
    return jnp.sum(3 * q - jnp.exp(q) + 0.5 * q**2)


EXACT = 12 * (special.gammaln(3) - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_error_of_a_bridge_is_its_spread(memory):
    """From N(0, 1) to N(2, 1), both normalised. The wrong twin takes a chain to be independent."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        shocks = rng.normal(size=(4, 600)) * (1 - memory**2) ** 0.5
        chains = 2 + signal.lfilter([1], [1, -memory], shocks)[:, 100:]
        weights = 2 * rng.normal(size=2000) - 2, 2 * chains - 2
        scores.append([x.log / x.error for x in (bridge(*weights), bridge(*weights, chains.size))])
    right, twin = np.transpose(scores)
    assert abs(right.mean()) < 4 / 200**0.5 and abs(right.std() - 1) < 4 / 400**0.5
    assert (abs(twin.std() - 1) > 4 / 400**0.5) == bool(memory)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, False])
def test_it_takes_at_most_a_fifth_of_the_evaluations(keep, tmp_path):
    result = jaxmp.infer(KEY, skewed, PRIOR, keep=keep, checkpoint=tmp_path)
    assert abs(result.log_evidence - EXACT) < 4 * result.log_evidence_error < 0.4
    own = result.num_evaluations - jaxmp.load(next(tmp_path.glob("hmc*"))).num_evaluations
    assert 0 < own <= result.num_evaluations / 5
    assert jaxmp.load(tmp_path).evidence == result.evidence


@pytest.mark.slow
def test_with_no_room_it_is_nan_and_reading_it_says_why(tmp_path):
    with pytest.warns(jaxmp.SamplingWarning, match="max_evaluations"):
        result = jaxmp.infer(KEY, skewed, PRIOR, max_evaluations=2500)
    result.save(tmp_path / "run.nc")
    for each in (result, jaxmp.load(tmp_path / "run.nc")):
        with pytest.warns(UserWarning, match="NaN, since the run ended.*Raise its limit"):
            assert np.isnan(each.log_evidence) and each.status == "max_evaluations"


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [None, False])
def test_a_bare_density_keeps_its_heavy_tails(gradient):
    """A Cauchy law of scale 20 and a Student one of scale 0.01, beside a normal one."""
    laws = stats.cauchy(0, 20), stats.t(2, 5, 0.01)

    def density(x):
        student = -1.5 * jnp.log1p(((x[1] - 5) / 0.01) ** 2 / 2)
        return -jnp.log1p((x[0] / 20) ** 2) + student + normal(x[2])

    result = jaxmp.infer(KEY, jaxmp.from_logdensity(density, jnp.zeros(3)), gradient=gradient)
    for draws, law in zip(np.moveaxis(result.draws, -1, 0), laws, strict=False):
        share = np.mean(np.abs(law.cdf(draws) - 0.5) > 0.475)
        assert abs(share - 0.05) < 4 * (0.05 * 0.95 / 1000) ** 0.5
    exact = np.log(20 * np.pi * 0.01 * 8**0.5 * (2 * np.pi) ** 0.5)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, place, gradient", [(2, 1e4, None), (3, -1e7, False), (12, 1e5, None)]
)
def test_a_bare_density_far_from_its_guess(size, place, gradient):
    model = jaxmp.from_logdensity(lambda x: normal(x - place), jnp.zeros(size))
    result = jaxmp.infer(KEY, model, ess=300, gradient=gradient)
    assert np.abs(result.draws.mean(axis=(0, 1)) - place).max() < 4 / 300**0.5
    assert result.log_evidence == pytest.approx(size / 2 * np.log(2 * np.pi), abs=0.05)
    assert result.num_evaluations < 20_000
