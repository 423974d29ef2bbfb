"""Checkpoints of every format version open and go on, from inside warm-up too."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmp
from tests.chains.checkpoints import released
from tests.helpers import KEY, chain_z_scores, normal

DATA = Path(__file__).parent / "data"
STORED = sorted(x.relative_to(DATA).as_posix() for x in DATA.glob("stopped-*/*"))
QUICK = ("stopped-1/walk-in-warm-up", "stopped-2/walk-in-warm-up")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in STORED]
)
def test_a_stopped_run_goes_on_to_the_right_posterior(name, tmp_path):
    path = shutil.copytree(DATA / name, tmp_path / "run")
    stored = jaxmp.load(path)
    assert stored.num_steps == (0 if "warm-up" in name else 30) and not stored.is_complete
    result = released.run(Path(name).name, path, num_steps=10_000)
    old, new = (np.dstack(jax.tree.leaves(x.draws)) for x in (stored, result))
    np.testing.assert_array_equal(new[:, : stored.num_steps], old)
    variance = 1 / (1 + ((3 if "root" in name else 1) * np.asarray(released.SD)) ** -2)
    assert chain_z_scores(new, variance).max() < 4.5
    assert chain_z_scores((new - variance) ** 2, variance).max() < 4.5


@pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning")
@pytest.mark.parametrize("kind", ["mixture", pytest.param("blocks", marks=pytest.mark.slow)])
def test_a_combination_refuses_other_data(kind, tmp_path):
    def run(datum, num_steps):
        walk = lambda fn: jaxmp.random_walk_metropolis(fn, step_size=1e-3)
        near = lambda x: normal(x - datum)
        if kind == "mixture":
            sampler, start = jaxmp.mixture(walk(near), walk(near)), 0.0
        else:  # only the first part reads the data
            sampler = jaxmp.blocks(a=lambda rest: walk(near), b=lambda rest: walk(normal))
            start = {"a": 0.0, "b": 0.0}
        jaxmp.sample(KEY, sampler, start, num_steps=num_steps, num_warmup=0, checkpoint=tmp_path)

    run(1.0, 10)
    with pytest.raises(jaxmp.CheckpointError, match="differs in model"):
        run(2.0, 20)
