import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest

import jaxmp
from jaxmp.catalogues.calibration import LEVELS, band, below
from jaxmp.testing import check_calibration
from tests.helpers import KEY


def test_uniform_ranks_leave_the_band_as_often_as_it_says():
    low, high = band(300, 0.1)
    counts = np.array(
        [below(x) for x in np.random.default_rng(0).integers(LEVELS, size=(4000, 300))]
    )
    assert abs(np.any((counts < low) | (counts > high), axis=1).mean() - 0.1) < 4 * 0.3 / 4000**0.5


@pytest.mark.usefixtures("close_figures")
def test_the_plot_marks_ranks_that_leave_the_band():
    ranks = pandas.DataFrame({"even": np.arange(200) % 100, "low": np.arange(200) % 70})
    axes = jaxmp.plots.calibration(ranks).axes
    assert [(x.get_title(), x.lines[0].get_color()) for x in axes] == [
        ("even", "C0"),
        ("low", "C3"),
    ]
    with pytest.raises(ValueError, match="check_calibration"):
        jaxmp.plots.calibration(ranks / 7)


@pytest.mark.slow
def test_a_sound_model_passes_and_one_with_too_little_noise_fails():
    x, prior = np.linspace(0, 1, 5), jaxmp.Gaussian(np.zeros(2), 1.0)
    problem = jaxmp.InverseProblem(lambda q: q[0] * jax.numpy.exp(q[1] * x), prior, 0 * x, 0.1)
    ranks = check_calibration(KEY, problem, num_sets=100)
    assert ranks.shape == (100, 2) and list(ranks) == ["position[0]", "position[1]"]
    noisier = lambda key, q: problem.forward(q) + 0.3 * jax.random.normal(key, x.shape)
    with pytest.raises(AssertionError, match=r"not uniform for position\[0\]") as error:
        check_calibration(KEY, problem, num_sets=100, simulate=noisier)
    assert error.value.ranks["position[0]"].isin([0, 99]).mean() > 0.2


@pytest.mark.slow
def test_a_numpyro_model_with_counts_and_a_discrete_site_is_calibrated():
    def model(counts):
        rate = numpyro.sample("rate", dist.LogNormal(1.0))
        is_doubled = numpyro.sample("is_doubled", dist.Bernoulli(0.3))
        with numpyro.plate("day", 4):
            numpyro.sample("counts", dist.Poisson(rate * (1 + is_doubled)), obs=counts)

    ranks = check_calibration(KEY, jaxmp.from_numpyro(model, np.ones(4, int)), num_sets=100)
    assert list(ranks) == ["is_doubled", "rate"] and len(ranks) == 100
