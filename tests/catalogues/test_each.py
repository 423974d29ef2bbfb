"""One compiled model serves all the quick tests: lines with their own gaps, noise and inputs."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

import jaxmp
from jaxmp.catalogues import batches, family, rounds, stages, store
from tests.helpers import KEY, ROOT

OFFSET, COUNT, BAD = 2460000.5, 12, [3, 7]  # float32 rounds the offset to a quarter
PRIOR = jaxmp.Gaussian({"level": OFFSET, "slope": 0.0}, 2.0)
STORED = ROOT / "tests" / "catalogues" / "data"


def line(one):
    forward = lambda q: q["level"] + q["slope"] * one["x"]
    return jaxmp.InverseProblem(forward, PRIOR, one["y"], one["noise"], missing="drop")


def wells():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(COUNT, 6)), np.geomspace(1e-3, 1, COUNT)
    y = OFFSET + rng.normal(size=(COUNT, 1)) * x + noise[:, None] * rng.normal(size=x.shape)
    y[1, :3], y[2], y[3, 0], noise[7] = np.nan, np.nan, np.inf, -1
    arrays = {"x": (("well", "t"), x), "y": (("t", "well"), y.T), "noise": ("well", noise)}
    return xarray.Dataset(arrays, {"well": [f"w{i}" for i in range(COUNT)]})


def exact(one):
    """The posterior's means and deviations, and the log evidence."""
    seen = np.isfinite(one.y.values)
    design = np.column_stack([np.ones(seen.sum()), one.x.values[seen]])
    y, variance = one.y.values[seen] - OFFSET, float(one.noise) ** 2
    cov = np.linalg.inv(design.T @ design / variance + np.eye(2) / 4)
    marginal = 4 * design @ design.T + variance * np.eye(len(y))
    evidence = stats.multivariate_normal.logpdf(y, cov=marginal) if len(y) else 0
    return cov @ design.T @ y / variance + [OFFSET, 0], np.diag(cov) ** 0.5, evidence


def fitted(**options):
    with pytest.warns(jaxmp.SamplingWarning) as caught:
        results = jaxmp.infer_each(KEY, line, wells(), **options)
    assert len(caught) == 1
    return results


def assert_same(a, b):
    pandas.testing.assert_frame_equal(a.table, b.table)
    pandas.testing.assert_frame_equal(a.summary(), b.summary())
    jax.tree.map(np.testing.assert_array_equal, a.draws, b.draws)


@pytest.fixture(scope="module")
def results():
    return fitted()


def test_each_set_has_its_exact_posterior_and_evidence(results):
    table, summary = results.table, results.summary()
    for name in table.index.delete(BAD):
        (mean, std, evidence), row = exact(wells().sel(well=name)), table.loc[name]
        assert row.converged and row.ess >= 400 and row.r_hat < 1.01
        assert np.abs((summary.loc[name, "mean"] - mean) / std).max() < 4 / row.ess**0.5
        assert np.abs(summary.loc[name, "sd"] / std - 1).max() < 4 / row.ess**0.5
        assert abs(row.log_evidence - evidence) < 4 * row.log_evidence_error < 0.2
    assert results.draws["level"].dtype == np.float64 and not jax.config.jax_enable_x64


def test_bad_sets_are_named_in_one_warning(results):
    assert list(results.table.status.iloc[BAD]) == ["invalid"] * 2
    assert (
        "2 of 12" in results.warnings[0] and "(w3, w7): data must be finite" in results.warnings[0]
    )
    assert results[3].draws["slope"].size == 0 and results[3].status == "invalid"


def test_a_set_is_a_result(results, tmp_path):
    one = results[-1]
    assert one.log_evidence == results.table.log_evidence["w11"] and one.status == "converged"
    assert one.summary().loc["slope", "ess_bulk"] == pytest.approx(
        results.summary().loc[("w11", "slope"), "ess_bulk"]
    )
    one.save(tmp_path / "one.nc")
    np.testing.assert_array_equal(
        jaxmp.load(tmp_path / "one.nc").draws["slope"], one.draws["slope"]
    )
    with pytest.raises(TypeError, match="get_loc"):
        results["w1"]


def test_summaries_alone_are_the_same_and_compile_nothing(results, compilations):
    brief = fitted(keep=False)
    assert brief.draws is None and not compilations
    pandas.testing.assert_frame_equal(brief.summary(), results.summary())


def test_the_file_has_labelled_sets(results, tmp_path):
    results.save(path := tmp_path / "wells.nc")
    assert_same(jaxmp.load(path), results)
    with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored["slope"].sel(well="w5"), results[5].draws["slope"])
    content, place = bytearray(path.read_bytes()), results.draws["slope"][5, 0, :4].tobytes()
    content[content.index(place)] ^= 1
    path.write_bytes(content)
    with pytest.raises(jaxmp.CheckpointError, match="checksum"):
        jaxmp.load(path)


