"""Tables and ArviZ's groups, from draws whose statistics are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from scipy import signal, stats

import jaxmp
from jaxmp.results.export import arviz
from tests.helpers import KEY, python, result_of

pytestmark = pytest.mark.usefixtures("quick_compiling", "close_figures")
RNG = np.random.default_rng(0)
Y = RNG.normal(size=12)
PRIOR = jaxmp.Gaussian(0.0, 10.0)


def test_statistics_are_summed_in_float64():
    draws = np.float32([5000, 101325] + [0.5, 2] * RNG.normal(size=(4, 50_000, 2)))
    result = result_of(draws)
    table, exact = result.summary(kind="stats"), draws.astype(float)
    np.testing.assert_allclose(table["mean"], exact.mean(axis=(0, 1)), rtol=1e-12)
    np.testing.assert_allclose(table["sd"], exact.std(axis=(0, 1)), rtol=1e-4)
    mean = result.to_arviz().posterior["position"].mean(["chain", "draw"])
    np.testing.assert_allclose(mean, table["mean"], rtol=1e-12)
    assert f"{table['mean'].iloc[1]:.2f}" in repr(table)


@pytest.mark.parametrize("unit", [1e-20, 1e-15, 1e-9, 2e11])
def test_units_change_only_the_scale_of_a_row(unit):
    x = signal.lfilter([1], [1, -0.9], RNG.normal(size=(2, 500))) + 50
    result = result_of({"plain": x, "si": unit * x})
    table = result.summary()
    scales = [1 if name.startswith(("ess", "r_hat")) else unit for name in table.columns]
    np.testing.assert_allclose(table.loc["si"], scales * table.loc["plain"], rtol=1e-3)
    for text in (str(table), table.to_string(), result._repr_html_()):
        assert f"{unit * x.std():.2e}"[-4:] in text and "0.000" not in text


def conjugate(data, std=1.0, **options):
    """A problem of one mean, with exact draws from its posterior."""
    forward = lambda q: jax.tree.map(lambda y: jnp.full(np.shape(y), q), data)
    problem = jaxmp.InverseProblem(forward, PRIOR, data, std, **options)
    y = np.concatenate([np.ravel(x) for x in jax.tree.leaves(problem.data)])
    variance = 1 / (np.isfinite(y).sum() + 0.01)
    draws = np.random.default_rng(1).normal(variance * np.nansum(y), variance**0.5, (4, 1000))
    return problem, result_of(draws.astype(np.float32))


def elpd(loo):
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo


# ArviZ 0.23 draws these from the newest pandas and Matplotlib.
@pytest.mark.filterwarnings("ignore:The inplace keyword", "ignore:Passing a dict or None as alias")
def test_loo_is_the_exact_one_and_the_standard_checks_run():
    series = pandas.Series(np.append(Y, np.nan), pandas.Index(np.arange(13) / 2, name="time"))
    problem, result = conjugate(series.rename("height"), missing="drop")
    data = result.to_arviz(problem, key=KEY)
    variance = 1 / 11.01
    exact = stats.norm.logpdf(Y, variance * (Y.sum() - Y), np.sqrt(1 + variance)).sum()
    assert abs(elpd(arviz().loo(data)) - exact) < 0.1
    np.testing.assert_array_equal(data.observed_data["time"], np.arange(12) / 2)
    new = data.posterior_predictive["height"]
    assert new.dims == ("chain", "draw", "time")
    assert abs(float((new - data.posterior["position"]).std()) - 1) < 4 / np.sqrt(2 * new.size)

    wide = conjugate(series.rename("height"), 5.0, missing="drop")[0]
    ranks = arviz().compare({"wide": result.to_arviz(wide), "right": data})
    assert list(ranks.index) == ["right", "wide"]
    if hasattr(arviz(), "plot_ppc"):
        assert arviz().plot_ppc(data, num_pp_samples=5).lines
    else:  # its name in ArviZ 1
        assert arviz().plot_ppc_dist(data, num_samples=5).viz


def test_several_data_sets_keep_their_own_gaps_and_labels(tmp_path):
    grid = xarray.DataArray(Y[:6].reshape(2, 3), {"site": ["a", "b"], "time": [1, 2, 3]})
    data = {"flow": grid.where(grid != Y[1]), "level": grid[0].drop_vars("site"), "total": 2.0}
    problem, result = conjugate(data, missing="drop")
    found = result.to_arviz(problem, key=KEY)
    flow = found.log_likelihood["flow"]
    np.testing.assert_array_equal(flow["flow_time"], [1, 3, 1, 2, 3])
    exact = stats.norm.logpdf(Y[[0, 2, 3, 4, 5]], result.draws[..., None])
    np.testing.assert_allclose(flow, exact, atol=1e-5)
    assert found.observed_data["level"].sel(time=3) == np.float32(Y[2])
    assert np.isfinite(elpd(arviz().loo(found, var_name="flow")))
    found.to_netcdf(str(tmp_path / "run.nc"), engine="h5netcdf")
    assert len(jaxmp.plots.predictive(result, problem).axes) == 5


def test_dims_and_coords():
    result = result_of({"field": RNG.normal(size=(1, 5, 2, 3))})
    data = result.to_arviz(dims={"field": ["x", "y"]}, coords={"x": ["left", "right"]})
    found = data.posterior["field"].sel(x="right", y=2)
    np.testing.assert_array_equal(found, result.draws["field"][..., 1, 2])
    for message, options in [
        ("must be 2 distinct names", {"dims": {"field": ["x"]}}),
        ("has 'feld'", {"dims": {"feld": ["x", "y"]}}),
        ("must have 2 values", {"coords": {"field_dim_0": [1]}}),
        ("give the problem too", {"key": KEY}),
        ("the problem's prior has shape", {"problem": conjugate(Y)[0]}),
    ]:
        with pytest.raises(ValueError, match=message):
            result.to_arviz(**options)


def test_a_black_box_runs_once_for_each_distinct_draw():
    calls = []
    model = jaxmp.black_box(lambda q: calls.append(q) or np.full(12, q))
    draws = np.repeat(np.float32([[0, 1, 2], [3, 4, 5]]), 4, axis=1)
    data = result_of(draws).to_arviz(jaxmp.InverseProblem(model, PRIOR, Y, 1.0), key=KEY)
    exact = stats.norm.logpdf(Y, draws[..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], exact, rtol=1e-5)
    assert len(calls) == 6


def test_kept_values_are_not_taken_for_positions(tmp_path):
    problem = conjugate(Y)[0]
    sampler = jaxmp.pcn(problem.loglikelihood, PRIOR)
    options = {"num_steps": 5, "num_warmup": 0, "keep": jnp.exp, "checkpoint": tmp_path}
    for result in (jaxmp.sample(KEY, sampler, **options), jaxmp.load(tmp_path)):
        with pytest.raises(ValueError, match="without keep"):
            result.to_arviz(problem)


@pytest.mark.slow
def test_numpyro_can_be_imported_after_a_summary():
    script = "from jaxmp.results import export; export.arviz(); import numpyro.distributions as d"
    with python("-c", f"{script}; d.distribution") as process:
        assert process.wait() == 0
