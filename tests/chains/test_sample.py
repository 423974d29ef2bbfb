import os
import signal
import threading
import tracemalloc

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.chains import loop, starts
from jaxmp.chains.run import Run
from jaxmp.diagnostics.averages import Averages
from tests.helpers import KEY, assert_same, everything, normal

SKEW = jaxmp.problems.skew_matrix()
MPCN = jaxmp.mpcn(SKEW.loglikelihood, SKEW.prior, num_proposals=8, observable=jnp.square)
WALK = jaxmp.random_walk(normal, num_proposals=4)
quietly = pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning")


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("num_jumps", [1, 3])
def test_thinning_is_a_slice_and_changes_no_rate(num_jumps):
    options = {"num_proposals": 8, "num_jumps": num_jumps, "observable": jnp.square}
    sampler = jaxmp.mpcn(SKEW.loglikelihood, SKEW.prior, **options)
    full, thin = (jaxmp.sample(KEY, sampler, num_steps=100, num_chains=2, thin=k) for k in (1, 7))
    assert full.draws.shape == (2, 100 * num_jumps, 6)
    assert_same(
        jax.tree.map(lambda x: x[:, 6::7], (full.draws, full.stats)), (thin.draws, thin.stats)
    )
    assert_same((full.means, full.estimate, full.state), (thin.means, thin.estimate, thin.state))
    np.testing.assert_array_equal(full.draws[:, -1], full.state.position)
    np.testing.assert_allclose(
        full.stats["lp"][0], jax.vmap(SKEW.logdensity)(full.draws[0]), rtol=1e-4
    )


def test_the_bar_and_the_pieces_change_nothing(capsys, monkeypatch):
    plain = jaxmp.sample(KEY, MPCN, num_steps=300, num_warmup=50)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(Run, "advance", lambda run, *_, plain=Run.advance: plain(run, 1))
    shown = jaxmp.sample(KEY, MPCN, num_steps=300, num_warmup=50, progress=True)
    assert "100%" in capsys.readouterr().err
    assert_same(everything(plain), everything(shown))


@quietly
def test_a_chain_does_not_depend_on_the_others():
    few, many = (
        jaxmp.sample(KEY, WALK, [0, 0], num_steps=20, num_warmup=0, num_chains=n) for n in (2, 200)
    )
    np.testing.assert_allclose(few.draws, many.draws[:2], atol=1e-5)
    assert len(np.unique(many.draws[:, -1, 0])) == 200


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("num_chains", [1, 2, 40])
def test_a_first_call_compiles_each_program_once(compilations, num_chains):
    sampler = jaxmp.random_walk(lambda x: normal(x), num_proposals=2)
    jaxmp.sample(KEY, sampler, [0], num_steps=3, num_warmup=3, num_chains=num_chains)
    programs = ("jit(_start)", "jit(tune)", "jit(draw)", "jit(batched)")
    assert sum(map(compilations.count, programs)) == 3


def test_a_second_call_compiles_nothing(compilations):
    first = jaxmp.sample(KEY, MPCN, num_steps=30, num_chains=2)
    compilations.clear()
    assert_same(everything(first), everything(jaxmp.sample(KEY, MPCN, num_steps=30, num_chains=2)))
    jaxmp.sample(jax.random.key(1), MPCN, num_steps=77, num_warmup=500, num_chains=2)
    assert not compilations


def test_the_chain_exports_for_accelerators_with_no_host_call():
    job = loop.Job(MPCN, None, True, 3, 100)
    chain = jax.tree.map(lambda x: x[0], starts.start_chains(KEY, job, None, 1, True)[0])
    run = jax.jit(lambda n: loop.draw(job, loop.tune(job, chain, 0, n, n)[0], 0, n, 3, 0)[2:4])
    text = jax.export.export(run, platforms=["cuda", "tpu"])(10).mlir_module()
    assert "callback" not in text and "stablehlo.while" in text


