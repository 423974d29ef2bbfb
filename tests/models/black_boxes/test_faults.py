"""Workers, clusters and servers that grow, die or hang."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import scipy.integrate
import umbridge

import jaxmp
from jaxmp.chains.checkpoints.files import Folder
from jaxmp.chains.checkpoints.saver import Saver
from jaxmp.models.black_boxes import executors
from jaxmp.support import host
from tests.helpers import KEY, ROOT, assert_same, everything, normal, python
from tests.models.black_boxes import servers

pytestmark = [
    pytest.mark.usefixtures("quick_compiling"),
    pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning"),
]


def walk(model, p=4, start=0, **options):
    sampler = jaxmp.random_walk(model, num_proposals=p)
    return jaxmp.sample(KEY, sampler, start, **{"num_steps": 60, "num_warmup": 0} | options)


def on_all(model, xs):
    return host.run(jax.jit(jax.vmap(model)), jnp.asarray(xs, float))


@pytest.mark.slow
def test_a_worker_may_grow_and_keeps_its_table():
    tables = []

    def model(x):
        if x > 0 and not tables:
            tables.append(np.ones(50_000_000))
            time.sleep(1.1)  # loky looks at the memory once a second
        return os.getpid()

    with jaxmp.black_box(model, workers=1) as growing:
        assert len({float(growing(x)) for x in (0, 1, 2, 3)}) == 1


def test_a_worker_that_dies_costs_no_proposal(tmp_path):
    def model(x):
        if x == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x if x >= 0 else os.getpid()

    with jaxmp.black_box(model, workers=1) as mortal:
        idle = psutil.Process(int(mortal(-1)))
        idle.kill()
        assert on_all(mortal, range(9)).tolist() == list(range(9))
    assert (tmp_path / "died").exists()


def test_a_model_that_cannot_be_loaded_is_never_taken_for_a_bad_proposal():
    class Model:
        __call__ = __reduce__ = lambda self: (open, ("no such mesh",))

    model = jaxmp.black_box(Model(), workers=1, on_error="reject")
    with pytest.raises(jaxmp.ModelError, match="no such mesh"):
        model(1.0)


ON_WINDOWS = """
import os, time, jaxmp
def model(x):
    os.getppid = lambda parent=os.getppid(): parent
    return os.getpid()
