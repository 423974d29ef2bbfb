import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto
from scipy import stats

import jaxmp
from jaxmp.chains.run import Run
from jaxmp.fitting import abilities
from jaxmp.fitting.mixtures.schedule import Schedule
from jaxmp.results import export
from tests.helpers import KEY, assert_same, z_scores

PRIOR = jaxmp.Gaussian(jnp.zeros(2), 10.0)


def peak(q):
    return -50 * jnp.sum((q - 3) ** 2)


def infer(**options):
    return jaxmp.infer(KEY, peak, PRIOR, gradient=False, **options)


def assert_mean(draws, mean, std):
    arviz, draws = export.arviz(), np.asarray(draws, float)
    assert arviz.rhat(draws) < 1.01 and (ess := arviz.ess(draws)) >= 990
    assert abs(draws.mean() - mean) < 4 * std / ess**0.5 and abs(draws.std() / std - 1) < 0.1


@pytest.fixture(scope="module")
def whole():
    return infer()


def test_it_reaches_the_goal_counts_the_learning_and_says_what_it_chose(whole):
    assert_mean(whole.draws[..., 0], 3 / 1.0001, 0.1)
    assert whole.num_evaluations == whole.reference.num_evaluations + 4 * (101 + whole.num_steps)
    assert whole.method.startswith("pcn") and whole.method in repr(whole)


def test_the_chains_start_farther_apart_than_draws_do(whole):
    assert np.linalg.norm(np.std(whole.reference.starts[:4], axis=0)) > 1.5 * 0.1 * 2**0.5


def test_one_bar_shows_the_ess(whole, capsys, monkeypatch):
    bars, plain = [], tqdm.auto.tqdm
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **x: bars.append(x) or plain(**x))
    infer(progress=True)
    shown = capsys.readouterr().err
    assert len(bars) == 1 and "of 1000" in shown and whole.method.split(";")[0] in shown


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["learning", "warm-up", "sampling"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_at_any_stage_loses_nothing(whole, stage, number, tmp_path, monkeypatch):
    def learn(*args, plain=Schedule.advance):
        if stage == "learning" and args[2].tally.rounds == 3:
            signal.raise_signal(number)
        return plain(*args)

    def advance(run, steps, room, plain=Run.advance):
        if run.done >= {"warm-up": 1, "sampling": 150}.get(stage, np.inf):
            signal.raise_signal(number)
        return plain(run, min(steps, 30), room)

    with monkeypatch.context() as patch:
        patch.setattr(Schedule, "advance", learn)
        patch.setattr(Run, "advance", advance)
        if number == signal.SIGTERM:
            with pytest.raises(SystemExit, match="143"):
                infer(checkpoint=tmp_path)
        else:
            with pytest.warns(jaxmp.SamplingWarning, match="Interrupted"):
                assert not infer(checkpoint=tmp_path).is_complete
    resumed = infer(checkpoint=tmp_path)
    assert_same(resumed.draws, whole.draws)
    assert resumed.num_evaluations == whole.num_evaluations


def test_a_larger_ess_extends_a_finished_run(whole, tmp_path):
    infer(checkpoint=tmp_path)
    longer = infer(checkpoint=tmp_path, ess=3000)
    assert longer.num_steps > 2 * whole.num_steps
    assert_same(longer.draws[:, : whole.num_steps], whole.draws)
    assert_same(jaxmp.load(tmp_path / "chains").draws, longer.draws)


def test_a_result_that_the_folder_cannot_take_is_still_returned(whole, tmp_path):
    (tmp_path / "result.nc").mkdir()
    with pytest.warns(jaxmp.SamplingWarning, match="result.nc could not be written"):
        assert_same(infer(checkpoint=tmp_path).draws, whole.draws)


@pytest.mark.slow
def test_at_max_evaluations_it_returns_what_it_has_and_more_go_on(tmp_path):
    for most in (200, 3000):
        with pytest.warns(jaxmp.SamplingWarning) as caught:
            result = infer(max_evaluations=most, checkpoint=tmp_path)
        assert "infer reached max_evaluations" in str(caught[-1].message)
        assert 0.9 * most < result.num_evaluations <= most and result.draws.shape[1] > 0
    assert_mean(infer(checkpoint=tmp_path).draws[..., 1], 3 / 1.0001, 0.1)


def test_a_gradient_is_found_where_there_is_one():
    box = jaxmp.black_box(lambda q: -np.sum(q**2))
    loop = lambda q: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, q[0])
    adjoint = jaxmp.black_box(lambda q: -np.sum(q**2), gradient=lambda q: -2 * q)
    found = [abilities.may_use_gradient(fn, PRIOR, None) for fn in (peak, adjoint, box, loop)]
    assert found == [True, True, False, False]
    with pytest.raises(ValueError, match="gradient=False"):
        jaxmp.infer(KEY, box, PRIOR, gradient=True)


@pytest.mark.parametrize(
    "name, value",
    [("ess", 0), ("gradient", "finite"), ("max_evaluations", 5), ("checkpoint", 3), ("keep", 3)],
)
def test_bad_input_is_named_before_any_work(name, value, monkeypatch):
    monkeypatch.delattr(Schedule, "advance")
    with pytest.raises((TypeError, ValueError), match=name):
        jaxmp.infer(KEY, peak, PRIOR, **{name: value})


@pytest.mark.slow
def test_a_hopeless_problem_ends_with_the_reason():
    rough = lambda q: 1e4 * jnp.sin(1e5 * jnp.sin(1e5 * q[0]) + 3e5 * q[1]) * jnp.sin(1e6 * q[0])
    with pytest.warns(jaxmp.SamplingWarning) as caught:
        result = jaxmp.infer(KEY, rough, PRIOR, gradient=False)
    assert "infer gave up" in str(caught[-1].message) and result.num_evaluations < 3_000_000
    assert not any("use infer" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_vectorised_black_box_under_a_mapped_prior_takes_few_rounds():
    prior = jaxmp.Prior({"log": stats.norm()}).map(lambda q: {"rate": jnp.exp(q["log"])})
    box = jaxmp.black_box(lambda q: -0.5 * (np.log(q["rate"]) - 2) ** 2, vectorized=True)
    result = jaxmp.infer(KEY, box, prior)
    assert_mean(np.log(result.draws["rate"]), 1, 0.5**0.5)
    assert result.num_rounds < result.num_evaluations / 100


@pytest.mark.slow
def test_a_fit_that_cannot_be_good_gets_hmc_and_its_sampler_goes_on():
    prior = jaxmp.Gaussian(jnp.zeros(40), 1.0)
    skewed = lambda q: jnp.sum(q - jnp.exp(q) + 0.5 * q**2)  # logs of exponential variables
    result = jaxmp.infer(KEY, skewed, prior)
    assert result.method.startswith("hilbert_hmc")
    assert_mean(result.draws[..., 7], -np.euler_gamma, np.pi / 6**0.5)
    step = lambda key, x: result.sampler.step(key, result.sampler.init(x))[0].position
    starts = np.log(np.random.default_rng(0).exponential(size=(500, 40))).astype(np.float32)
    moved = jax.jit(jax.vmap(step))(jax.random.split(KEY, 500), starts)
    assert np.mean(moved != starts) > 0.5 and z_scores(moved.ravel(), -np.euler_gamma) < 4
