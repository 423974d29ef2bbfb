"""One writer at a time, with and without `flock`, and a restart on another node."""

import errno
import os
import signal
from subprocess import PIPE

import pytest

import jaxmp
from jaxmp.chains.checkpoints import files, lock
from tests.helpers import python

fcntl = pytest.importorskip("fcntl")

# Loads lock.py alone, to spare the import of JAX.
ON_ANOTHER_NODE = """
import errno, fcntl, pathlib, runpy, socket, sys
socket.gethostname = lambda: "node-17"
def flock(*_):
    if sys.argv[3] == "none":
        raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
Lock = runpy.run_path(sys.argv[1])["Lock"]
Lock.acquire.__globals__["_LEASE_SECONDS"] = 2.0
lock = Lock(pathlib.Path(sys.argv[2]))
lock.acquire()
print("writing", flush=True)
input()
"""


@pytest.fixture(autouse=True)
def short_lease(monkeypatch):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("flock", ["none", "local to a node"])
def test_a_live_writer_on_another_node_is_refused_and_a_killed_one_replaced(
    flock, tmp_path, monkeypatch
):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if flock == "none":
        monkeypatch.setattr(fcntl, "flock", no_flock)
    folder = files.Folder(tmp_path)
    with python("-c", ON_ANOTHER_NODE, lock.__file__, tmp_path, flock, stdin=PIPE) as writer:
        assert writer.stdout.readline() == "writing\n"
        with pytest.raises(jaxmp.CheckpointError, match="another writer"):
            folder.claim()
        writer.send_signal(signal.SIGKILL)
    assert b"node-17" in (tmp_path / lock.LEASE).read_bytes()
    folder.claim()
    folder.write({}, {}, None, 0)
    folder.release()
    assert folder.has_head() and not (tmp_path / lock.LEASE).exists()


def test_a_writer_that_was_replaced_writes_nothing(tmp_path):
    folder = files.Folder(tmp_path)
    folder.claim()
    (tmp_path / lock.LEASE).unlink()
    (tmp_path / lock.LEASE).write_text("someone else's")
    with pytest.raises(OSError, match="another writer"):
        folder.write({}, {}, None, 0)
    folder.release()
    assert not folder.has_head() and (tmp_path / lock.LEASE).exists()


def test_a_folder_that_is_held_can_be_claimed_inside(tmp_path):
    with lock.holding(tmp_path) as outer:
        with lock.holding(tmp_path):
            folder = files.Folder(tmp_path)
            folder.claim()
            folder.write({}, {}, None, 0)
            folder.release()
        outer.verify()
    assert folder.has_head() and not (tmp_path / lock.LEASE).exists()


def test_a_reader_on_windows_only_delays_a_save(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 3, os.replace

    def as_on_windows(new, old):
        if refusals:
            raise refusals.pop()
        replace(new, old)

    monkeypatch.setattr(os, "replace", as_on_windows)
    folder = files.Folder(tmp_path)
    folder.write({"done": 7}, {}, None, 0)
    assert folder.read_head()[0]["done"] == 7 and not refusals