@pytest.mark.parametrize("start", [[0, 0], [0.0, 0.0], (0.0, 0), np.zeros(2), np.zeros(2, int)])
def test_starts_behave_like_the_float_array(start):
    run = lambda x: jaxmp.sample(KEY, WALK, x, num_steps=20, num_warmup=0).draws
    assert_same(run(start), run(jnp.zeros(2)))


def test_float32_position_with_float64_likelihood():
    with jax.enable_x64():
        prior = jaxmp.Gaussian(np.zeros(2), 1.0)
        sampler = jaxmp.mpcn(lambda q: normal(q - np.ones(2)), prior, num_proposals=4)
        result = jaxmp.sample(KEY, sampler, np.zeros(2, np.float32), num_steps=50)
    assert (result.draws.dtype, result.state.logdensity.dtype) == (np.float32, np.float64)


def test_prior_starts_look_for_a_density():
    sampler = jaxmp.pcn(lambda q: jnp.where(q > 1, 0, -jnp.inf), jaxmp.Gaussian(0.0, 1.0))
    assert np.all(jaxmp.sample(KEY, sampler, num_steps=5, num_warmup=0, num_chains=6).draws > 1)


@pytest.mark.slow
def test_estimates_and_their_errors_need_no_draws():
    sampler = jaxmp.random_walk(normal, num_proposals=4, observable=lambda x: {"square": x**2})
    result = jaxmp.sample(KEY, sampler, 0, num_steps=4000, num_chains=400, keep=False)
    z = (result.estimate["square"] - 1) / result.estimate_error["square"]
    assert result.draws is None and result.stats == {}
    # Student's t with 30 degrees of freedom has deviation 1.035.
    assert abs(z.mean()) < 4 / 20 and abs(z.std() - 1.035) < 4 * 1.035 / np.sqrt(800)
    with pytest.raises(ValueError, match="stored no draws"):
        result.summary()


def test_averages_match_batch_means_however_the_steps_arrive():
    x = np.random.default_rng(0).normal(size=(1, 1000))
    averages = Averages.empty({"statistics": {"x": np.zeros(()), "log_x": np.zeros(())}}, 1)
    for piece in np.split(x, [1, 33, 34, 700], axis=1):
        values = {"statistics": {"x": piece, "log_x": piece - 5000}}
        averages = averages.after(values, piece.shape[1])
    means, errors = (each["statistics"] for each in averages.results())
    assert means["x"] == pytest.approx(x.mean())
    assert means["log_x"] == pytest.approx(np.log(np.exp(x).mean()) - 5000, abs=1e-9)
    batches = x[0, :992].reshape(31, 32).mean(axis=1)
    assert errors["x"] == pytest.approx(batches.std(ddof=1) * np.sqrt(32 / 1000))


@pytest.mark.slow
def test_memory_is_flat_when_one_number_of_a_field_is_kept():
    sampler = jaxmp.pcn(lambda q: normal(q[0]), jaxmp.Gaussian(jnp.zeros(100_000), 1.0))
    first, peaks = lambda q: q[0], []
    for num_steps in (1, 1000, 10_000):
        tracemalloc.start()
        jaxmp.sample(KEY, sampler, num_steps=num_steps, num_warmup=0, keep=first)
        peaks.append(tracemalloc.get_traced_memory()[1] + sum(x.nbytes for x in jax.live_arrays()))
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 4e6  # ten positions; storing all would take 4 GB
    job = loop.Job(sampler, jax.tree_util.Partial(first), True, 1, 10_000)
    chain = jax.tree.map(lambda x: x[0], starts.start_chains(KEY, job, None, 1, False)[0])
    memory = jax.jit(loop.draw).lower(job, chain, 0, 0, 0, 0).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 4e6