@pytest.mark.parametrize(
    "index",
    [
        pandas.MultiIndex.from_product([range(3), list("abcd")], names=["row", "column"]),
        pandas.date_range("2020", periods=COUNT, tz="Europe/Paris", name="slope"),
    ],
)
def test_labels_come_back_from_a_file(results, index, tmp_path):
    jaxmp.Catalogue(index, results.arrays, results.about).save(tmp_path / "x.nc")
    found = jaxmp.load(tmp_path / "x.nc")
    assert list(found.index) == list(index) and found.index.names == index.names
    assert found.summary()["mean"].unstack().shape == (COUNT, 2)


def test_a_stopped_run_goes_on(results, tmp_path, monkeypatch):
    commit, seen = store.commit, []

    def stop(results, rows):
        commit(results, dict(list(rows.items())[:5]))
        raise KeyboardInterrupt

    monkeypatch.setattr(store, "commit", stop)
    assert "7 interrupted" in fitted(checkpoint=tmp_path).warnings[0]
    assert (jaxmp.load(tmp_path).table.status == "interrupted").sum() == 7
    monkeypatch.setattr(store, "commit", lambda x, rows: (seen.extend(rows), commit(x, rows)))
    assert_same(fitted(checkpoint=tmp_path), results)
    assert len(seen) == 7
    other = lambda one: line(one | {"noise": 2 * one["noise"]})
    for name, call in {"data": (line, wells() * 1.1), "model": (other, wells())}.items():
        with pytest.raises(jaxmp.CheckpointError, match=f"differs in its {name}"):
            jaxmp.infer_each(KEY, *call, checkpoint=tmp_path)
    assert_same(jaxmp.load(tmp_path), results)


def test_version_1_opens_and_resumes(results, tmp_path):
    saved = jaxmp.load(STORED / "version-1.nc")
    assert saved.table.converged.sum() == 10 and saved.index[0] == "w0"
    resumed = fitted(keep=False, checkpoint=shutil.copytree(STORED / "version-1", tmp_path / "x"))
    assert resumed.table.converged.sum() == 10
    pandas.testing.assert_frame_equal(resumed.summary().iloc[:10], saved.summary().iloc[:10])


def test_a_set_that_fails_in_infer_spoils_no_other(results, monkeypatch):
    monkeypatch.setattr(rounds, "_EFFORTS", rounds._EFFORTS[:1])
    monkeypatch.setattr(rounds, "_R_HAT", results.table.r_hat.median())
    monkeypatch.setattr(rounds, "infer", lambda *args, **options: 1 / 0)
    found = fitted()
    assert set(found.table.status) == {"converged", "invalid", "failed"}
    assert "division by zero" in found.warnings[0]


def test_the_program_lowers_for_cuda_with_no_call_to_the_host():
    def both(shared, key, one):
        return stages.sample(shared, key, one, stages.approximate(shared[0], key, one))

    data = family.read(wells())[0]
    with family.opened(line, data, None, None) as traced:
        shared, rows = (traced, stages.Effort(1, 512)), (np.arange(COUNT), data)
        program = batches.program.trace(both, None, shared, np.zeros(2, np.uint32), rows)
        text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text


def plain(y):
    return jaxmp.InverseProblem(lambda q: q * jnp.ones(2), jaxmp.Gaussian(0.0, 1.0), y, 1.0)


def boxed(y):
    return jaxmp.InverseProblem(jaxmp.black_box(np.sin), jaxmp.Gaussian(np.zeros(2), 1.0), y, 1.0)


@pytest.mark.parametrize(
    ("model_fn", "data", "message"),
    [
        (plain, [np.ones(2), np.ones(3)], "Pad the short ones with NaN"),
        (plain, pandas.Series([np.ones(2), np.ones(3)]), "Pad the short ones with NaN"),
        (plain, {"x": np.ones(3), "y": np.ones((4, 2))}, r"\['x'\] has 3, data\['y'\] has 4"),
        (plain, np.ones((0, 2)), "data has 0"),
        (plain, (pandas.Series([1.0, 2], [0, 1]), pandas.Series([1.0, 2], [1, 0])), "align"),
        (plain, np.ones((4, 3)), "reshape data"),
        (boxed, np.ones((4, 2)), "black box"),
        (lambda y: plain(y[y > 0]), np.ones((4, 2)), "no shape or branch"),
        (lambda y: y, np.ones((4, 2)), "must return an InverseProblem"),
        (plain(np.ones(2)), np.ones((4, 2)), "model_fn must be a function"),
    ],
)
def test_bad_input_is_told_what_to_do(model_fn, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmp.infer_each(KEY, model_fn, data)
