"""Long arrays on the host, grown by rows."""

import tempfile
from typing import IO, Any

import jax
import numpy as np

_MOST_BYTES = 2**28  # of one table in memory


class Table:
    """An array that grows by rows. Once large, as the runs of a fine field are, it lies on disk."""

    def __init__(self, row: Any) -> None:
        self._rows = np.empty((0, *row.shape), row.dtype)
        self._count = 0
        self._file: IO[bytes] | None = None

    @property
    def array(self) -> np.ndarray:
        """A view of all rows. Those on disk take memory only while a view of them is held."""
        if self._file is None:
            return self._rows[: self._count]
        shape = (self._count, *self._rows.shape[1:])
        return np.asarray(np.memmap(self._file, self._rows.dtype, "r+", shape=shape))

    def grow(self, count: int) -> np.ndarray:
        """A view of so many new rows, to be filled."""
        old, total = self.array, self._count + count
        if self._file is None and total > len(self._rows):
            self._rows = np.empty((2 * total, *old.shape[1:]), old.dtype)
            if self._rows.nbytes <= _MOST_BYTES:
                self._rows[: len(old)] = old
            else:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                self._file.write(old.tobytes())
                self._file.flush()
        self._count = total
        return self.array[len(old) :]

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _table, (self.array,)


def _table(rows: np.ndarray) -> Table:
    table = Table(jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))
    table.grow(len(rows))[:] = rows
    return table
