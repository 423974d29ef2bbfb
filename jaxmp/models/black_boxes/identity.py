"""What tells one black box from another without running either."""

import contextlib
import functools
import pathlib
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEPTH = 4


def of(fn: Any) -> int:
    """A checksum of a function's code and of the arrays and real numbers that it reads.

    Lists and whole numbers are left out, since a function often counts its calls in them.
    """
    return zlib.crc32(b"".join(_pieces(fn, _DEPTH)))


def _pieces(x: Any, depth: int) -> Iterator[bytes]:
    inner: list[Any] = []
    if isinstance(x, float) or (isinstance(x, np.ndarray) and x.dtype.kind == "f"):
        yield b"%d" % zlib.crc32(np.asarray(x).tobytes())
    elif isinstance(x, pathlib.PurePath):
        yield x.name.encode(errors="replace")
    elif isinstance(x, types.FunctionType):
        code = x.__code__
        constants = [y for y in code.co_consts if isinstance(y, int | float | str)]
        yield code.co_code + ascii((code.co_names, constants)).encode()
        inner = [*(x.__defaults__ or ()), *map(x.__globals__.get, code.co_names)]
        for cell in x.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                inner.append(cell.cell_contents)
    elif isinstance(x, functools.partial):
        inner = [x.func, *x.args, *x.keywords.values()]
    elif isinstance(x, types.MethodType):
        inner = [x.__func__, *getattr(x.__self__, "__dict__", {}).values()]
    elif callable(x) and not isinstance(x, type):
        yield getattr(x, "__name__", type(x).__name__).encode()
        inner = [type(x).__call__, *getattr(x, "__dict__", {}).values()]
    for part in inner if depth else ():
        yield from _pieces(part, depth - 1)
