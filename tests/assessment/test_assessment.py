"""Residuals, the warning of a misfit, contraction and the worth of data, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import jaxmp
from jaxmp.assessment import misfit
from tests.assessment.linear import Linear
from tests.helpers import KEY, result_of

pytestmark = pytest.mark.usefixtures("quick_compiling", "close_figures")
ERROR = 4 / np.sqrt(2 * 4000)  # four standard errors of a deviation from 4,000 exact draws
CELLS = np.linspace(0, 1, 600)
FIELD = np.exp(-((CELLS[:, None] - CELLS) ** 2) / 0.02) + 1e-4 * np.eye(600)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 1000),
        ({"size": 1, "unit": 1e-9}, 1000),
        ({"correlation": 0.8}, 1000),
        ({"size": 100, "count": 20}, 1000),
        pytest.param({"size": 600, "prior_cov": FIELD}, 250, marks=pytest.mark.slow),
    ],
)
def test_worth_and_contraction_have_their_closed_forms(options, count):
    model, error = Linear(**options), ERROR * (1000 / count) ** 0.5
    result, problem, each = (
        model.result(count),
        model.problem(),
        np.eye(len(model.data), dtype=bool),
    )
    table = jaxmp.data_worth(result, problem, "next")
    assert list(table.observed) == list(model.seen) and table.index[2] == "y[2]"
    without = [model.sd(model.seen & ~x) for x in each]
    np.testing.assert_allclose(table.sd_without, without, 1.5 * error)
    np.testing.assert_allclose(table.sd_with, [model.sd(model.seen | x) for x in each], 1.5 * error)
    assert set(table.method) == {"importance", "linear-Gaussian"}

    groups = np.arange(len(each)) % 3
    table = jaxmp.data_worth(result, problem, lambda y: 2 * y["next"], by=groups)
    for name, seen in (("sd_without", np.greater), ("sd_with", np.logical_or)):
        exact = [2 * model.sd(seen(model.seen, groups == i)) for i in range(3)]
        np.testing.assert_allclose(table[name], exact, 1.5 * error)

    table, variances = jaxmp.identifiability(result, problem), np.diag(model.posterior()[1])
    np.testing.assert_allclose(table.prior_sd, np.sqrt(np.diag(model.cov)), error / 2)
    np.testing.assert_allclose(1 - table.contraction, variances / np.diag(model.cov), 3 * error)
    assert list(table.index[:3]) == list(result.summary(kind="stats").index[:3])


def test_worth_on_a_nonlinear_model_is_that_of_refitting():
    """Each refit is by quadrature. A linear-Gaussian estimate is allowed a tenth."""
    times, rng = np.array([0.2, 0.5, 1, 1.5, 2, 3, 4]), np.random.default_rng(0)
    decay = lambda q, t: jnp.exp(q[0] - jnp.exp(q[1]) * t)
    data = np.asarray(decay([0.3, -0.5], times)) + 0.1 * rng.normal(size=7)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 600)] * 2), -1).reshape(-1, 2)
    curves = np.exp(grid[:, :1] - np.exp(grid[:, 1:]) * np.r_[times, 2.5])
    terms = stats.norm.logpdf(data, curves[:, :-1], 0.1)

    def weights(terms):
        density = np.exp(terms.sum(axis=1) - np.sum(grid**2, axis=1) / 2)
        return density / density.sum()

    exact = [
        np.cov(curves[:, -1], aweights=weights(np.delete(terms, i, 1)), ddof=0) ** 0.5
        for i in range(7)
    ]
    draws = rng.choice(grid, (4, 1000), p=weights(terms)) + rng.uniform(-0.005, 0.005, (4, 1000, 2))
    forward = lambda q: {"y": decay(q, times), "later": decay(q, 2.5)}
    prior = jaxmp.Gaussian(jnp.zeros(2), 1.0)
    problem = jaxmp.InverseProblem(forward, prior, {"y": data}, 0.1, forecasts=["later"])
    table = jaxmp.data_worth(result_of(draws), problem, "later")
    errors = np.abs(table.sd_without / exact - 1)
    assert errors[table.method == "importance"].max() < ERROR and errors.max() < 0.1
    assert np.abs(table.sd_with / exact - 1).max() > 0.1


def test_counts_and_an_unknown_noise_level_have_a_worth():
    import numpyro.distributions as dist

    exposures, counts = np.array([1.0, 2, 3, 4, 30, 5]), np.array([2, 5, 5, 9, 61, np.nan])
    problem = jaxmp.InverseProblem(
        lambda q: {"n": q * exposures, "rate": q},
        jaxmp.Prior(stats.gamma(2)),
        {"n": counts},
        likelihood=lambda mean, q: dist.Poisson(mean["n"]),
        missing="drop",
        forecasts="rate",
    )
    result = result_of(np.random.default_rng(0).gamma(84, 1 / 41, (4, 1000)))
    table = jaxmp.data_worth(result, problem, "rate")
    exact = np.sqrt(84 - counts[:5]) / (41 - exposures[:5])
    np.testing.assert_allclose(table.sd_without[:4], exact[:4], ERROR)
    np.testing.assert_allclose(table.sd_without.iloc[4], exact[4], 0.1)
    np.testing.assert_allclose(table.sd_with.iloc[5], np.sqrt(84 / 41 / 46), ERROR)
    pearson = (counts - 84 / 41 * exposures) / np.sqrt(84 / 41 * exposures)
    np.testing.assert_allclose(jaxmp.residuals(result, problem)["n"], pearson, atol=0.1)


def labelled():
    wells = pd.Index(["north", "south"], name="well")
    data = {
        "heads": pd.DataFrame([[1.0, 2], [3, np.nan]], pd.date_range("2020", periods=2), wells),
        "flow": pd.Series([4.0, 5], wells),
        "grid": xarray.DataArray([6.0], {"depth": [9.5]}),
        "wave": np.array([1 + 2j]),
    }
    forward = lambda q: {
        k: q * jnp.ones(x.shape, np.asarray(x).dtype.kind == "c" and complex or float)
        for k, x in data.items()
    }
    problem = jaxmp.InverseProblem(forward, jaxmp.Gaussian(0.0, 1.0), data, 0.5, missing="drop")
    return data, problem, result_of(np.tile([0.9, 1.1], (1, 20)))


def test_residuals_are_labelled_as_the_data_are():
    data, problem, result = labelled()
    found = jaxmp.residuals(result, problem)
    pd.testing.assert_frame_equal(found["heads"], (data["heads"] - 1) / 0.5)
    pd.testing.assert_series_equal(found["flow"], (data["flow"] - 1) / 0.5)
    xarray.testing.assert_allclose(found["grid"], (data["grid"] - 1) / 0.5)
    np.testing.assert_allclose(found["wave"], [4j], atol=1e-9)


def test_data_are_grouped_by_their_own_axes():
    _, problem, result = labelled()
    rows = lambda by: list(jaxmp.data_worth(result, problem, "position", by=by).index)
    assert rows(None)[1:4] == ["flow[south]", "grid[9.5]", "heads[2020-01-01, north]"]
    assert rows("well") == ["north", "south", "grid[9.5]", "wave[0]"]
    assert rows({"heads": "all heads", "flow": ["a", "a"]}) == [
        "a",
        "grid[9.5]",
        "all heads",
        "wave[0]",
    ]
    for by, words in (("wel", "no axis"), ({"head": 0}, "keys must be"), ([1, 2, 3], "shape")):
        with pytest.raises(ValueError, match=words):
            rows(by)
    with pytest.raises(ValueError, match="forecast has 'nest'"):
        jaxmp.data_worth(result, problem, "nest")


def test_a_sound_model_is_rarely_warned_of_and_a_wrong_one_is():
    """The mean of 50 data, with its exact draws, under the model and under two faults."""
    rng, prior = np.random.default_rng(0), jaxmp.Gaussian(0.0, 1.0)
    problem = jaxmp.InverseProblem(lambda q: q * jnp.ones(50), prior, np.zeros(50), 1.0)

    def message(y):
        q = rng.normal(y.sum() / 51, 51**-0.5, 64)
        scores = y - q[:, None]
        fit = misfit.Fit(-scores, np.ones_like(scores), np.sum(scores**2, axis=1), None)
        return misfit.warning(problem, fit)

    sound = rng.normal(size=(10_000, 1)) + rng.normal(size=(10_000, 50))
    assert sum(message(y) is not None for y in sound) < 10  # half of 1 in 500
    assert sum(message(2 * y) is not None for y in sound[:100]) > 95
    assert "worst are y[7] (+" in message(sound[0] + 8 * (np.arange(50) == 7))


def test_a_dropped_datum_is_conditioned_on_the_others():
    t = np.arange(12.0)
    y, cov = np.where(t < 10, 2.0, np.nan), 0.95 ** abs(t[:, None] - t)
    forward, prior = lambda q: q * jnp.ones(12), jaxmp.Gaussian(0.0, 0.1)
    problem = jaxmp.InverseProblem(forward, prior, y, noise_cov=cov, missing="drop")
    weights = 0.01 * np.linalg.solve(cov[:10, :10] + 0.01, np.ones(10))
    draws = np.random.default_rng(0).normal(
        weights @ y[:10], 0.1 * (1 - weights.sum()) ** 0.5, (4, 1000)
    )
    ax = jaxmp.plots.predictive(result_of(draws), problem, max_draws=4000).axes[0]
    band = ax.collections[0].get_paths()[0].vertices
    ends = lambda i: np.intersect1d(*(band[band[:, 0] == i + edge, 1] for edge in (-0.5, 0.5)))
    np.testing.assert_allclose(ends(10), [1.39, 2.41], atol=0.045)
    assert np.ptp(ends(9)) > 3  # an observed datum is simulated anew

    model = Linear(correlation=0.8)
    found = model.result().to_arviz(model.problem(), key=KEY)
    total = model.matrix @ model.cov @ model.matrix.T + model.noise
    gain = np.linalg.solve(total[:9, :9], total[:9, 9:]).T
    sd = np.sqrt(np.diag(total[9:, 9:] - gain @ total[:9, 9:]))
    z = (found.predictions["y"] - gain @ model.data[:9]) / sd
    assert (
        z["y_dim_0"].values.tolist() == [9, 10, 11]
        and found.posterior_predictive["y"].shape[2] == 9
    )
    assert abs(z.mean(["chain", "draw"])).max() < 4 / 4000**0.5
    assert abs(z.std(["chain", "draw"]) - 1).max() < ERROR


def test_the_plots_show_the_tables_values():
    model = Linear()
    result, problem = model.result(), model.problem()
    ax = jaxmp.plots.residuals(result, problem).axes[0]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), jaxmp.residuals(result, problem)["y"])
    table = jaxmp.data_worth(result, problem, "next")
    observed, dropped = jaxmp.plots.data_worth(result, problem, "next").axes
    assert observed.get_yticklabels()[0].get_text() == table.sd_without.idxmax()
    gain = 100 * (1 - table.sd_with / table.sd_without)[9:].max()
    assert dropped.patches[0].get_width() == pytest.approx(gain)
    prior_sd = np.sqrt(model.ahead @ model.cov @ model.ahead)
    for figure, sds in (
        (jaxmp.plots.forecast(result, problem, "next"), (prior_sd, model.sd())),
        (jaxmp.plots.prior_posterior(result, problem), (1, model.posterior()[1][0, 0] ** 0.5)),
    ):
        widths = [np.ptp(x.get_data().edges) for x in figure.axes[0].patches]
        np.testing.assert_allclose(widths, 2 * stats.norm.ppf(0.998) * np.array(sds), 0.2)
