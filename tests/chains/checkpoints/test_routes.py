"""What `infer` and `emulate` stored in release a61e92b opens whole, and goes on."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmp
from tests.chains.checkpoints import routes
from tests.helpers import KEY, assert_same, chain_z_scores, z_scores

DATA = Path(__file__).parent / "data" / "routes-1"
EXPECTED = json.loads((DATA / "expected.json").read_text())  # as that release read each folder
PICKLED = sorted(x.stem for x in DATA.glob("*.pickle"))


@pytest.fixture
def name(request):
    """A folder's name, with x64 set as it was when the folder was made."""
    jax.config.update("jax_enable_x64", "-64" in request.param)
    yield request.param
    jax.config.update("jax_enable_x64", False)


def each(names):
    return pytest.mark.parametrize("name", list(names), indirect=True)


def assert_is_posterior(draws, scores=chain_z_scores):
    x = routes.watched(draws)
    assert scores(x, routes.MEAN) < 4.5 and scores((x - routes.MEAN) ** 2, routes.VARIANCE) < 4.5


def assert_has_the_stored_runs(emulator, name):
    parameters, outputs = (x[: EXPECTED[name]["num_runs"]] for x in emulator.runs)
    np.testing.assert_allclose(np.sum(outputs, dtype=float), EXPECTED[name]["sum_of_runs"], 1e-12)
    np.testing.assert_array_equal(parameters, outputs)


@each(EXPECTED)
def test_a_folder_opens_with_no_model(name):
    stored, expected = jaxmp.load(DATA / name), EXPECTED[name]
    draws = np.concatenate([x.ravel() for x in jax.tree.leaves(stored.draws)]).astype(float)
    assert (draws.size, stored.num_evaluations) == (expected["size"], expected["num_evaluations"])
    np.testing.assert_allclose(draws.sum(), expected["sum"], 1e-12)


@pytest.mark.slow
@each(x for x in EXPECTED if not x.startswith("emulator"))
def test_a_folder_of_infer_keeps_its_draws_and_runs_and_is_extended(name, tmp_path):
    stored = jaxmp.load(path := shutil.copytree(DATA / name, tmp_path / "run"))
    longer = routes.run(name, path, ess=1500)
    assert longer.is_complete and longer.num_evaluations > (stored.num_evaluations or 0)
    assert_is_posterior(longer.draws)
    if not name.endswith(("fitting", "training")):  # which have only particles
        old, new = (routes.watched(x.draws) for x in (stored, longer))
        old = old.reshape(len(new), -1, order="F")  # a stopped emulation shows them as one chain
        np.testing.assert_allclose(new[:, : old.shape[1]], old, 1e-6)
    if "num_runs" in EXPECTED[name]:
        assert_has_the_stored_runs(longer.reference, name)
    assert_same(jaxmp.load(path).draws, longer.draws)
    if name == "gradient-32-drawing":  # its added chains resume too
        assert_same(routes.run(name, path, ess=1500).draws, longer.draws)


@pytest.mark.slow
@each(x for x in EXPECTED if x.startswith("emulator"))
def test_an_emulator_keeps_its_runs_and_goes_on(name, tmp_path):
    emulator = routes.run(name, shutil.copytree(DATA / name, tmp_path / "run"))
    assert_has_the_stored_runs(emulator, name)
    assert_is_posterior(emulator.sample(KEY, 200), z_scores)
    has_gone_on = emulator.num_evaluations > EXPECTED[name]["num_runs"]
    assert has_gone_on == name.endswith("training")


@each(PICKLED)
def test_a_pickled_result_is_the_one_in_its_folder(name):
    result, stored = pickle.loads((DATA / f"{name}.pickle").read_bytes()), jaxmp.load(DATA / name)
    assert_same([result.draws, result.stats], [stored.draws, stored.stats])
    assert (result.method, result.num_evaluations) == (stored.method, stored.num_evaluations)
    assert np.isfinite(result.log_evidence) and result.modes.to_csv() == stored.modes.to_csv()


@pytest.mark.slow
@each(["gradient-64", "modes-64", "learning-32"])
def test_the_sampler_and_the_fit_of_a_pickled_result_work(name):
    result = pickle.loads((DATA / f"{name}.pickle").read_bytes())
    sampler, start = result.sampler, jax.tree.map(lambda x: x[0, -1], result.draws)
    if name == "learning-32":
        problem = routes.MODELS["learning"]()[0]
        sampler = jaxmp.pcn(problem.loglikelihood, problem.prior, rho=0, reference=result.reference)
    more = jaxmp.sample(KEY, sampler, start, num_steps=4000, num_warmup=0)
    assert more.acceptance_rate > 0.7
    assert_is_posterior(more.draws)