print(int((kept := jaxmp.black_box(model, workers=1))(0)), flush=True)
time.sleep(600)
"""


@pytest.mark.slow
def test_a_worker_ends_with_a_parent_whose_id_never_changes():
    with python("-c", ON_WINDOWS) as program:
        worker = psutil.Process(int(program.stdout.readline()))
        program.kill()
    deadline = time.monotonic() + 60
    with pytest.raises((psutil.NoSuchProcess, ProcessLookupError)):
        while time.monotonic() < deadline:
            if worker.status() == psutil.STATUS_ZOMBIE:
                raise ProcessLookupError
            time.sleep(0.1)


def test_a_model_without_workers_runs_on_the_main_thread_and_never_raises_in_xla(
    tmp_path, monkeypatch
):
    calls, raised = itertools.count(), []

    def model(x):
        signal.signal(signal.SIGUSR1, signal.signal(signal.SIGUSR1, signal.SIG_IGN))
        return -0.5 * x**2 if next(calls) != 100 else 1 / 0

    monkeypatch.setattr("jaxmp.support.errors.send", raised.append)
    with pytest.raises(jaxmp.ModelError, match="division"):
        walk(jaxmp.black_box(model), checkpoint=tmp_path)
    assert walk(jaxmp.black_box(model), checkpoint=tmp_path).is_complete and not raised


def test_a_short_solution_is_told_how_to_report_its_failure():
    t = np.linspace(0, 2, 5)

    def blow_up(q, reports):
        solution = scipy.integrate.solve_ivp(lambda t, y: q * y**2, (0, 2), [1.0], t_eval=t)
        if reports and not solution.success:
            raise RuntimeError(solution.message)
        return solution.y[0]

    def predict(reports):
        model = jaxmp.black_box(lambda q: blow_up(q, reports), on_error="reject")
        return model.returning(jnp.zeros(5))(1.0)

    with pytest.raises(jaxmp.ModelError, match="if not solution.success: raise"):
        predict(False)
    assert np.isnan(predict(True)).all()


def assert_stops_and_resumes(run, break_down, mend, folder):
    """`run(checkpoint=...)` meets a model that `break_down` will kill on its way."""
    whole = run()
    break_down()
    with pytest.raises(jaxmp.ModelError, match="stopped answering") as caught:
        run(checkpoint=folder)
    partial = caught.value.result
    assert 0 < partial.num_steps == jaxmp.load(folder).num_steps < whole.num_steps
    assert_same(partial.draws, whole.draws[:, : partial.num_steps])
    mend()
    assert_same(everything(run(checkpoint=folder)), everything(whole))


@pytest.mark.slow
@pytest.mark.parametrize(
    "p, last_call, vectorized",
    [(1, 40, False), (4, 102, False), (4, 236, False), (32, 1000, False), (1, 40, True)],
)
def test_a_model_that_dies_leaves_no_frozen_stretch(
    p, last_call, vectorized, tmp_path, monkeypatch
):
    left, saved, write = [np.inf], [], Folder.write

    def fn(x):
        left[0] -= 1
        if left[0] < 0 or np.any(x > 2.5):
            raise RuntimeError("the licence has expired")
        return -0.5 * x**2

    monkeypatch.setattr(Saver, "is_due", lambda self: True)
    monkeypatch.setattr(Folder, "write", lambda *x: (saved.append(x[1]["done"]), write(*x)))
    model = jaxmp.black_box(fn, vectorized=vectorized, on_error="reject")
    assert_stops_and_resumes(
        lambda **options: walk(model, p, **options),
        lambda: left.insert(0, last_call),
        lambda: left.insert(0, np.inf),
        tmp_path,
    )
    assert saved == sorted(saved)  # so a kill at any moment would have lost nothing either


@pytest.mark.parametrize("p", [1, 8])
def test_scattered_failures_only_reject(p):
    rng, calls = np.random.default_rng(0), itertools.count()
    at_random = lambda x: -0.5 * x**2 if x == 0 or rng.random() > 0.4 else 1 / 0
    assert walk(jaxmp.black_box(at_random, on_error="reject"), p, num_steps=300).is_complete
    narrow = lambda x: (next(calls), 0.0 if abs(x) < 0.01 else 1 / 0)[1]
    result = walk(jaxmp.black_box(narrow, on_error="reject"), p, num_steps=300)
    assert result.is_complete and result.num_nonfinite > 0.9 * p * 300
    assert next(calls) < 1.03 * p * 300  # the checks cost little


@pytest.mark.slow
def test_an_um_bridge_server_that_dies(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    port, left = servers.free_port(), [np.inf]
    with servers.um_bridge(port) as server, contextlib.ExitStack() as stack:
        remote = umbridge.HTTPModel(f"http://127.0.0.1:{port}", "decay")

        def fn(q):
            left[0] -= 1
            if left[0] == 0:
                server.kill()
                server.wait()
            return -np.sum(q**2) - remote([q.tolist()])[0][1] ** 2

        model = jaxmp.black_box(fn, on_error="reject")
        assert_stops_and_resumes(
            lambda **options: walk(model, start=[0, 0], **options),
            lambda: left.insert(0, 99),
            lambda: stack.enter_context(servers.um_bridge(port)),
            tmp_path,
        )


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["hangs", "shrinks"])
def test_a_dask_cluster_that_stops_answering(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_LEAST_PATIENCE", 0)
    hang = tmp_path / "hang"

    def fn(x):
        while hang.exists():
            time.sleep(0.1)
        return -0.5 * x**2

    with servers.dask() as client:
        executor, left = client.get_executor(), [np.inf]

        def submit(*call, real=executor.submit, **options):
            left[0] -= 1
            if left[0] == 0:
                hang.touch() if fault == "hangs" else client.cluster.scale(0)
                while fault == "shrinks" and client.nthreads():
                    time.sleep(0.1)
            return real(*call, **options)

        def mend():
            hang.unlink(missing_ok=True)
            client.cluster.scale(2)
            client.wait_for_workers(2)
            client.gather(
                [client.submit(np.sum, 0, workers=[x], pure=False) for x in client.nthreads()]
            )

        mend()
        executor.submit = submit
        model = jaxmp.black_box(fn, executor=executor, on_error="reject", timeout=5)
        run = lambda **options: walk(model, num_steps=20, **options)
        assert_stops_and_resumes(run, lambda: left.insert(0, 50), mend, tmp_path / "run")


@pytest.mark.slow
def test_dask_does_not_remember_an_error_that_was_cured(tmp_path):
    def fn(x):
        return float((tmp_path / "input").read_text())

    with servers.dask(processes=False, protocol="tcp://") as client:
        model = jaxmp.black_box(fn, executor=client.get_executor())
        kept = []  # as a notebook keeps its last error, and so the failed task
        submit = client.submit
        client.submit = lambda *call, **options: kept.append(submit(*call, **options)) or kept[-1]
        with pytest.raises(jaxmp.ModelError, match="No such file"):
            model(1.0)
        (tmp_path / "input").write_text("7")
        assert model(1.0) == 7


def test_a_timeout_on_an_executor_blames_the_slow_and_not_those_behind_them():
    released = threading.Event()

    def fn(x):
        released.wait({1: 600, 2: 1.5}.get(int(x), 0))
        return x

    with ThreadPoolExecutor(2) as executor:
        model = jaxmp.black_box(fn, executor=executor, on_error="reject", timeout=0.5)
        values = on_all(model, range(6))
        released.set()
    np.testing.assert_array_equal(values, [0, np.nan, np.nan, 3, 4, 5])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs an MPI, which .ci/run installs")
def test_mpi_workers_give_the_same_chain():
    if subprocess.run([sys.executable, "-c", "from mpi4py import MPI"]).returncode:
        pytest.skip("needs an mpi4py that finds its library")
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures"]
    done = subprocess.run(
        [*command, "tests/models/black_boxes/on_mpi.py"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    cut = walk(lambda x: jnp.where(x > 2.5, jnp.nan, normal(x)), num_steps=30)
    assert cut.num_nonfinite > 0
    np.testing.assert_allclose(json.loads(done.stdout), cut.draws, atol=1e-5)
