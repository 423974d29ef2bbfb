"""Whole runs: several modes, heavy tails, many unknowns, and a mesh."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import special, stats

import jaxmp
from tests.catalogues.test_each import fitted
from tests.helpers import KEY, python
from tests.models.black_boxes.servers import free_port

pytestmark = pytest.mark.slow

TIMES = np.random.default_rng(0).uniform(0, 60, 12)
LAWS = {"root": stats.norm(0.3), "tail": stats.cauchy(), "frequency": stats.uniform(0, 10)}
NOISE = {"root": 0.01, "tail": 0.5, "frequency": 0.3}
MAPS = {
    "root": lambda x, xp: x[..., None] ** 2,
    "tail": lambda x, xp: xp.tanh(x[..., None]),
    "frequency": lambda x, xp: xp.sin(x[..., None] * TIMES),
}


def test_two_modes_a_heavy_tail_and_a_needle_agree_with_quadrature():
    """The unknowns are independent. The right frequencies are a thousandth of their prior."""
    rng, count, prior = np.random.default_rng(1), 16, jaxmp.Prior(LAWS)
    data = {k: MAPS[k](x.rvs(count, rng), np) for k, x in LAWS.items()}
    data = {k: x + NOISE[k] * rng.normal(size=x.shape) for k, x in data.items()}
    forward = lambda q: {k: MAPS[k](x, jnp) for k, x in q.items()}
    results = jaxmp.infer_each(KEY, lambda y: jaxmp.InverseProblem(forward, prior, y, NOISE), data)
    levels = (np.arange(50_000) + 0.5) / 50_000
    grids = {k: x.ppf(levels) for k, x in LAWS.items()}
    assert results.table.converged.mean() > 0.8
    for i in np.flatnonzero(results.table.converged):
        result = results[i]
        evidence = 0
        for name, grid in grids.items():
            logs = stats.norm.logpdf(data[name][i], MAPS[name](grid, np), NOISE[name]).sum(axis=1)
            evidence += special.logsumexp(logs, b=1 / len(grid))
            shares = np.interp(result.draws[name].ravel(), grid, special.softmax(logs).cumsum())
            assert stats.kstest(shares, "uniform").statistic < 2.2 / result.ess**0.5
        assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_error + 0.01


def test_many_unknowns_go_to_infer():
    rows = pandas.DataFrame(np.random.default_rng(0).normal(size=(2, 100)), ["a", "b"])
    model = lambda y: jaxmp.InverseProblem(lambda q: q, jaxmp.Gaussian(np.zeros(100), 1.0), y, 1.0)
    results = jaxmp.infer_each(KEY, model, rows, keep=lambda q: {"total": q.sum()})
    table, summary = results.table, results.summary().xs("total", level="scalar")
    assert table.converged.all() and results.draws["total"].shape == (2, 4, 512)
    assert np.abs(summary["mean"] - rows.sum(axis=1) / 2).max() < 4 * (50 / 400) ** 0.5
    exact = stats.norm.logpdf(rows, scale=2**0.5).sum(axis=1)
    assert np.all(np.abs(table.log_evidence - exact) < 4 * table.log_evidence_error + 0.01)


ON_A_MESH = """
import sys, jax
folder, address, index = sys.argv[1:]
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
from tests.catalogues.test_each import fitted
results = fitted(batch_size=3, mesh=jax.make_mesh((2,), ("sets",)), checkpoint=f"{folder}/run")
results.save(f"{folder}/{index}.nc")
"""


def test_the_batch_size_and_a_mesh_of_two_processes_change_nothing(tmp_path):
    arguments = "-c", ON_A_MESH, tmp_path, f"127.0.0.1:{free_port()}"
    with python(*arguments, 0) as leader, python(*arguments, 1) as other:
        assert [leader.wait(), other.wait()] == [0, 0]
    ours = fitted()
    for theirs in (jaxmp.load(tmp_path / name) for name in ("0.nc", "1.nc", "run")):
        np.testing.assert_allclose(theirs.draws["slope"], ours.draws["slope"], atol=1e-5)
        np.testing.assert_allclose(theirs.table.log_evidence, ours.table.log_evidence, atol=1e-4)
