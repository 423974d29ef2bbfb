"""Saved, pickled and mapped results."""

import collections
import datetime
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmp
from jaxmp.results import export
from tests.helpers import KEY, assert_same, result_of

DATA = Path(__file__).parent / "data"
RNG = np.random.default_rng(0)
PRIOR = jaxmp.Gaussian({"a": jnp.zeros(2), "b": 0.0}, 1.0)
PROBLEM = jaxmp.InverseProblem(lambda q: q["a"] + q["b"], PRIOR, [0.5, 1.0], 1.0)
MODES = pd.DataFrame({"mass": [0.7, 0.3], "mass_error": [0.01, np.nan], "hits": [9, 2]})


@pytest.fixture(scope="module")
def result():
    sampler = jaxmp.pcn(PROBLEM.loglikelihood, PRIOR)
    plain = jaxmp.sample(KEY, sampler, num_steps=400, num_warmup=0, num_chains=1)
    extras = {"method": "by hand", "warnings": ("Beware.",), "dims": {"a": ["side"]}}
    return plain.replace(evidence=(-3.5, 0.1), modes=MODES, sampler=sampler, **extras)


def assert_whole(found, result):
    for name in ("draws", "stats", "means", "errors", "parameters", "state"):
        assert_same(getattr(found, name), getattr(result, name))
    for name in ("log_evidence", "log_evidence_error", "method", "warnings", "num_evaluations"):
        assert getattr(found, name) == getattr(result, name)
    pd.testing.assert_frame_equal(found.modes, MODES)
    assert found.to_arviz().posterior["a"].dims == ("chain", "draw", "side")


def test_a_file_keeps_everything_and_arviz_opens_it(result, tmp_path):
    result.save(tmp_path / "new" / "run.nc", PROBLEM, key=KEY)
    assert_whole(jaxmp.load(tmp_path / "new" / "run.nc"), result)
    data = export.arviz().from_netcdf(str(tmp_path / "new" / "run.nc"))
    np.testing.assert_array_equal(data.posterior["a"], result.draws["a"])
    assert data.posterior.attrs["inference_library_version"] == jaxmp.__version__
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (1, 400, 2)


def test_a_result_pickles_whatever_its_model_held(result):
    assert_whole(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("path", sorted(DATA.glob("*.nc")), ids=lambda path: path.name)
def test_a_file_of_each_version_and_arviz_line_opens(path):
    found, expected = jaxmp.load(path), json.loads((DATA / "expected.json").read_text())
    assert {name: x.tolist() for name, x in found.draws.items()} == expected
    assert (found.log_evidence, found.warnings, list(found.modes.hits)) == (
        -3.5,
        ("Beware.",),
        [9, 2],
    )
    assert export.arviz().from_netcdf(str(path)).posterior["a"].dims[-1] == "side"
    outputs = {"y": 2 * found.draws["a"], "next": found.draws["b"] + 1}
    assert_same(found.outputs, None if "version-1" in path.name else outputs)


Pair = collections.namedtuple("Pair", "z y")


@pytest.mark.parametrize(
    "draws",
    [
        RNG.normal(size=(2, 9, 3)).astype("float32"),
        Pair(RNG.normal(size=(2, 9)) > 0, [np.ones((2, 9), "int32"), np.full((2, 9), np.nan)]),
        {"a/b": RNG.normal(size=(2, 9)), "chain": {"sample": np.full((2, 9, 1), 1j, "complex64")}},
        np.zeros((2, 0, 3)),
    ],
)
def test_any_draws_come_back_as_they_were(draws, tmp_path):
    result_of(draws).save(tmp_path / "run.nc")
    assert_same(jaxmp.load(tmp_path / "run.nc").draws, draws)


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    result.save(path := tmp_path / "run.nc")
    before = path.read_bytes()

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


@pytest.mark.parametrize(
    "harm, message",
    [
        ("cut", "is damaged"),
        ("empty", "is damaged"),
        ("edit", "checksum"),
        ("newer", "version 99.*upgrade jaxmp"),
        ("foreign", "open it with ArviZ"),
        ("gone", "does not exist"),
    ],
)
def test_a_bad_file_gets_a_clear_error(harm, message, tmp_path):
    path = Path(shutil.copy(DATA / "version-1-arviz-0.nc", tmp_path))
    with h5py.File(path, "r+") as file:
        if harm == "edit":
            file["posterior/b"][0, 0] += 1
        elif harm == "newer":
            file["jaxmp"].attrs["version"] = 99
        elif harm == "foreign":
            del file["jaxmp"]
    if harm in ("cut", "empty"):
        path.write_bytes(path.read_bytes()[: 9000 * (harm == "cut")])
    with pytest.raises(jaxmp.CheckpointError, match=message):
        jaxmp.load(path.with_name("other") if harm == "gone" else path)


def test_map_adds_values_and_the_model_still_takes_the_draws(result, tmp_path):
    mapped = result.map(lambda q: {"sum": q["a"].sum()}).map(lambda q: {"big": float(q["sum"]) > 1})
    np.testing.assert_array_equal(mapped.draws["big"], result.draws["a"].sum(axis=-1) > 1)
    mapped.save(tmp_path / "run.nc")
    found, plain = (x.to_arviz(PROBLEM) for x in (jaxmp.load(tmp_path / "run.nc"), result))
    np.testing.assert_array_equal(found.log_likelihood["y"], plain.log_likelihood["y"])
    assert list(mapped.summary().index) == ["a[0]", "a[1]", "b", "big", "sum"]
    with pytest.raises(ValueError, match="'b', which the draws have"):
        result.map(lambda q: {"b": 2 * q["b"]})
    with pytest.raises(TypeError, match="must return a dict"):
        result.map(lambda q: q["b"])


def test_map_names_a_bare_array():
    draws = RNG.normal(size=(2, 9, 3)).astype("float32")
    mapped = result_of(draws).map(lambda q: {"first": q[0]})
    assert sorted(mapped.draws) == ["first", "position"] and mapped.positions is draws


def test_names_that_arviz_keeps_for_itself_get_their_rows():
    names = ["metric", "sample", "summary"]
    table = result_of({x: RNG.normal(i, size=(2, 500)) for i, x in enumerate(names)}).summary()
    assert list(table.index) == ["metric", "sample_", "summary"]
    np.testing.assert_allclose(table["mean"], [0, 1, 2], atol=0.15)


def test_an_angle_on_the_seam_has_a_circular_summary():
    draws = {"angle": RNG.normal(0.05, 0.1, size=(2, 500)) % 6}
    row = result_of(draws).replace(periods={"angle": (0, 6)}).summary().loc["angle"]
    assert abs(row["mean"] - 0.05) < 0.015 and abs(row["sd"] - 0.1) < 0.01


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # the chain is short
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=2, tz="Europe/Oslo", name="time/s"),
        pd.period_range("2020-01", periods=2, freq="M", name="sample"),
        pd.interval_range(0, 2, name="bin"),
    ],
)
def test_any_labels_of_the_data_reach_a_file(result, index, tmp_path):
    problem = jaxmp.InverseProblem(PROBLEM.forward, PRIOR, pd.Series([0.5, 1.0], index), 1.0)
    result.to_arviz(problem).to_netcdf(str(tmp_path / "arviz.nc"), engine="h5netcdf")
    result.save(tmp_path / "run.nc", problem)
    for name in ("arviz.nc", "run.nc"):
        data = export.arviz().from_netcdf(str(tmp_path / name))
        assert len(set(data.observed_data["y"].indexes[data.observed_data["y"].dims[0]])) == 2
        assert np.isfinite(export.arviz().loo(data).se)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on a file's size")