@pytest.mark.filterwarnings("ignore:R-hat is")  # the clock sets the length, maybe too short to mix
def test_ctrl_c_hands_back_the_draws(monkeypatch, tmp_path):
    advance, timer = Run.advance, threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))

    def timed(self, *args):
        if self.num_kept > 0 and timer.ident is None:  # from the first draw, on any machine
            timer.start()
        return advance(self, *args)

    monkeypatch.setattr(Run, "advance", timed)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    options = {"thin": 1000, "checkpoint": tmp_path}
    with pytest.warns(jaxmp.SamplingWarning, match="Interrupted"):
        partial = jaxmp.sample(KEY, MPCN, num_steps=10**9, **options)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    monkeypatch.undo()
    assert partial.draws.size and not partial.is_complete and "incomplete" in repr(partial)
    assert_same(everything(jaxmp.load(tmp_path)), everything(partial))
    whole = jaxmp.sample(KEY, MPCN, num_steps=partial.num_steps, thin=1000)
    assert_same((whole.draws, whole.estimate), (partial.draws, partial.estimate))


@pytest.mark.parametrize(
    "message, density, options",
    [
        ("Chain 0, 1 never moved", lambda x: jnp.where(jnp.abs(x) == 9, 0, -jnp.inf), {}),
        ("R-hat is", lambda x: normal(jnp.abs(x) - 9), {}),
        (r"NaN or \+inf", lambda x: jnp.where(jnp.abs(x) > 9.1, jnp.nan, 0), {"num_steps": 30}),
        ("too large for float32", lambda x: 1e7 + normal(x), {"num_steps": 30}),
    ],
)
def test_warnings(message, density, options):
    sampler = jaxmp.random_walk(density, num_proposals=4)
    with pytest.warns(jaxmp.SamplingWarning, match=message):
        jaxmp.sample(KEY, sampler, positions=[-9, 9], num_warmup=0, **{"num_steps": 200} | options)


# netCDF4, where it is installed, warns of its own build on import.
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_arviz_names_saves_and_reloads(tmp_path):
    prior = jaxmp.Gaussian({"a/b": 0.0, "chain": 0.0, "f": (np.zeros((2, 3)), {"g": 0.0})}, 1.0)
    sampler = jaxmp.mpcn(lambda q: normal(q["chain"]), prior, num_proposals=8)
    result = jaxmp.sample(KEY, sampler, num_steps=500, num_chains=2)
    result.to_arviz().to_netcdf(str(tmp_path / "run.nc"))
    data = arviz.from_netcdf(str(tmp_path / "run.nc"))
    assert set(data.posterior.data_vars) == {"a.b", "chain_", "f.0", "f.1.g"}
    np.testing.assert_array_equal(data.posterior["f.0"], result.draws["f"][0])
    np.testing.assert_array_equal(data.sample_stats["lp"], result.stats["lp"])
    assert {"acceptance_rate", "num_nonfinite"} < set(data.sample_stats.data_vars)
    assert len(result.summary()) == 9 and "f.0[1, 2]" in result._repr_html_()


def test_changed_outside_data_are_noticed():
    data = {"centre": jnp.zeros(1), "shift": 0.0}
    sampler = jaxmp.random_walk(
        lambda x: normal(x - data["centre"] - data["shift"]), num_proposals=2
    )
    mean = lambda: (
        jaxmp.sample(KEY, sampler, [0], num_steps=500, adapt=False).draws.mean().round(-1)
    )
    assert mean() == 0
    data["centre"] = jnp.full(1, 20.0)
    assert mean() == 20
    data["shift"] = 30.0
    assert mean() == 50


def test_a_list_of_starts_is_one_a_chain():
    run = lambda x: jaxmp.sample(KEY, WALK, positions=x, num_steps=5, num_warmup=0).draws
    assert_same(run([np.array([1, 2]), np.array([3, 4])]), run(jnp.array([[1.0, 2], [3, 4]])))


@pytest.mark.usefixtures("quick_compiling")
def test_a_stuck_block_beside_a_blackjax_kernel_that_keeps_a_key():
    sampler = jaxmp.blocks(
        x=lambda rest: blackjax.dynamic_hmc(normal, 0.5, jnp.ones(1)),
        y=lambda rest: jaxmp.random_walk_metropolis(normal, step_size=1e9),
    )
    with pytest.warns(jaxmp.SamplingWarning, match="Kernel 1 of the combination"):
        result = jaxmp.sample(KEY, sampler, {"x": 0.0, "y": 0.0}, num_steps=200, num_warmup=0)
    assert result.draws["x"].std() > 0.5
