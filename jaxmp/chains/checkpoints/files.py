"""The files of a checkpoint, as docs/formats.md describes them."""

import json
import os
import pathlib
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.chains.checkpoints import lock
from jaxmp.support import storage
from jaxmp.support.storage import CheckpointError

VERSION = 4
FORMAT = "jaxmp checkpoint"
_HEAD, _NEW_HEAD, _DRAWS = "head.npz", "head.npz.new", "draws.bin"
_LITTER = {".DS_Store", ".ipynb_checkpoints"}
_OF_KERNEL = ("num_warmup", "adapt", "thin", "lookahead", "position")
_BLOCK_BYTES = 2**24


class OtherRun(CheckpointError):
    """A checkpoint of another call. `is_of_kernel` if it differs in how its chains move."""

    is_of_kernel = False


class Folder:
    """Draws are appended to one file. A small head, replaced atomically, says how many count."""

    def __init__(
        self, path: str | os.PathLike[str], format: str = FORMAT, version: int | None = None
    ) -> None:
        self._format, self._version = format, version or VERSION
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint must be the path of a folder, got {path!r}.")
        self.path = pathlib.Path(path).expanduser().absolute()
        self._lock = lock.Lock(self.path)
        self._num_rows, self._crc = 0, 0

    def error(self, problem: str) -> CheckpointError:
        return CheckpointError(f"The checkpoint {self.path} {problem}")

    def other(self, name: str, before: Any = None, now: Any = None) -> CheckpointError:
        """The error for a call that is not the one that made the checkpoint."""
        values = f" ({before}, now {now})" if isinstance(now, int | str) else ""
        error = OtherRun(
            f"The checkpoint {self.path} is from a run that differs in {name}{values}: restore "
            "that, or give a new folder."
        )
        error.is_of_kernel = "sampler" in name or name in _OF_KERNEL
        return error

    def _damaged(self, detail: object) -> CheckpointError:
        return self.error(f"is damaged ({detail}): restore a copy, or start in a new folder.")

    def claim(self) -> None:
        """Become the folder's only writer, making it if need be."""
        try:
            names = set(os.listdir(self.path)) if self.path.exists() else set()
            if _HEAD in names:
                self.read_head()
            elif names >= {_DRAWS, lock.LOCK}:
                raise self._damaged(f"{_HEAD} is missing")
            elif others := sorted(
                x for x in names - _LITTER - {_NEW_HEAD} if not lock.is_lock_file(x)
            ):
                raise self.error(f"holds other files, such as {others[0]}: give a new folder.")
            self._lock.acquire()
        except lock.Busy:
            raise self.error("has another writer: stop that run, or give a new folder.") from None
        except OSError as error:
            raise self.error(f"cannot be written ({error.strerror}): give another path.") from None

    def release(self) -> None:
        self._lock.release()

    def has_head(self) -> bool:
        return (self.path / _HEAD).is_file()

    def read_head(self, *, is_any: bool = False) -> tuple[dict[str, Any], dict[str, PyTree]]:
        """The head's facts, and its trees of arrays. With `is_any`, whatever its format."""
        if not self.has_head():
            raise self.error(f"has no {_HEAD}: give the folder that was the checkpoint.")
        try:
            with open(self.path / _HEAD, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                facts = json.loads(arrays["facts"].tobytes())
                is_ours = facts["format"] == self._format
                if (is_ours and facts["version"] <= self._version) or (is_any and not is_ours):
                    return facts, {k: storage.decode(x, arrays) for k, x in facts["trees"].items()}
        except (
            OSError,
            EOFError,
            ValueError,
            KeyError,
            TypeError,
            RuntimeError,
            zipfile.BadZipFile,
        ) as error:
            raise self._damaged(f"{_HEAD}: {' '.join(str(error).split()[:8])}") from None
        if not is_ours:
            raise self.error(f"holds a {facts['format']!r}, for another call: give a new folder.")
        raise self.error(
            f"has format version {facts['version']}, newer than {self._version}: upgrade jaxmp."
        )

    def precision(self) -> np.dtype | None:
        """That of the model, in a checkpoint of any kind. None if there is none yet."""
        if not self.has_head():
            return None
        facts, trees = self.read_head(is_any=True)
        if name := facts.get("settings", {}).get("precision"):
            return np.dtype(name)
        of_model = trees["result"]["state"] if "result" in trees else trees["records"]
        reals = [x.dtype for x in jax.tree.leaves(of_model) if x.dtype.kind == "f"]
        return min(reals, key=lambda x: x.itemsize, default=None)

    def read_draws(self, facts: dict[str, Any], records: PyTree) -> None:
        """Fill the start of `records`, arrays shaped (chain, draw, ...), from the file."""
        leaves, crc = jax.tree.leaves(records), 0
        if not (leaves and facts["num_draws"]):
            return
        try:
            with open(self.path / _DRAWS, "rb") as file:
                for begin, rows in _blocks(leaves, 0, facts["num_draws"]):
                    if file.readinto(rows.view(np.uint8).data) < rows.nbytes:
                        raise self._damaged(f"{_DRAWS} is cut short")
                    crc = zlib.crc32(rows.view(np.uint8).data, crc)
                    for i, leaf in enumerate(leaves):
                        leaf[:, begin : begin + len(rows)] = rows[f"f{i}"].swapaxes(0, 1)
        except OSError as error:
            raise self._damaged(f"{_DRAWS}: {error.strerror}") from None
        if crc != facts["crc32"]:
            raise self._damaged(f"{_DRAWS} fails its checksum")
        self._num_rows, self._crc = facts["num_draws"], crc

    def write(
        self, facts: dict[str, Any], trees: dict[str, PyTree], records: PyTree, num_draws: int
    ) -> None:
        """Append the draws that the file lacks, then replace the head."""
        self._lock.verify()
        leaves, crc = jax.tree.leaves(records), self._crc
        if leaves and num_draws > self._num_rows:
            with open(self.path / _DRAWS, "ab") as file:
                file.truncate(self._num_rows * _row_type(leaves).itemsize)  # a killed write's tail
                for begin, rows in _blocks(leaves, self._num_rows, num_draws):
                    for i, leaf in enumerate(leaves):
                        rows[f"f{i}"] = leaf[:, begin : begin + len(rows)].swapaxes(0, 1)
                    file.write(rows.view(np.uint8).data)
                    crc = zlib.crc32(rows.view(np.uint8).data, crc)
                _sync(file)
        arrays: dict[str, Any] = {}
        trees = trees | {"records": jax.tree.map(lambda x: x[:, :0], records)}
        facts = facts | {
            "format": self._format,
            "version": self._version,
            "num_draws": num_draws,
            "crc32": crc,
            "trees": {name: storage.encode(tree, arrays) for name, tree in trees.items()},
        }
        with open(self.path / _NEW_HEAD, "wb") as file:
            np.savez(file, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays)
            _sync(file)
        storage.replace(self.path / _NEW_HEAD, self.path / _HEAD)
        self._num_rows, self._crc = num_draws, crc


def _sync(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())


def _row_type(leaves: list[np.ndarray]) -> np.dtype:
    fields = [(x.dtype.newbyteorder("<"), x.shape[:1] + x.shape[2:]) for x in leaves]
    return np.dtype([(f"f{i}", *field) for i, field in enumerate(fields)])


def _blocks(leaves: list[np.ndarray], begin: int, end: int) -> Iterator[tuple[int, np.ndarray]]:
    """Blank rows for draws `begin` to `end`, a few megabytes at a time."""
    row = _row_type(leaves)
    length = max(1, _BLOCK_BYTES // row.itemsize)
    for first in range(begin, end, length):
        yield first, np.empty(min(length, end - first), row)