def test_a_full_disk_only_raises(tmp_path):
    code = """
import resource, sys, numpy as np
from tests.helpers import result_of
result = result_of(np.ones((4, 2000, 20)))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    result.save(sys.argv[1])
except OSError as error:
    print(error.strerror)
"""
    command = [sys.executable, "-c", code, tmp_path / "big.nc"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=DATA.parents[2])
    assert (run.returncode, run.stdout) == (0, "File too large\n") and not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="it needs POSIX links and modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_a_link_and_the_files_mode(mode, result, tmp_path):
    (link := tmp_path / "latest.nc").symlink_to(target := tmp_path / "run.nc")
    result_of(np.ones((1, 2))).save(link)
    target.chmod(mode)
    result.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == mode
    assert_whole(jaxmp.load(target), result)


@pytest.mark.parametrize(
    "keys",
    [[(0, 1), (1, 0)], [0.5, 10.0], [np.int64(1), np.int64(2)], [("a", (1, 2.5)), ("b", (0, 0))]],
)
def test_dict_keys_come_back(keys, tmp_path):
    draws = {key: RNG.normal(size=(2, 9)) for key in keys}
    result_of(draws).save(tmp_path / "run.nc")
    found = jaxmp.load(tmp_path / "run.nc").draws
    assert list(found) == keys and all(np.array_equal(found[x], draws[x]) for x in keys)


@pytest.mark.parametrize(
    "draws", [{datetime.date(2020, 1, 1): np.ones((2, 9))}, {"a": np.full((2, 9), None)}]
)
def test_what_a_file_cannot_hold_is_refused(draws, tmp_path):
    with pytest.raises(ValueError, match="cannot hold"):
        result_of(draws).save(tmp_path / "run.nc")


@pytest.mark.parametrize(
    "fn",
    [
        lambda q: "é",
        lambda q: "湿" if q > 0 else "dry",
        lambda q: np.datetime64("2020-01-01") + np.timedelta64(int(100 * q), "D"),
        lambda q: np.timedelta64(int(1e6 * q), "ms") if q > 0 else np.timedelta64("NaT", "ms"),
    ],
)
def test_text_and_times_from_map_come_back(fn, tmp_path):
    mapped = result_of(RNG.normal(size=(2, 9))).map(lambda q: {"new": fn(q)})
    mapped.save(tmp_path / "run.nc")
    found = jaxmp.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(found.draws["new"], mapped.draws["new"], strict=True)
    assert list(found.summary().index) == ["position"]
