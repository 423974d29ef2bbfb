import itertools
import json
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import umbridge

import jaxmp
from tests.helpers import KEY, assert_same, normal, python
from tests.models.black_boxes import servers

pytestmark = pytest.mark.usefixtures("quick_compiling")
quietly = pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning")


def decay(linalg, numpy):
    """A closure, as from a notebook's cell: workers cannot import it."""
    return lambda q: linalg.expm(numpy.array([[-1, q[0]], [q[1], -2]]))[0]


def chain(forward, **options):
    problem = jaxmp.InverseProblem(forward, jaxmp.Gaussian(np.zeros(2), 1.0), [0.4, 0.1], 0.05)
    sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=5)
    return jaxmp.sample(KEY, sampler, num_steps=10, num_warmup=3, num_chains=2, **options).draws


@pytest.fixture(scope="module")
def twin():
    with jax.enable_x64():
        draws = chain(decay(jax.scipy.linalg, jnp))
    assert len(np.unique(draws)) > 10
    return draws


def assert_twin(model, twin):
    with jax.enable_x64():
        np.testing.assert_allclose(chain(model), twin, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_scipy_and_jax_give_the_same_chain(twin, workers):
    with jaxmp.black_box(decay(scipy.linalg, np), workers=workers) as model:
        assert_twin(model, twin)


@pytest.mark.slow
def test_on_a_dask_cluster(twin):
    with servers.dask() as client:
        assert_twin(jaxmp.black_box(decay(scipy.linalg, np), executor=client.get_executor()), twin)


@pytest.mark.slow
def test_on_an_um_bridge_server(twin, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with servers.um_bridge(port := servers.free_port()):
        remote = umbridge.HTTPModel(f"http://127.0.0.1:{port}", "decay")
        model = jaxmp.black_box(
            lambda q: remote([q.tolist()])[0],
            gradient=lambda q, cotangent: remote.gradient(
                0, 0, [q.tolist()], np.ravel(cotangent).tolist()
            ),
        )
        assert_twin(model, twin)
        maps = (model.returning(jnp.zeros(2)), decay(jax.scipy.linalg, jnp))
        np.testing.assert_allclose(*(jax.jacrev(fn)(jnp.ones(2)) for fn in maps), rtol=1e-4)
        remote = umbridge.HTTPModel(f"http://127.0.0.1:{port}", "bowl")  # a log density
        value, slope = jax.value_and_grad(model)(jnp.array([1.0, 2.0]))
        np.testing.assert_allclose([value, *slope], [-5, -2, -4])


def test_an_executor_that_is_told_its_workers_gives_each_a_share():
    shares = []
    fn = lambda x: shares.append(len(x)) or -(x**2)
    with ThreadPoolExecutor(4) as executor:
        model = jaxmp.black_box(fn, vectorized=True, executor=executor, workers=4)
        np.testing.assert_allclose(jax.vmap(model)(jnp.arange(8.0)), -(np.arange(8) ** 2))
    assert shares == [2] * 4


def test_a_wide_cloud_of_pytrees_crosses_in_one_call(monkeypatch):
    model, sizes = jaxmp.black_box(lambda q: -(q["a"] ** 2) - q["b"][0] ** 2), []
    evaluate = model.runner.map
    monkeypatch.setattr(
        model.runner, "map", lambda xs, **o: sizes.append(len(xs)) or evaluate(xs, **o)
    )
    sampler = jaxmp.random_walk(lambda q: model(q), num_proposals=20)
    state = sampler.init({"a": 3.0, "b": np.zeros(100_000)})
    jax.block_until_ready(
        jax.lax.scan(lambda x, k: sampler.step(k, x), state, jax.random.split(KEY))
    )
    assert sizes == [1, 20, 20]


def test_workers_load_the_model_once_with_one_thread_and_no_jax(tmp_path):
    log = tmp_path / "log"

    def load():
        with open(log, "a") as file:
            print("loaded", file=file)
        return lambda q: float(os.environ["OPENBLAS_NUM_THREADS"]) + 10 * ("jax" in sys.modules)

    class Model:
        __call__ = __reduce__ = lambda self: (load, ())

    with jaxmp.black_box(Model(), workers=2) as model:
        for _ in range(3):
            assert jax.vmap(model)(jnp.zeros(8)).tolist() == [1] * 8
    assert log.read_text().count("loaded") == 2


def walk(model, **options):
    sampler = jaxmp.random_walk(model, num_proposals=4)
    return jaxmp.sample(KEY, sampler, 0, **{"num_steps": 200, "num_warmup": 0} | options)


def test_an_exception_on_the_500th_call_keeps_the_draws(tmp_path):
    calls, seen = itertools.count(1), []

    def fragile(x):
        seen.append(x)
        if next(calls) == 500:
            raise ZeroDivisionError("the solver gave up")
        return -0.5 * x**2

    with pytest.raises(jaxmp.ModelError, match="the solver gave up") as caught:
        walk(jaxmp.black_box(fragile), checkpoint=tmp_path)
    error = caught.value
    assert error.position == seen[499] and error.__cause__.__traceback__.tb_next is not None
    assert error.result.num_steps == jaxmp.load(tmp_path).num_steps >= 120
    whole = walk(jaxmp.black_box(fragile), checkpoint=tmp_path)
    assert_same(error.result.draws, whole.draws[:, : error.result.num_steps])
    np.testing.assert_allclose(whole.draws, walk(normal).draws, atol=1e-5)


def faulty(fault):
    def model(x):
        if x > 4.5 and fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if x > 4.5 and fault == "hang":
            time.sleep(600)
        if x > 4.5:
            raise KeyError("no mesh")
        return -0.5 * x**2

    return model


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "fault, message",
    [("raise", "no mesh"), ("die", "unexpectedly terminated"), ("hang", "timeout")],
)
def test_faults_in_workers(fault, message):
    options = {"workers": 2, "timeout": 2 if fault == "hang" else None}
    cut = walk(lambda x: jnp.where(x > 4.5, jnp.nan, normal(x)))
    assert cut.num_nonfinite > 0
    with jaxmp.black_box(faulty(fault), on_error="reject", **options) as model:
        rejecting = walk(model)
    np.testing.assert_allclose(rejecting.draws, cut.draws, atol=1e-5)
    assert rejecting.num_nonfinite == cut.num_nonfinite
    with jaxmp.black_box(faulty(fault), **options) as model:
        with pytest.raises(jaxmp.ModelError, match=message) as caught:
            walk(model)
        assert model(1.0) == -0.5
    first = np.argmax(cut.stats["num_nonfinite"][0] > 0)
    assert caught.value.position > 4.5 and first > 0
    assert_same(caught.value.result.draws, rejecting.draws[:, :first])
    if fault == "raise":
        assert "in model" in caught.value.__cause__.__notes__[0]


@pytest.mark.parametrize("value, got", [(np.zeros(2), r"shape \(2,\)"), (None, "NoneType")])
def test_a_wrong_value_is_an_error_even_when_rejecting(value, got):
    with pytest.raises(jaxmp.ModelError, match=f"got {got}"):
        walk(jaxmp.black_box(lambda x: value, on_error="reject"))


ORPHANS = """
import os, sys, time, jax, jaxmp
model = jaxmp.black_box(lambda x: time.sleep(0.2) or os.getpid(), workers=2)
print(jax.vmap(model)(jax.numpy.zeros(2)).astype(int).tolist(), flush=True)
time.sleep(int(sys.argv[1]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not os.path.isdir("/proc"), reason="looks for processes in /proc")
@pytest.mark.parametrize("is_killed", [False, True])
def test_no_worker_outlives_the_program(is_killed):
    def is_alive(pid):
        try:
            with open(f"/proc/{pid}/stat") as file:
                return file.read().split()[2] != "Z"
        except OSError:
            return False

    with python("-c", ORPHANS, 600 * is_killed) as program:
        pids = json.loads(program.stdout.readline())
        if is_killed:
            assert all(map(is_alive, pids))
            program.kill()
        program.wait(60)
    deadline = time.monotonic() + 30
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(set(pids)) == 2 and not any(map(is_alive, pids))


def test_a_broken_executor_is_never_taken_for_a_bad_proposal():
    with ThreadPoolExecutor(1) as executor:
        model = jaxmp.black_box(np.sum, executor=executor, on_error="reject")
        assert model([1.0, 2.0]) == 3
    with pytest.raises(jaxmp.ModelError, match="after shutdown"):
        model([1.0, 2.0])
