import collections
import json
import shutil
import signal
from pathlib import Path
from subprocess import PIPE

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.chains.checkpoints import files
from tests.chains.checkpoints.job import run
from tests.helpers import KEY, assert_same, everything, normal, python

DATA = Path(__file__).parent / "data"


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@pytest.fixture
def saved(tmp_path):
    run(tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path):
    path, steps, cut_writes = tmp_path / "run", [], 0
    with python("-m", "tests.chains.checkpoints.job", path, stdin=PIPE) as job:
        for death in np.random.default_rng(0).integers(0, 16, 20):
            print(death, file=job.stdin, flush=True)
            assert int(job.stdout.readline()) == -signal.SIGKILL
            cut_writes += (path / "head.npz.new").exists()
            if (path / "head.npz").exists():
                steps.append(jaxmp.load(path).num_steps)
    assert steps.count(0) > 3 and steps[-1] > 20 and cut_writes > 3
    assert_same(everything(run(path)), everything(run()))


def test_extends_loads_and_appends(saved):
    assert_same(everything(jaxmp.load(saved)), everything(run()))
    before = contents(saved)
    assert_same(everything(run(saved, num_steps=95)), everything(run(num_steps=95)))
    after = contents(saved)
    assert after["draws.bin"].startswith(before["draws.bin"])
    assert len(after["draws.bin"]) * 30 == len(before["draws.bin"]) * 31
    assert len(after["head.npz"]) < len(before["head.npz"]) + 50


def test_version_1_opens_whole_and_goes_on(tmp_path):
    path = shutil.copytree(DATA / "version-1", tmp_path / "run")
    stored, expected = jaxmp.load(path), json.loads((DATA / "version-1.json").read_text())
    assert (stored.num_steps, stored.is_complete) == (90, True)
    found = {"a": stored.draws["a"], "b": stored.draws["b"], "lp": stored.stats["lp"]}
    found |= {"estimate": stored.estimate, "rho": stored.parameters["rho"]}
    assert {name: x.tolist() for name, x in found.items()} == expected
    longer = run(path, num_steps=120)
    assert longer.draws["b"].shape == (2, 40)
    np.testing.assert_array_equal(longer.draws["a"][:, :30], stored.draws["a"])


def refused(path, message, call=run, **options):
    before = contents(path)
    with pytest.raises(jaxmp.CheckpointError, match=message):
        call(path, **options)
    assert contents(path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "message, options",
    [
        ("differs in key", {"seed": 1}),
        (r"differs in num_warmup \(60, now 61\)", {"num_warmup": 61}),
        ("differs in num_chains", {"num_chains": 1}),
        ("differs in thin", {"thin": 1}),
        ("differs in adapt", {"adapt": False}),
        ("differs in position", {"position": {"a": [0, 0], "b": 0}}),
        ("differs in keep", {"keep": lambda q: q | {"b": 2 * q["b"]}}),
        ("differs in sampler.rho", {"rho": 0.8}),
        ("differs in sampler.num_proposals", {"num_proposals": 5}),
        ("differs in sampler.logdensity_fn.data", {"data": 0.501}),
        ("already has 90 steps", {"num_steps": 50}),
    ],
)
def test_another_run_is_refused(saved, message, options):
    refused(saved, message, **options)


def test_changed_code_is_refused_but_not_another_batch_size(tmp_path):
    def call(path, power=2, **options):
        sampler = jaxmp.random_walk(lambda x: -(jnp.abs(x) ** power), num_proposals=4, **options)
        return jaxmp.sample(KEY, sampler, 0, num_steps=30, num_warmup=0, checkpoint=path)

    first = call(tmp_path)
    refused(tmp_path, "differs in model", call, power=3)
    refused(tmp_path, "differs in .*selection", call, selection=jaxmp.ForcedMove())
    assert_same(call(tmp_path, batch_size=2).draws, first.draws)


@pytest.mark.parametrize("name", ["head.npz", "draws.bin"])
@pytest.mark.parametrize("harm", ["cut", "flip", "empty", "delete"])
def test_damage_is_refused(saved, name, harm):
    data = (saved / name).read_bytes()
    flipped = data[:400] + bytes([data[400] ^ 1]) + data[401:]
    (saved / name).write_bytes({"cut": data[:-9], "flip": flipped}.get(harm, b""))
    if harm == "delete":
        (saved / name).unlink()
    refused(saved, "is damaged")
    refused(saved, name, jaxmp.load)


def test_a_newer_version_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "VERSION", 99)
    run(tmp_path)
    monkeypatch.undo()
    refused(tmp_path, "format version 99.*upgrade jaxmp")


def test_other_files_a_second_writer_and_a_bad_path_are_refused(saved, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.tex").write_text("years of work")
    refused(tmp_path / "mine", "other files, such as thesis.tex")
    for path in ("thesis.tex", "thesis.tex/run"):
        refused(tmp_path / "mine", "cannot be written", lambda x, path=path: run(x / path))
    first = files.Folder(saved)
    first.claim()
    refused(saved, "another writer")
    first.release()
    assert run(saved).is_complete


Point = collections.namedtuple("Point", "z y")


def tempered():
    prior = jaxmp.Gaussian(Point(0.0, 1.0), 2.0)
    likelihood = lambda q: normal(q.z - q.y)
    fit = jaxmp.laplace(likelihood, prior)
    kernel = jaxmp.mpcn(likelihood, prior, num_proposals=3, num_jumps=2, reference=fit)
    return jaxmp.parallel_tempering(kernel, num_temperatures=3)


def combined():
    walk = lambda rest: jaxmp.random_walk(normal, num_proposals=2)
    hmc = jaxmp.mhmc_resampling(normal, num_proposals=2, step_size=0.5)
    return jaxmp.blocks(z=walk, y=lambda rest: jaxmp.mixture(hmc, walk(rest)))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
@pytest.mark.parametrize("make", [tempered, combined])
def test_tempering_references_and_combinations_resume(make, tmp_path):
    sampler = make()
    call = lambda n, path: jaxmp.sample(
        KEY, sampler, Point(0, 0), num_steps=n, thin=3, checkpoint=path
    )
    call(41, tmp_path)
    assert_same(everything(call(100, tmp_path)), everything(whole := call(100, None)))
    assert_same(jaxmp.load(tmp_path).draws.z, whole.draws.z)


def test_a_full_disk_loses_no_draws(saved, monkeypatch):
    def fail(file):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "_sync", fail)
    with pytest.raises(jaxmp.CheckpointError, match="No space left") as caught:
        run(saved, num_steps=99)
    assert caught.value.result.num_steps > 90 and jaxmp.load(saved).num_steps == 90
