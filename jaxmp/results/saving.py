"""The file of a saved result, as docs/formats.md describes it."""

import io
import json
import os
import pathlib
from typing import Any

import jax
import numpy as np

from jaxmp.results import export
from jaxmp.support import storage
from jaxmp.support.storage import CheckpointError
from jaxmp.support.version import __version__

VERSION = 2
_FORMAT = "jaxmp result"
_GROUPS = {"draws": "posterior", "stats": "sample_stats", "outputs": "outputs"}
_TREES = (
    "estimate",
    "estimate_error",
    "means",
    "errors",
    "parameters",
    "state",
    "periods",
    "prior_forecasts",
)
_FACTS = ("num_steps", "is_complete", "has_positions", "num_evaluations", "num_rounds", "method")
_LATER = ("evidence_note", "status", "ess", "checksum")  # facts that a file may lack
_LISTS = ("warnings", "added", "evidence")


def write(path: str | os.PathLike[str], result: Any, groups: dict[str, Any]) -> None:
    """`groups` are ArviZ's. If there are none, the result has no draws."""
    import xarray

    path = file_path(path)
    _check_storable((result.draws, result.outputs))
    trees = {name: getattr(result, name) for name in _TREES}
    trees |= {"coords": result.coords} if result.coords else {}
    # Draws lie in ArviZ's groups. Here they leave only their structure, types and shapes.
    trees |= {name: jax.tree.map(_outline, getattr(result, name)) for name in _GROUPS}
    arrays: dict[str, Any] = {}
    facts = {name: getattr(result, name) for name in (*_FACTS, *_LATER, *_LISTS, "dims")} | {
        "modes": None if result.modes is None else result.modes.to_dict("list"),
        "trees": {name: storage.encode(tree, arrays) for name, tree in trees.items()},
        "names": {x: list(groups[x].data_vars) for x in _GROUPS.values() if x in groups},
        "crc32": storage.checksum([getattr(result, name) for name in _GROUPS]),
    }
    text = json.dumps(facts, default=lambda x: np.asarray(x).tolist())
    np.savez(buffer := io.BytesIO(), facts=np.frombuffer(text.encode(), np.uint8), **arrays)
    own = xarray.Dataset({"head": ("byte", np.frombuffer(buffer.getvalue(), np.uint8))})
    own.attrs = {"format": _FORMAT, "version": VERSION}
    remarks = {"inference_library_version": __version__, "method": result.method or ""}
    remarks |= {"warnings": "\n".join(result.warnings)}
    if result.evidence is not None:
        remarks |= dict(zip(("log_evidence", "log_evidence_error"), result.evidence, strict=True))
    write_groups(path, groups | {"jaxmp": own}, remarks)


def file_path(path: str | os.PathLike[str]) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"path must be the name of a file, such as 'run.nc', got {path!r}.")
    path = pathlib.Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"path {path} is a folder: give the name of a file, such as 'run.nc'.")
    return path


def write_groups(path: pathlib.Path, groups: dict[str, Any], remarks: dict[str, Any]) -> None:
    import h5netcdf
    import xarray

    # HDF5 crashes the process after a write has failed, so it writes only to memory.
    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        for name, data in groups.items():
            store = xarray.backends.H5NetCDFStore(file, group=name, mode="w")
            export.fit_names(data).assign_attrs(remarks).dump_to_store(store)
    path.parent.mkdir(parents=True, exist_ok=True)
    with storage.replacing(path) as new:
        new.write_bytes(image.getbuffer())


def _outline(x: np.ndarray) -> np.ndarray:
    """Times stay whole, since netCDF changes their units."""
    return x if x.dtype.kind in "mM" else x[:, :0]


def _check_storable(draws: Any) -> None:
    for path, x in jax.tree.leaves_with_path(draws):
        for key in (part.key for part in path if isinstance(part, jax.tree_util.DictKey)):
            if storage.plain_key(key) != key:
                raise ValueError(
                    f"The draws have the key {key!r}, which a file cannot hold: use text, numbers "
                    "or tuples of them as keys, or pickle the result."
                )
        if x.dtype == object:
            raise ValueError(
                f"The draws{jax.tree_util.keystr(path[1:])} are Python objects, which a file "
                "cannot hold: make them numbers, text or np.datetime64, or pickle the result."
            )


def read(path: pathlib.Path) -> dict[str, Any]:
    """The fields of the `Result`."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            version = int(np.squeeze(file["jaxmp"].attrs["version"])) if "jaxmp" in file else None
            if version is not None and version <= VERSION:
                return _fields(file)
    except PermissionError:
        raise
    except Exception as error:  # HDF5 and zip fail in many ways
        detail = " ".join(str(error).split()[:10])
        raise CheckpointError(
            f"The file {path} is damaged, or is no saved result ({detail}): restore a copy."
        ) from None
    if version is None:
        raise CheckpointError(f"The file {path} is not from result.save: open it with ArviZ.")
    raise CheckpointError(
        f"The file {path} has format version {version}, newer than {VERSION}: upgrade jaxmp."
    )


def _fields(file: Any) -> dict[str, Any]:
    import pandas

    with np.load(io.BytesIO(file["jaxmp/head"][:].tobytes()), allow_pickle=False) as arrays:
        facts = json.loads(arrays["facts"].tobytes())
        fields = {name: storage.decode(tree, arrays) for name, tree in facts["trees"].items()}
    for name, group in _GROUPS.items():
        if group not in facts["names"]:
            continue
        like, structure = jax.tree.flatten(fields[name])
        names = sorted(facts["names"][group]) if name == "stats" else facts["names"][group]
        values = [_values(file[group][x], y) for x, y in zip(names, like, strict=True)]
        fields[name] = jax.tree.unflatten(structure, values)
    if storage.checksum([fields.get(name) for name in _GROUPS]) != facts["crc32"]:
        raise ValueError("its draws fail their checksum")
    fields |= {name: facts[name] for name in (*_FACTS, "dims")}
    fields |= {name: facts.get(name) for name in _LATER}
    fields |= {name: tuple(facts[name]) for name in _LISTS if facts[name] is not None}
    return fields | {"modes": None if facts["modes"] is None else pandas.DataFrame(facts["modes"])}


def _values(stored: Any, outline: np.ndarray) -> np.ndarray:
    if outline.dtype.kind in "mM":
        return outline
    return (stored.asstr() if outline.dtype.kind == "U" else stored)[...].astype(outline.dtype)
