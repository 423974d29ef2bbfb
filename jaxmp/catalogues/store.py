"""Where finished sets go: arrays in memory, or files that are mapped to it."""

import contextlib
import math
import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmp.catalogues.family import Family
from jaxmp.catalogues.stages import CHAINS
from jaxmp.chains.checkpoints import lock
from jaxmp.chains.processes import Team
from jaxmp.results import catalogue_files, export
from jaxmp.results.catalogue import FIGURES, STATISTICS, Catalogue
from jaxmp.support import storage
from jaxmp.support.storage import CheckpointError

Row = dict[str, Any]  # one set's entry in some of the arrays


def empty(family: Family, index: Any, keep: Any, length: int) -> Catalogue:
    """A catalogue of no finished set, whose arrays are views that take no memory."""
    position, kept = family.show.code.shapes[0]
    views = jax.tree.map(lambda x: _filled(x.shape, x.dtype), kept if keep else position)
    stored, named = None if keep is False else views, export.named(views)
    scalars = [export.coordinate(k, i) for k, x in named.items() for i in np.ndindex(x.shape)]
    facts = family.about.value
    periods = {k: np.array(x).tolist() for k, x in (facts["periods"] or {}).items() if not keep}
    about = {"scalars": scalars, "variables": list(export.named(stored)), "length": length}
    about |= {"structure": storage.encode(stored, {}), "has_positions": not keep}
    about |= {"dims": None if keep else facts["dims"], "periods": periods}
    like = {"status": _filled((), np.int8)} | {name: _filled((), float) for name in FIGURES}
    like |= {name: _filled((), np.int64) for name in ("num_evaluations", "rounds")}
    like["acceptance_rate"] = _filled((CHAINS,), float)
    like["summary"] = _filled((len(scalars), len(STATISTICS)), float)
    for i, x in enumerate(jax.tree.leaves(stored)):
        like[f"draws{i}"] = _filled((CHAINS, length, *x.shape), x.dtype)
    arrays = {name: np.broadcast_to(x, (len(index), *x.shape)) for name, x in like.items()}
    return Catalogue(index, arrays, about)


def _filled(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.array(math.nan if np.dtype(dtype).kind == "f" else 0, dtype), shape)


@contextlib.contextmanager
def opened(
    blank: Catalogue, folder: pathlib.Path | None, call: dict[str, Any], team: Team
) -> Iterator[Catalogue]:
    """The catalogue to fill, with whatever the same call has left in the folder.

    Args:
        call: what must be the same for that. Its `model` is numbers, equal up to rounding.
    """
    if folder is None:
        try:
            arrays = {name: x.copy() for name, x in blank.arrays.items()}
        except MemoryError:
            raise MemoryError("The draws do not fit: give keep=False, or a checkpoint.") from None
        yield Catalogue(blank.index, arrays, blank.about)
        return

    def begin() -> None:
        try:
            stack.enter_context(lock.holding(folder))
        except lock.Busy:
            raise CheckpointError(f"Another run is writing to {folder}: wait for it.") from None
        if not (folder / catalogue_files.HEAD).exists():
            _create(blank, folder, call)

    with contextlib.ExitStack() as stack:
        team.together(begin if team.leads else lambda: None)
        mode = "r+" if team.leads else "c"
        found, earlier = team.together(lambda: catalogue_files.read_folder(folder, mode))
        is_same = {name: earlier[name] == x for name, x in call.items()}
        if np.shape(earlier["model"]) == np.shape(call["model"]):
            tolerance = np.finfo(call["dtype"]).eps ** 0.5
            is_same["model"] = np.allclose(earlier["model"], call["model"], tolerance, 0, True)
        is_same["keep"] = all(found.about[x] == blank.about[x] for x in ("scalars", "variables"))
        if other := [name for name, x in is_same.items() if not x]:
            raise CheckpointError(
                f"The checkpoint {folder} is of a call that differs in its {' and '.join(other)}: "
                "make that call again, or give another folder."
            )
        yield Catalogue(blank.index, found.arrays, blank.about)


def _create(blank: Catalogue, folder: pathlib.Path, call: dict[str, Any]) -> None:
    """The head comes last, so a folder that has one is whole."""
    mark = folder / ".catalogue"  # says that the files here are those of a start that was killed
    if not mark.exists() and not all(lock.is_lock_file(x.name) for x in folder.iterdir()):
        raise CheckpointError(f"The checkpoint {folder} holds other files: give a new folder.")
    mark.touch()
    for name, x in blank.arrays.items():
        with open(folder / f"{name}.npy", "wb") as file:  # in full, so that a small disk fails now
            np.lib.format.write_array(file, x)
    catalogue_files.write_head(folder, blank, call)
    mark.unlink()


def commit(results: Catalogue, rows: dict[int, Row]) -> None:
    """The statuses are written last, so a set that has one is whole."""
    for names in (results.arrays.keys() - {"status"}, {"status"}):
        for name in names:
            array = results.arrays[name]
            for place, row in rows.items():
                array[place] = row.get(name, _filled((), array.dtype))
            if isinstance(array, np.memmap):
                array.flush()
