"""`load`: a result from a file or a checkpoint."""

import os
import pathlib
from typing import Any

import jax
import numpy as np

from jaxmp.chains.checkpoints import files, resuming
from jaxmp.chains.checkpoints.files import Folder
from jaxmp.results import catalogue_files, saving
from jaxmp.results.result import Result

RESULT = "result.nc"  # in a folder of `infer`, once a call has ended


def load(path: str | os.PathLike[str]) -> Result:
    """A saved result, or the result so far in a checkpoint. It needs none of the model's code.

    Dicts, lists and tuples come back as they were, and other classes as named tuples. A
    checkpoint of `learn` gives its particles, as one chain. A file or a folder of `infer_each`
    gives a `Catalogue`.
    """
    folder = Folder(path)
    if (catalogue := catalogue_files.read(folder.path)) is not None:
        return catalogue
    if folder.path.is_file():
        return Result(**saving.read(folder.path))
    if not folder.path.exists():
        raise folder.error("does not exist: give a saved result, or a checkpoint's folder.")
    if not folder.has_head() and (found := _of_infer(folder.path)) is not None:
        return found
    facts, stored = folder.read_head(is_any=True)
    if facts["format"] == files.FORMAT:
        return resuming.read_result(folder)
    return _of_fit(folder, stored)


def _of_infer(path: pathlib.Path) -> Result | None:
    """Whichever has had the most work: what the last call returned, or chains that went on."""
    stages = [x for x in sorted(path.iterdir()) if Folder(x).has_head()]
    found = [load(x) for x in [path / RESULT] if x.is_file()]
    work = {x: Folder(x).read_head(is_any=True)[0].get("counts") for x in stages}
    counts = {x: each["num_evaluations"] for x, each in work.items() if each}
    if counts and max(counts.values()) > ((found[0].num_evaluations or 0) if found else 0):
        return load(max(counts, key=counts.__getitem__))
    return found[0] if found else load(stages[0]) if stages else None


def _of_fit(folder: Folder, stored: dict[str, Any]) -> Result:
    if "shown" in stored:
        draws, evidence = stored["shown"]["draws"], stored["shown"].get("log_evidence")
        method = "the particles of a fit, which are not exact draws"
    elif "population" in stored.get("state", {}):  # format version 1 knows no parameters
        draws, evidence = {"white": stored["state"]["population"].y}, None
        method = "the particles of a fit, in its own coordinates of the prior's white noise"
    else:
        raise folder.error("holds no draws yet: make the same call again, to go on from it.")
    draws, nothing = jax.tree.map(lambda x: x[None], draws), {"acceptance_rate": np.full(1, np.nan)}
    result = Result(draws, {}, None, None, nothing, nothing, {}, None, 0, False, method=method)
    evidence = None if evidence is None else tuple(map(float, evidence))
    return result.replace(evidence=evidence, has_positions="shown" in stored)
