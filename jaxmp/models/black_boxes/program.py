"""One run of a program in a copy of its folder. It is sent to workers by value."""

import contextlib
import dataclasses
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from time import sleep
from typing import Any

import numpy as np

LOG, _REPORT = "jaxmp-output.txt", "jaxmp-failure.txt"
_PREFIX, _MARK = "jaxmp-run-", "JAXMP_RUN"
_GRACE = 1.0  # seconds
_TAIL = 1000  # bytes of the program's output that an error shows

# It waits until its input closes, which also happens if the worker is killed. Then it ends the
# program's process group, and on Linux any process that left the group but has the run's mark.
# It removes the run's folder if the worker dies first.
_GUARD = """
import os, sys
if hasattr(os, "fork") and os.fork():  # out of the worker's tree, which may be killed whole
    os._exit(0)
mark, path, report, owner = sys.argv[1:]
words = sys.stdin.read().split()
def kill(pid):
    try:
        os.kill(pid, 9)
    except OSError:
        pass
def is_marked(pid):
    try:
        with open(f"/proc/{pid}/environ", "rb") as file:
            return mark.encode() in file.read().split(b"\\0")
    except OSError:
        return False
if words and os.name == "nt":
    import subprocess
    subprocess.run(["taskkill", "/T", "/F", "/PID", words[0]], capture_output=True)
elif words:
    kill(-int(words[0]))
for _ in range(100 * os.path.isdir("/proc")):
    if not [kill(int(pid)) for pid in os.listdir("/proc") if pid.isdigit() and is_marked(pid)]:
        break
if "alive" in words and hasattr(os, "fork"):  # the owner may yet be killed before it cleans up
    import time
    os.close(1)
    try:
        while os.path.isdir(path) and not os.path.exists(report):
            os.kill(int(owner), 0)
            time.sleep(0.05)
    except OSError:
        words = []
if "alive" not in words:
    import shutil
    shutil.rmtree(path, ignore_errors=True)
"""


