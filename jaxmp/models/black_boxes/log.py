"""The outputs of a black box's runs, kept on disk until it is known which runs became draws.

The file is a line of JSON, then a row of float64 for each run that succeeded: its mark, whether it
was drawn from the prior, its outputs, and its forecasts.
"""

import contextlib
import json
import math
import pathlib
import tempfile
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from jaxmp.models.black_boxes import rows
from jaxmp.results.predictions import as_rows
from jaxmp.support import host, trees
from jaxmp.support.storage import CheckpointError
from jaxmp.support.trees import Position

_FORMAT = {"format": "jaxmp outputs", "version": 1}
_MARK, _ROUNDINGS = 3, 256  # numbers in a mark, and by how much two programs' marks may differ
_MOST_BYTES = 2**32
_JITTER = 1e-4  # of an output, by which a run that is made again may differ
_FEWEST_IN_ROUND = 8  # smaller batches only check the model


class Marker(trees.Node):
    """A few random sums of a position's numbers, which tell it from any other run's."""

    weights: Float[Array, "d 3"]

    @classmethod
    def of(cls, prior: Any) -> "Marker":
        rng = np.random.default_rng(0)
        points = [prior.point(z) for z in rng.standard_normal((5, prior.white_size), prior.dtype)]
        sizes = np.median(np.abs(as_rows(jax.tree.map(lambda *x: np.stack(x), *points))), axis=0)
        weights = rng.standard_normal((len(sizes), _MARK)) / 2.0 ** np.frexp(sizes)[1][:, None]
        return cls(jax.device_put(weights.astype(prior.dtype)))

    def __call__(self, q: Position) -> Float[Array, " 3"]:
        return jnp.nan_to_num(trees.ravel(q).astype(self.weights.dtype)) @ self.weights

    def of_rows(self, positions: Position) -> np.ndarray:
        return np.nan_to_num(as_rows(positions)) @ np.asarray(self.weights)


class Log:
    """A context that holds the file. It only ever appends, so a checkpoint never outruns it.

    Args:
        path: where it lies, and may go on from; None for a temporary file.
        size: the real numbers in a run's outputs, less the forecasts.
        from_prior: whether the first round that it hears of is drawn from the prior.
    """

    def __init__(
        self, path: pathlib.Path | None, marker: Marker, size: int, from_prior: bool
    ) -> None:
        self.marker, self._path, self._size, self._from_prior = marker, path, size, from_prior
        self._shapes: dict[str, list[int]] | None = None
        self._file: IO[bytes] | None = None
        self._start = self._count = self._count_before = 0
        if path is not None and path.is_file():
            with open(path, "rb") as file, contextlib.suppress(ValueError, KeyError, TypeError):
                head = json.loads(file.readline())
                if head == _FORMAT | {"size": size, "forecasts": head["forecasts"]}:
                    self._shapes, self._start = head["forecasts"], file.tell()
                    self._count = (path.stat().st_size - self._start) // (8 * self._width)
                    self._count_before = self._count

    def __enter__(self) -> "Log":
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError), self._file:
                if isinstance(error, CheckpointError):  # they were runs of another model
                    self._file.truncate(self._start + 8 * self._width * self._count_before)

    @property
    def _width(self) -> int:
        return _MARK + 1 + self._size + sum(map(math.prod, (self._shapes or {}).values()))

    def add(self, positions: Position, values: PyTree, forecasts: dict[str, np.ndarray]) -> None:
        """A batch of runs. If the disk is full, they are only left out."""
        count, is_sound = rows.count(positions), ~rows.is_nan(values)
        is_first = self._from_prior and count >= _FEWEST_IN_ROUND
        self._from_prior &= not is_first
        if not is_sound.any() or 8 * self._width * self._count > _MOST_BYTES:
            return
        shapes = {name: list(forecasts[name].shape[1:]) for name in sorted(forecasts)}
        parts = self.marker.of_rows(positions), np.full(count, is_first), values, forecasts
        new = as_rows(parts)[is_sound]
        if forecasts and 0 < self._count == self._count_before:
            self._check(new, shapes)
        if self._shapes not in (None, shapes):
            if self._count == self._count_before:  # another model, which the checkpoint will refuse
                return
            raise host.ModelError(
                f"The model's forecasts had the shapes {self._shapes}, and now have {shapes}: "
                "return the same number of values from every run."
            )
        with contextlib.suppress(OSError):
            file = self._opened(shapes)
            file.seek(self._start + 8 * self._width * self._count)
            file.write(new.astype("<f8").tobytes())
            file.flush()
            self._count += len(new)

    def _check(self, new: np.ndarray, shapes: dict[str, list[int]]) -> None:
        """A resumed checkpoint makes a run again. If just its forecasts differ, begin anew."""
        places, end = self.find(new[:, :_MARK]), _MARK + 1 + self._size
        old, new = np.array(self._table()[places[places >= 0]]), new[places >= 0]

        def agree(part: Any) -> bool:
            return np.allclose(old[:, part], new[:, part], _JITTER, 0, equal_nan=True)

        is_ours = len(new) and agree(np.s_[_MARK + 1 : end])
        if is_ours and (shapes != self._shapes or not agree(np.s_[end:])):
            self._shapes, self._count, self._count_before = None, 0, 0

    def _opened(self, shapes: dict[str, list[int]]) -> IO[bytes]:
        if self._file is None:
            mode = "w+b" if self._shapes is None else "r+b"
            self._file = open(self._path, mode) if self._path else tempfile.TemporaryFile()  # noqa: SIM115
        if self._shapes is None:
            head = json.dumps(_FORMAT | {"size": self._size, "forecasts": shapes})
            self._start, self._shapes = self._file.write(f"{head}\n".encode()), shapes
        return self._file

    def _table(self) -> np.ndarray:
        if not self._count:
            return np.zeros((0, self._width))
        file: Any = self._file or self._path
        return np.memmap(file, "<f8", "r", self._start, (self._count, self._width))

    def find(self, marks: np.ndarray) -> np.ndarray:
        """The row of the run with each mark, or −1."""
        if not self._count:
            return np.full(len(marks), -1)
        gaps, places = scipy.spatial.KDTree(np.nan_to_num(self._table()[:, :_MARK])).query(marks)
        weights = self.marker.weights
        sizes = np.linalg.norm(marks, axis=1) + math.sqrt(len(weights))
        return np.where(gaps <= _ROUNDINGS * np.finfo(weights.dtype).eps * sizes, places, -1)

    def of_prior(self) -> np.ndarray:
        return np.flatnonzero(self._table()[:, _MARK])

    def read(self, places: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The flattened outputs and the forecasts of these rows."""
        shapes = self._shapes or {}
        ends = np.cumsum([self._size, *map(math.prod, shapes.values())])
        values, *parts = np.split(np.array(self._table()[places, _MARK + 1 :]), ends[:-1], axis=1)
        return values, {
            k: x.reshape(len(x), *shapes[k]) for k, x in zip(shapes, parts, strict=True)
        }
