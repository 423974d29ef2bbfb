"""A catalogue's saved file and its checkpoint, as docs/formats.md describes them."""

import contextlib
import io
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmp.results import export, saving
from jaxmp.results.catalogue import FIGURES, STATISTICS, STATUSES, Catalogue
from jaxmp.support import storage
from jaxmp.support.storage import CheckpointError
from jaxmp.support.version import __version__

VERSION = 1
HEAD = "catalogue.npz"
_FORMAT = "jaxmp catalogue"


def _head(results: Catalogue, **facts: Any) -> bytes:
    """The facts as JSON, and each level of the sets' labels."""
    index = results.index
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    facts |= {"format": _FORMAT, "version": VERSION, "arrays": list(results.arrays)}
    facts |= {"about": results.about, "warnings": results.warnings, "levels": list(index.names)}
    facts["zones"] = [getattr(x, "tz", None) for x in levels]
    text = np.frombuffer(json.dumps(facts, default=str).encode(), np.uint8)
    np.savez(buffer := io.BytesIO(), *map(export.storable, levels), facts=text)
    return buffer.getvalue()


def _from_head(head: bytes, path: pathlib.Path) -> tuple[dict[str, Any], Any]:
    import pandas

    with np.load(io.BytesIO(head), allow_pickle=False) as stored:
        facts = json.loads(stored["facts"].tobytes())
        if facts["version"] > VERSION:
            raise CheckpointError(
                f"{path} has format version {facts['version']}, above {VERSION}: upgrade jaxmp."
            )
        levels = [
            pandas.Index(stored[f"arr_{i}"], name=storage.plain_key(x))
            for i, x in enumerate(facts["levels"])
        ]
    pairs = zip(levels, facts["zones"], strict=True)
    levels = [x.tz_localize("UTC").tz_convert(zone) if zone else x for x, zone in pairs]
    return facts, levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def write(path: str | os.PathLike[str], results: Catalogue) -> None:
    import xarray

    path, arrays, about = saving.file_path(path), results.arrays, results.about
    names, first = about["variables"], results.index.name
    axis = first if isinstance(first, str) and "/" not in first else "set"
    while axis in (*names, *arrays, "chain", "draw", "sample", "scalar", "statistic"):
        axis += "_"
    coords = {axis: results.index, "scalar": about["scalars"], "statistic": STATISTICS}
    dims = {"summary": ["scalar", "statistic"], "acceptance_rate": ["chain"]}
    sets = {name: arrays[name] for name in ("status", *FIGURES, *dims)}
    groups = {"sets": export.dataset(sets, dims, coords, (axis,))}
    groups["sets"]["status"].attrs = {"meanings": ", ".join(STATUSES)}
    draws = {name: arrays[f"draws{i}"] for i, name in enumerate(names)}
    if draws:
        groups["posterior"] = export.dataset(draws, about["dims"], coords, (axis, "chain", "draw"))
    places = {name: f"sets/{name}" for name in sets}
    places |= {f"draws{i}": f"posterior/{name}" for i, name in enumerate(names)}
    types = {name: x.dtype.str for name, x in arrays.items()}
    head = _head(results, places=places, types=types, crc32=storage.checksum(arrays))
    groups["catalogue"] = xarray.Dataset({"head": ("byte", np.frombuffer(head, np.uint8))})
    groups["catalogue"].attrs = {"format": _FORMAT, "version": VERSION}
    saving.write_groups(path, groups, {"inference_library_version": __version__})


def read(path: pathlib.Path) -> Any:
    """The `Catalogue` in a file or a folder, or None if it holds something else."""
    if (path / HEAD).is_file():
        return read_folder(path, "c")[0]
    if not path.is_file():
        return None
    import h5py

    try:
        with h5py.File(path, "r") as file:
            if "catalogue" not in file:
                return None
    except Exception:  # the reader of results says what is wrong
        return None
    with _unless_damaged(path), h5py.File(path, "r") as file:
        facts, index = _from_head(file["catalogue/head"][:].tobytes(), path)
        arrays = {k: file[x][...].astype(facts["types"][k]) for k, x in facts["places"].items()}
        if storage.checksum(arrays) != facts["crc32"]:
            raise ValueError("its arrays fail their checksum")
    return Catalogue(index, arrays, facts["about"], tuple(facts["warnings"]))


def write_head(folder: pathlib.Path, results: Catalogue, call: dict[str, Any]) -> None:
    with storage.replacing(folder / HEAD) as new:
        new.write_bytes(_head(results, call=call))


def read_folder(folder: pathlib.Path, mode: Any) -> tuple[Catalogue, dict[str, Any]]:
    """The catalogue, whose arrays are mapped from their files; and what is known of its call."""
    with _unless_damaged(folder):
        facts, index = _from_head((folder / HEAD).read_bytes(), folder)
        arrays = {name: np.load(folder / f"{name}.npy", mode) for name in facts["arrays"]}
        return Catalogue(index, arrays, facts["about"]), facts["call"]


@contextlib.contextmanager
def _unless_damaged(path: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except (CheckpointError, PermissionError):
        raise
    except Exception as error:  # HDF5 and zip fail in many ways
        detail = " ".join(str(error).split()[:10])
        raise CheckpointError(f"{path} is damaged ({detail}): restore a copy.") from None
