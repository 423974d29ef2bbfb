"""One writer for a folder, on any file system, and however the last one ended."""

import contextlib
import errno
import pathlib
import threading
from collections.abc import Iterator
from typing import Any

LOCK, LEASE = "jaxmp.lock", "jaxmp.lease"
_LEASE_SECONDS = 10.0  # without a renewal, after which its holder is taken for dead
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)

_held: dict[tuple[pathlib.Path, int], "Lock"] = {}  # by `holding`, for each folder and thread


class Busy(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "another writer has taken it")


class Lock:
    """`flock`, and a lease that a thread renews: on Lustre, `flock` is absent or sees one node."""

    def __init__(self, folder: pathlib.Path) -> None:
        self._folder, self._stack = folder, contextlib.ExitStack()
        self._lease: Any = None

    def acquire(self) -> None:
        """Raises `Busy`. If the last writer was killed on another node, this takes some seconds."""
        import filelock

        if (outer := _held.get((self._folder.resolve(), threading.get_ident()))) is not None:
            self._lease = outer._lease
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        native = filelock.FileLock(self._folder / LOCK, fallback_to_soft=False)
        lease = filelock.SoftFileLease(
            self._folder / LEASE,
            lease_duration=_LEASE_SECONDS,
            heartbeat_interval=_LEASE_SECONDS / 5,
        )
        try:
            with contextlib.ExitStack() as stack:
                try:
                    stack.enter_context(native.acquire(blocking=False))
                except (OSError, NotImplementedError) as error:
                    if getattr(error, "errno", errno.ENOSYS) not in _NO_FLOCK:
                        raise
                stack.enter_context(lease.acquire(timeout=1.5 * _LEASE_SECONDS))
                self._lease, self._stack = lease, stack.pop_all()
        except filelock.Timeout:
            raise Busy from None

    def verify(self) -> None:
        """Before each write: a writer that was suspended for long may have been replaced."""
        if self._lease is None:
            return
        try:
            is_ours = self._lease.token.encode() in (self._folder / LEASE).read_bytes()
        except FileNotFoundError:
            is_ours = False
        if not is_ours:
            raise Busy

    def release(self) -> None:
        self._stack.close()
        self._lease = None


def is_lock_file(name: str) -> bool:
    return name == LOCK or name.lstrip(".").startswith(LEASE)


@contextlib.contextmanager
def holding(folder: pathlib.Path) -> Iterator[Lock]:
    """Hold a folder for a whole job. This thread's other locks on it then share this one."""
    lock, key = Lock(folder), (folder.resolve(), threading.get_ident())
    lock.acquire()
    _held.setdefault(key, lock)
    try:
        yield lock
    finally:
        if _held[key] is lock:
            del _held[key]
        lock.release()
