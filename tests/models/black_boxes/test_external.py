"""A program on disk: its private folders, its failures, and the processes that it leaves."""

import os
import pathlib
import re
import signal
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxmp
from tests.helpers import python
from tests.models.black_boxes import servers

pytestmark = [
    pytest.mark.skipif(os.name == "nt", reason="the program forks"),
    pytest.mark.usefixtures("quick_compiling"),
]

# It writes q × (1, 2, 3), and misbehaves as its first argument says where q is above 1.
SCRIPT = """
import os, sys, time
q, mode = float(open("in put.txt").read()), sys.argv[1]
print("solving for", q, flush=True)
open("history.txt", "a").write("run ")
assert open("history.txt").read() == "old run "
def child(escapes):
    if (pid := os.fork()) == 0:
        if escapes:
            os.setsid()
        time.sleep(100)
        os._exit(0)
    open(sys.argv[2], "a").write(f"{pid} ")
if mode in ("forks", "hangs") and q > 1:
    child(False), child(sys.platform == "linux")
    open(sys.argv[2], "a").write(f"{os.getpid()} ")
    time.sleep(100 * (mode == "hangs"))
if mode == "crashes" and q > 1:
    sys.exit(print("no convergence", file=sys.stderr) or 3)
if mode == "aborts" and q > 1:
    os.kill(os.getpid(), 9)
if mode != "writes nothing" or q <= 1:
    count = 2 if mode == "writes half" and q > 1 else 3
    open("out.txt", "w").write(" ".join(str(q * (i + 1)) for i in range(count)))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch space").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (path := tmp_path / "my model; $HOME").mkdir()
    (path / "run it.py").write_text(f"#!{sys.executable} -S\n{SCRIPT}")
    (path / "run it.py").chmod(0o555)
    (tmp_path / "history.txt").write_text("old ")
    (path / "history.txt").symlink_to(tmp_path / "history.txt")
    return path


def model(folder, mode="works", **options):
    return jaxmp.external(
        ["run it.py", mode, folder.parent / "pids"],
        folder,
        write=lambda q, path: (path / "in put.txt").write_text(str(q)),
        read=lambda path: np.array((path / "out.txt").read_text().split(), float),
        **options,
    ).returning(np.zeros(3))


def copies(folder):
    return list((folder.parent / "scratch space").glob("jaxmp-run-*"))


def assert_all_end(folder):
    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = [int(x) for x in (folder.parent / "pids").read_text().split()]
    assert len(pids) >= 3
    wait_until(lambda: not any(map(is_running, pids)))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("where", ["here", "workers", "threads", "processes"])
def test_each_run_has_a_new_copy_and_the_folder_is_unchanged(where, folder):
    before, q = {x: x.read_bytes() for x in folder.iterdir()}, jnp.arange(6.0)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        options = {
            "workers": {"workers": 2},
            "threads": {"executor": threads},
            "processes": {"executor": pool},
        }
        with model(folder, **options.get(where, {})) as box:
            np.testing.assert_array_equal(jax.vmap(box)(q), np.outer(q, [1, 2, 3]))
    assert {x: x.read_bytes() for x in folder.iterdir()} == before and not copies(folder)


@pytest.mark.slow
def test_it_runs_and_fails_on_a_dask_cluster(folder):
    with servers.dask() as client:
        box = model(folder, "crashes", executor=client.get_executor())
        assert box(0.5).tolist() == [0.5, 1, 1.5] and box.runner.width == len(client.nthreads())
        with pytest.raises(jaxmp.ModelError, match="exit status 3"):
            box(2.0)


@pytest.mark.parametrize(
    ("mode", "words"),
    [
        ("crashes", "exit status 3.*no convergence"),
        ("aborts", r"exit status -9 \(Killed"),
        ("hangs", "timeout of 2"),
        ("writes nothing", "exit status 0, but read failed with FileNotFoundError"),
        ("writes half", "2 numbers, where 3"),
    ],
)
def test_a_failure_is_explained_or_rejected(mode, words, folder):
    timeout = 2 if mode == "hangs" else None
    with pytest.raises(jaxmp.ModelError, match=words) as caught:
        model(folder, mode, timeout=timeout)(2.0)
    kept = pathlib.Path(re.search("kept: (.*)", str(caught.value))[1])
    assert "solving for 2.0" in str(caught.value) and (kept / "in put.txt").read_text() == "2.0"
    if mode == "hangs":
        return assert_all_end(folder)
    values = jax.vmap(model(folder, mode, on_error="reject"))(jnp.array([0.5, 2.0]))
    np.testing.assert_array_equal(values, [[0.5, 1, 1.5], [np.nan] * 3])


def test_old_outputs_in_the_folder_are_never_read(folder):
    (folder / "out.txt").write_text("1.0 2.0 3.0")
    box = model(folder, "writes nothing")
    with pytest.raises(jaxmp.ModelError, match="a file that this run did not write"):
        box(2.0)
    assert box(1.0).tolist() == [1, 2, 3]


def test_few_failed_folders_are_kept(folder):
    jax.vmap(model(folder, "crashes", on_error="reject"))(2 + jnp.arange(13.0))
    assert len(copies(folder)) == 10


def test_children_do_not_outlive_a_run(folder):
    assert model(folder, "forks")(2.0).tolist() == [2, 4, 6]
    assert_all_end(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "number"), [(None, signal.SIGINT), (2, signal.SIGINT), (2, signal.SIGKILL)]
)
def test_a_signal_leaves_no_process_and_no_folder(workers, number, folder):
    code = f"""
import jax, jaxmp, pathlib
from tests.models.black_boxes.test_external import model
box = model(pathlib.Path({str(folder)!r}), "hangs", workers={workers})
jaxmp.infer(jax.random.key(0), jaxmp.InverseProblem(box, jaxmp.Gaussian(9.0, 1.0), [1, 2, 3], 1))
"""
    pids = folder.parent / "pids"
    with python("-c", code) as process:
        try:
            wait_until(lambda: pids.exists() and len(pids.read_text().split()) >= 3)
            for _ in range(2):  # the first Ctrl-C waits for the round
                process.send_signal(number)
                time.sleep(0.5)
            process.wait(60)
        finally:
            process.kill()
    assert_all_end(folder)
    wait_until(lambda: not copies(folder))


@pytest.mark.slow
def test_a_process_that_is_killed_just_after_a_run_leaves_no_folder(folder):
    code = f"""
import os, pathlib, jaxmp, numpy as np
write = lambda q, path: (path / "in put.txt").write_text("0.5")
read = lambda path: (path / "out.txt").read_text() and os.kill(os.getpid(), 9)
folder = pathlib.Path({str(folder)!r})
jaxmp.external(["run it.py", "works"], folder, write=write, read=read).returning(np.zeros(3))(0.5)
"""
    with python("-c", code) as process:
        assert process.wait(120) == -9
    wait_until(lambda: not copies(folder))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": "mf6 -s"}, "command must be a list"),
        ({"command": ["no such program"]}, "no program on the PATH"),
        ({"folder": "no such folder"}, "folder must be"),
        ({"read": "out.txt"}, "read must be a function"),
        ({"timeout": -1}, "timeout"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments_are_named(options, words, tmp_path):
    sound = {"command": [sys.executable], "folder": tmp_path, "write": print, "read": len}
    with pytest.raises((TypeError, ValueError), match=words):
        jaxmp.external(**sound | options)
