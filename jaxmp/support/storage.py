"""What every stored file needs: PyTrees with no pickle, and replacing a file in one step."""

import collections
import contextlib
import os
import pathlib
import shutil
import time
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_READER_SECONDS = 20  # to wait for one that holds a file open


class CheckpointError(ValueError):
    """A checkpoint or a saved result that cannot be used. Nothing in it has been changed."""


@contextlib.contextmanager
def replacing(path: pathlib.Path) -> Iterator[pathlib.Path]:
    """A file to write, which then takes the place of `path`. A failure leaves `path` as it was.

    A link stays a link, and a file keeps its permissions.
    """
    path = path.resolve()
    new = path.with_name(f".{path.name}.{os.getpid()}.new")
    try:
        new.touch(0o600 if path.exists() else 0o666)
        yield new
        with open(new, "rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there is no old file, or the system has no modes
            shutil.copymode(path, new)
        replace(new, path)
    finally:
        new.unlink(missing_ok=True)


def replace(new: pathlib.Path, old: pathlib.Path) -> None:
    """`os.replace`, which Windows refuses for as long as someone is reading `old`."""
    deadline = time.monotonic() + _READER_SECONDS
    while True:
        try:
            return os.replace(new, old)
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def encode(node: PyTree, arrays: dict[str, np.ndarray]) -> Any:
    """A PyTree as JSON. Its leaves go into `arrays`."""
    if node is None:
        return None
    if isinstance(node, np.ndarray | np.generic | jax.Array | int | float):
        arrays[name := f"a{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
    values = [encode(child, arrays) for _, child in children]
    if type(node) in (list, tuple):
        return {type(node).__name__: values}
    if isinstance(node, dict):
        keys = [plain_key(path[0].key) for path, _ in children]
        return {"dict": list(zip(keys, values, strict=True))}
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    return {"fields": list(zip(names, values, strict=True))}


def plain_key(key: Any) -> Any:
    """A dict's key as JSON holds it: a number, a tuple of such keys, or else its text."""
    if isinstance(key, tuple | list):
        return tuple(map(plain_key, key))
    key = key.item() if isinstance(key, np.number | np.bool) else key
    return key if isinstance(key, int | float | None) else str(key)


def decode(node: Any, arrays: Any) -> PyTree:
    """The reverse of `encode`, with a named tuple for any class. Leaves keep their order."""
    if node is None:
        return None
    ((kind, content),) = node.items()
    if kind == "array":
        return arrays[content]
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](decode(x, arrays) for x in content)
    items = {plain_key(key): decode(x, arrays) for key, x in content}
    if kind == "fields":
        return collections.namedtuple("Fields", list(items), rename=True)(*items.values())
    return items if list(items) == sorted(items) else collections.OrderedDict(items)


def checksum(tree: Any) -> int:
    """A CRC-32 of NumPy arrays, in which every NaN is the same."""
    crc = 0
    for leaf in jax.tree.leaves(tree):
        crc = zlib.crc32(np.where(leaf == leaf, leaf, np.zeros((), leaf.dtype)).tobytes(), crc)
    return crc
