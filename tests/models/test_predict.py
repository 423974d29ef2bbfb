"""Predictions at new inputs match closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmp
from jaxmp import from_numpyro, predict
from tests.helpers import KEY, result_of, z_scores

pytestmark = pytest.mark.usefixtures("quick_compiling")
slow = pytest.mark.slow
NOISE = np.random.default_rng(0).normal(size=(4, 1024))
SLOPES, NEW_X = 2 + 0.5 * NOISE, np.array([-1.0, 3.0])


def assert_normal(draws, mean, variance):
    """The twin has no share of the posterior's own spread."""
    assert draws.shape[:2] == NOISE.shape
    rows = draws.reshape(NOISE.size, -1)
    assert z_scores(rows, mean).max() < 4 and z_scores((rows - mean) ** 2, variance).max() < 4
    assert z_scores((rows - mean) ** 2, 0.7 * np.asarray(variance)).max() > 4


def line(x, y=None, law=lambda mean: dist.Normal(mean, 1.0)):
    slope = sample("slope", dist.Normal(0, 10))
    with plate("row", len(x)):
        sample("y", law(deterministic("mean", slope * x)), obs=y)


@pytest.mark.parametrize("y", [None, np.zeros(2)], ids=["no data", "dummy data"])
def test_new_covariates(y, tmp_path):
    result_of({"slope": SLOPES, "mean": np.zeros((4, 1024, 7))}).save(tmp_path / "fit.nc")
    new = predict(KEY, jaxmp.load(tmp_path / "fit.nc"), from_numpyro(line, NEW_X, y))
    assert sorted(new) == ["mean", "y"]
    np.testing.assert_allclose(new["mean"], SLOPES[..., None] * NEW_X, 1e-5)
    assert_normal(new["y"], 2 * NEW_X, 1 + 0.25 * NEW_X**2)


def test_to_arviz_predicts_at_new_covariates():
    data = result_of({"slope": SLOPES}).to_arviz(from_numpyro(line, NEW_X), key=KEY)
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "row")
    assert_normal(data.posterior_predictive["y"].values, 2 * NEW_X, 1 + 0.25 * NEW_X**2)


@slow
@pytest.mark.parametrize(
    "law", [lambda x: dist.Poisson(x**2), lambda x: dist.Binomial(9, logits=x)]
)
def test_new_counts(law):
    model = from_numpyro(line, NEW_X, law=law)
    new = predict(KEY, result_of({"slope": SLOPES / 4}), model)
    assert new["y"].dtype.kind == "i" and model.prior.white_size == 1
    assert z_scores((new["y"] - law(new["mean"]).mean).reshape(-1, 2), 0).max() < 4


def groups(count, has_new=False):
    mu = sample("mu", dist.Normal(0, 10))
    sample("effects", dist.Normal(mu, 0.5).expand([count]))
    if has_new:
        sample("y", dist.Normal(sample("new", dist.Normal(mu, 0.5)), 0.2))


def test_a_new_group_and_a_changed_shape():
    result = result_of({"mu": SLOPES, "effects": np.zeros((4, 1024, 3))})
    new = predict(KEY, result, from_numpyro(groups, 3, has_new=True))
    assert sorted(new) == ["new", "y"]
    assert_normal(new["new"], 2.0, 0.5)
    assert_normal(new["y"] - new["new"], 0.0, 0.04)
    with pytest.raises(ValueError, match=r"'effects' has shape \(3,\) in the draws, and \(4,\)"):
        predict(KEY, result, from_numpyro(groups, 4))


@slow
def test_past_the_end_of_a_scan():
    def walk(length):
        def step(last, _):
            x = sample("x", dist.Normal(last + 1, 0.5))
            sample("y", dist.Normal(x, 0.2))
            return x, None

        scan(step, 0.0, None, length=length)

    result = result_of({"x": np.stack([0 * SLOPES, SLOPES], -1)})
    new, ahead = predict(KEY, result, from_numpyro(walk, 5)), np.arange(4)
    np.testing.assert_allclose(new["x"][..., :2], result.draws["x"], 1e-6)
    assert_normal(new["y"][..., 1:], 2 + ahead, 0.29 + 0.25 * ahead)
    assert_normal(np.diff(new["x"][..., 1:]), 1.0, 0.25)
    with pytest.raises(ValueError, match="'x' has shape"):
        predict(KEY, result, from_numpyro(walk, 1))


