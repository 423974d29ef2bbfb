"""Each draw keeps the outputs of its run, on every route, and nothing runs the simulator again."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.inference import by_emulation, outputs
from jaxmp.results.export import arviz
from tests.assessment.linear import Linear
from tests.fitting.emulation.decay import DATA, KEY, PRIOR, Decay, decay
from tests.helpers import assert_same

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("close_figures")


def whole(q):
    """A forecast that no emulator could follow, and a smooth one."""
    later = q[..., :1] * np.exp(-np.exp(q[..., 1:]) * [4, 5])
    return {"y": decay(q), "wild": np.sin(1e4 * q[..., 0]), "4 h": later}


class Forecasting(Decay):
    def __call__(self, q):
        super().__call__(q)
        return whole(q)

    def problem(self, data=DATA, forecasts=("wild", "4 h"), **options):
        box = jaxmp.black_box(self, **options)
        return jaxmp.InverseProblem(box, PRIOR, {"y": data}, 0.05, forecasts=forecasts)


def assert_own(found, draws):
    for name, x in found.items():
        np.testing.assert_allclose(x, whole(draws)[name], atol=1e-9)


@slow
def test_forecasts_change_no_draw_and_reach_files_plots_and_tables(tmp_path):
    simulator = Forecasting()
    result = jaxmp.infer(KEY, problem := simulator.problem(), ess=300)
    plain = jaxmp.infer(KEY, Decay().problem(), ess=300)
    np.testing.assert_allclose(result.draws, plain.draws, 1e-6)
    np.testing.assert_allclose(plain.outputs, decay(plain.draws), 1e-9)
    assert sorted(result.outputs) == ["4 h", "wild", "y"]
    assert_own(result.outputs, result.draws)
    assert_own(result.prior_forecasts, result.reference.runs.parameters[:64])

    result.map(lambda q: {"size": q[0]}).save(tmp_path / "run.nc", problem, key=KEY)
    for found in (jaxmp.load(tmp_path / "run.nc"), pickle.loads(pickle.dumps(result))):
        assert_same(found.outputs, result.outputs)
        assert_same(found.to_arviz(problem).outputs["4 h"].values, result.outputs["4 h"])
    found = jaxmp.load(tmp_path / "run.nc")
    assert (
        arviz().from_netcdf(str(tmp_path / "run.nc")).outputs["wild"].shape
        == found.stats["lp"].shape
    )
    assert result.to_arviz(problem, dims={"y": ["time"]}).outputs["y"].dims[-1] == "time"
    jaxmp.plots.predictive(found, problem), jaxmp.plots.residuals(found, problem)
    assert len(jaxmp.plots.forecast(found, problem, "4 h").axes[0].collections) == 2
    assert len(jaxmp.data_worth(found, problem, "4 h[1]")) == 8
    assert simulator.count == result.num_evaluations == plain.num_evaluations

    result.to_arviz(simulator.problem(DATA + 1))  # other data may be of another simulator
    assert simulator.count > result.num_evaluations


@slow
@pytest.mark.parametrize("route", ["emulation", "learning", "gradient"])
def test_outputs_outlast_a_failure_on_every_route(route, tmp_path, monkeypatch):
    if route == "learning":
        monkeypatch.setattr(by_emulation, "suits", lambda request: False)
    simulator, options = Forecasting(), {"gradient": "finite"} if route == "gradient" else {}
    infer = lambda ess: jaxmp.infer(KEY, simulator.problem(**options), ess=ess, checkpoint=tmp_path)
    first = infer(200)
    goal = int(2 * first.ess)
    simulator.last = simulator.count + 100
    with pytest.raises(jaxmp.ModelError):
        infer(goal)
    with open(next(tmp_path.glob("outputs-*.bin")), "ab") as file:
        file.write(b"half a row")
    simulator.last = np.inf
    result = infer(goal)
    assert result.num_steps > first.num_steps
    assert_own(result.outputs, result.draws)
    assert_same(jaxmp.load(tmp_path).outputs, result.outputs)
    count = simulator.count
    assert_same(infer(goal).outputs, result.outputs)
    assert simulator.count - count < 100


@slow
def test_a_finished_folder_gains_forecasts_by_counted_runs(tmp_path):
    box = jaxmp.black_box(lambda q: {"y": decay(q)})
    options = {"ess": 200, "checkpoint": tmp_path}
    first = jaxmp.infer(KEY, jaxmp.InverseProblem(box, PRIOR, {"y": DATA}, 0.05), **options)
    simulator = Forecasting()
    result = jaxmp.infer(KEY, simulator.problem(), **options)
    assert_own(result.outputs, first.draws)
    assert result.num_evaluations - first.num_evaluations == simulator.count - 1

    box = jaxmp.black_box(lambda q: whole(q) | {"wild": q[1]})  # the same name, for something else
    other = jaxmp.InverseProblem(box, PRIOR, {"y": DATA}, 0.05, forecasts=["wild", "4 h"])
    np.testing.assert_allclose(
        jaxmp.infer(KEY, other, **options).outputs["wild"], first.draws[..., 1]
    )


@slow
def test_the_emulators_draws_get_emulated_forecasts():
    simulator = Forecasting()
    with pytest.warns(jaxmp.SamplingWarning, match="too few for exact draws"):
        result = jaxmp.infer(KEY, simulator.problem(), max_evaluations=300)
    for name in ("y", "4 h"):
        true = whole(result.draws)[name]
        assert np.all((result.outputs[name] - true).std((0, 1)) < 0.05 * true.std((0, 1)))
    assert simulator.count == 300


@slow
@pytest.mark.parametrize("is_outside", [True, False])
def test_keep_and_keep_outputs_store_less(is_outside):
    model = Linear(size=2)
    problem = model.problem(jaxmp.black_box(model.forward) if is_outside else None)
    keeps = {"keep": lambda q: q @ model.matrix[-1], "keep_outputs": lambda y: y["y"][-1]}
    result = jaxmp.infer(KEY, problem, ess=100, **keeps)
    np.testing.assert_allclose(result.outputs, result.draws, atol=1e-6)


@slow
def test_of_very_large_outputs_only_the_forecasts_are_kept(monkeypatch):
    monkeypatch.setattr(outputs, "_MOST_BYTES", 1000)
    assert list(jaxmp.infer(KEY, Linear(correlation=0.8).problem(), ess=100).outputs) == ["next"]


@slow
def test_a_jax_models_forecast_has_its_closed_form_even_under_a_limit():
    model = Linear(correlation=0.8)
    result = jaxmp.infer(KEY, problem := model.problem(), ess=1000)
    z = (result.outputs["next"] - model.ahead @ model.posterior()[0]) / model.sd()
    assert abs(z.mean()) < 4 / 1000**0.5 and abs(z.std() - 1) < 4 / 1000**0.5
    np.testing.assert_allclose(result.outputs["y"], result.draws @ model.matrix.T, atol=1e-9)

    other = model.problem(lambda q: model.forward(2 * q))
    terms = [result.to_arviz(x).log_likelihood["y"] for x in (problem, other)]
    assert terms[1].mean() < terms[0].mean() - 1
    with warnings.catch_warnings(action="ignore"):
        cut = jaxmp.infer(KEY, problem, ess=10**6, max_evaluations=20_000, gradient=False)
    assert cut.num_evaluations <= 20_000
    np.testing.assert_allclose(cut.outputs["next"], cut.draws @ model.ahead, atol=1e-9)


@slow
@pytest.mark.parametrize("keep", [None, jnp.sum])
def test_infer_warns_of_a_misfit_and_names_the_datum(keep):
    data = DATA + (np.arange(8) == 5)
    problem = jaxmp.InverseProblem(lambda q: q[0] * decay(np.array([1, -0.5])), PRIOR, data, 0.05)
    with pytest.warns(jaxmp.SamplingWarning, match=r"too sure of itself.*worst are y\[5\] \(\+"):
        jaxmp.infer(KEY, problem, ess=200, keep=keep)


@pytest.mark.parametrize(
    ("data", "forecasts", "words"),
    [
        (DATA, ["4 h"], "data that are a dict"),
        ({"y": DATA}, ["y"], "which has data"),
        ({"y": DATA}, ["sooner"], r"forecasts \['sooner'\], got the keys"),
        ({"y": DATA}, [], "name its other entries in forecasts"),
        ({"y": DATA}, 3, "list of keys"),
    ],
)
def test_bad_forecasts_are_named(data, forecasts, words):
    forward = lambda q: {"y": q[0] * jnp.ones(8), "4 h": q[1]}
    with pytest.raises((TypeError, ValueError), match=words):
        jaxmp.InverseProblem(forward, PRIOR, data, 0.05, forecasts=forecasts)


def test_a_black_box_is_known_by_its_code_and_its_numbers():
    def model(times, calls):
        return jaxmp.black_box(lambda q: calls.append(q) or q * times).simulator.identity

    assert model(np.ones(2), []) == model(np.ones(2), [1]) != model(np.zeros(2), [])
    others = (
        lambda q: q**2,
        lambda q: 2 * q,
        lambda q: 3 * q,
        np.sin,
        np.cos,
        Decay(),
        Forecasting(),
    )
    assert len({jaxmp.black_box(fn).simulator.identity for fn in others}) == len(others)


def test_a_black_box_that_lacks_a_forecast_is_told_so():
    problem = Forecasting().problem(forecasts=["wild", "4 h", "sooner"], on_error="reject")
    with pytest.raises(jaxmp.ModelError, match="sooner"):
        problem.loglikelihood(jnp.zeros(2))