@dataclasses.dataclass(frozen=True)
class Program:
    """A function from a request (position, the sizes of the outputs) to the outputs.

    Attributes:
        stale: what `read` finds in `folder` before any run, or None.
        most_kept: the folders of so many failed runs are kept, the newest.
    """

    command: list[str]
    folder: pathlib.Path
    write: Callable[[Any, pathlib.Path], Any]
    read: Callable[[pathlib.Path], Any]
    timeout: float | None
    env: dict[str, str]
    most_kept: int
    stale: Any = None
    prefix: str = dataclasses.field(default_factory=lambda: f"{_PREFIX}{uuid.uuid4().hex[:8]}-")

    def __call__(self, request: tuple[Any, Any]) -> Any:
        (position, sizes), stage = request, "write failed"
        with self.copied() as path:
            before = _times(path)
            try:
                self.write(position, path)
                stage = f"{self.command[0]} could not be started"
                status = self._run(path)
                if status == 0:
                    stage = f"{self.command[0]} ended with exit status 0, but read failed"
                    return _whole(self._fresh(path, before), sizes)
            except Exception as error:
                what = f"{stage} with {type(error).__name__}: {error}"
                raise RuntimeError(self._report(path, what)) from error
            if status is None:
                what = f"{self.command[0]} was ended at the timeout of {self.timeout} s"
                raise TimeoutError(self._report(path, what))
            if status == -9:  # a worker that is ended loses its children first: that is no failure
                sleep(_GRACE)
            name = f" ({signal.strsignal(-status)})" if -signal.NSIG < status < 0 else ""
            what = f"{self.command[0]} ended with exit status {status}{name}"
            raise RuntimeError(self._report(path, what))

    @contextlib.contextmanager
    def copied(self) -> Iterator[pathlib.Path]:
        """A new copy of the folder. Links are followed, so that no write reaches the user's."""
        path = pathlib.Path(tempfile.mkdtemp(prefix=self.prefix))
        try:
            for parent, folders, names in os.walk(self.folder, followlinks=True):
                folders[:] = [x for x in folders if not x.startswith(_PREFIX)]
                target = path / os.path.relpath(parent, self.folder)
                target.mkdir(exist_ok=True)
                for name in set(names) - {LOG, _REPORT}:
                    if os.path.isfile(source := os.path.join(parent, name)):
                        shutil.copy(source, target / name)
                        facts = os.stat(source)
                        os.chmod(target / name, facts.st_mode | 0o200)
                        os.utime(target / name, ns=(facts.st_atime_ns, facts.st_mtime_ns))
            yield path
        finally:
            if not (path / _REPORT).exists():
                shutil.rmtree(path, ignore_errors=True)

    def _run(self, path: pathlib.Path) -> int | None:
        """The exit status, or None after a timeout. No process of the run outlives this."""
        facts = [f"{_MARK}={path.name}", str(path), str(path / _REPORT), str(os.getpid())]
        guard = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _GUARD, *facts],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        assert guard.stdin is not None
        process = None
        try:
            with open(path / LOG, "wb") as log:
                process = subprocess.Popen(
                    [shutil.which(path / self.command[0]) or self.command[0], *self.command[1:]],
                    cwd=path,
                    env=os.environ | self.env | {_MARK: path.name, "PWD": str(path)},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            guard.stdin.write(b"%d " % process.pid)
            return process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            guard.communicate(b"alive")
            if process is not None:
                process.kill()
                process.wait()

    def _fresh(self, path: pathlib.Path, before: dict[pathlib.Path, int]) -> Any:
        """Outputs equal to the old ones in the folder must not need a file that was not written."""
        value = self.read(path)
        if self.stale is None or not _shares_an_output(value, self.stale):
            return value
        for file, time in _times(path).items():
            if before.get(file) == time:
                file.unlink()
        try:
            return self.read(path)
        except Exception as error:
            raise RuntimeError(
                f"it gave outputs that {self.folder} held already, from a file that this run did "
                f"not write ({error}). If they are right, remove the old outputs from that folder"
            ) from None

    def _report(self, path: pathlib.Path, what: str) -> str:
        """Keep the folder, and say what happened."""
        tail = ""
        with contextlib.suppress(OSError), open(path / LOG, "rb") as log:
            log.seek(max(0, os.fstat(log.fileno()).st_size - _TAIL))
            tail = log.read().decode(errors="replace").strip()
        output = f"Its output ends with:\n{tail}\n" if tail else "There was no output.\n"
        message = f"{what}. {output}The run's folder is kept: {path}"
        with contextlib.suppress(OSError):  # another worker may be clearing up too
            reports = sorted(path.parent.glob(f"{self.prefix}*/{_REPORT}"), key=os.path.getmtime)
            for report in reports[::-1][self.most_kept - 1 :]:
                shutil.rmtree(report.parent, ignore_errors=True)
        (path / _REPORT).write_text(message, encoding="utf-8", errors="replace")
        return message


def _times(path: pathlib.Path) -> dict[pathlib.Path, int]:
    return {x: x.stat().st_mtime_ns for x in path.rglob("*") if x.is_file()}


def _shares_an_output(a: Any, b: Any) -> bool:
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return any(_shares_an_output(a[name], b[name]) for name in a if name in b)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return any(map(_shares_an_output, a, b))
    return np.array_equal(a, b)


def _whole(value: Any, sizes: Any, name: str = "it") -> Any:
    """Half a file is a failed run. `sizes` is a number, a dict of such, or None if unknown."""
    if isinstance(sizes, dict) and isinstance(value, Mapping):
        for key in sizes:
            _whole(value[key], sizes[key], repr(key))
    elif value is None or (isinstance(sizes, int) and np.size(value) != sizes):
        found = "None" if value is None else f"{np.size(value)} numbers"
        raise ValueError(f"{name} gave {found}, where {sizes} numbers are needed")
    return value