@slow
def test_past_the_end_of_the_data_that_condition_a_scan():
    def series(y, length):
        drift = sample("drift", dist.Normal(0, 10))
        with handlers.condition(data={"y": y}):
            scan(lambda y, _: (sample("y", dist.Normal(y + drift)), None), 0.0, None, length=length)

    model, ahead = from_numpyro(series, jnp.array([3.0, 5.0]), 5), np.arange(1, 4)
    new = predict(KEY, result_of({"drift": SLOPES}), model)["y"]
    assert (new[..., :2] == [3, 5]).all()
    assert_normal(new[..., 2:], 5 + 2 * ahead, ahead + 0.25 * ahead**2)
    assert_normal(np.diff(new[..., 1:]) - SLOPES[..., None], 0.0, 1.0)
    with pytest.raises(ValueError, match="serves only predict"):
        jaxmp.infer(KEY, model)


@slow
def test_missing_counts_are_drawn_afterwards():
    def fn():
        rate = sample("rate", dist.Exponential())
        with plate("n", 2):
            sample("y", dist.Poisson(rate), obs=np.array([7, 0]), obs_mask=np.array([True, False]))

    model = from_numpyro(fn)
    y = model.completed(KEY, {"rate": np.full((2, 1024), 3.0)})["y"].reshape(-1, 2)
    assert (y[:, 0] == 7).all() and z_scores(y[:, 1], 3.0) < 4 and model.prior.is_proper
    np.testing.assert_allclose(
        model.logdensity({"rate": 3.0}), stats.poisson(3).logpmf(7) - 3, 1e-5
    )


def problem(forward, **others):
    prior = jaxmp.Prior({"slope": stats.norm(0, 10)} | others)
    return jaxmp.InverseProblem(forward, prior, np.full(2, np.nan), 1.0, missing="drop")


def test_an_inverse_problem_with_a_new_unknown():
    result = result_of({"slope": SLOPES})
    later = problem(lambda q: q["slope"] * NEW_X + q["shift"], shift=stats.norm(1, 2))
    assert_normal(predict(KEY, result, later), 2 * NEW_X + 1, 5 + 0.25 * NEW_X**2)
    with pytest.raises(ValueError, match=r"q\['slope'\] has shape \(\) in the draws, and \(2,\)"):
        predict(KEY, result, problem(lambda q: q["slope"], slope=stats.norm(np.zeros(2))))


def test_a_black_box_is_run_once_for_each_distinct_draw_and_says_so(capsys):
    runs = []
    later = problem(jaxmp.black_box(lambda q: runs.append(q) or 1e3 * q["slope"] * NEW_X))
    result = result_of({"slope": np.repeat(SLOPES[:, :50], 2, axis=1)})
    new = predict(KEY, result, later, progress=True)
    assert len(runs) == 200 and "200 runs of the black box" in capsys.readouterr().err
    np.testing.assert_allclose(new, 1e3 * result.draws["slope"][..., None] * NEW_X, atol=6)
    assert predict(KEY, result, later, num_draws=20).shape == (4, 5, 2) and len(runs) == 220
    assert predict(KEY, result, later, num_draws=3).shape == (3, 1, 2)


@pytest.mark.parametrize("is_numpyro", [True, False])
def test_predictions_keep_the_digits_of_float64_draws(is_numpyro):
    x = 1e7 + np.array([0.1, 0.3])
    model = from_numpyro(line, x) if is_numpyro else problem(lambda q: q["slope"] * x)
    new = predict(KEY, result_of({"slope": np.full(NOISE.shape, 100.0)}), model)
    assert_normal((new["y"] if is_numpyro else new) - 100 * x, 0.0, 1.0)


def test_refusals():
    result, model = result_of({"slope": SLOPES}), from_numpyro(line, NEW_X)
    flat = lambda: (line(NEW_X), sample("x", dist.Normal().mask(False)))
    for message, arguments in {
        "result must come from": ({"slope": SLOPES}, model),
        "model must be": (result, line),
        "none of the model's latent sites": (result_of({"a": SLOPES}), model),
        "'x' is new, and has a flat prior": (result, from_numpyro(flat)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            predict(jax.random.key(0), *arguments)
