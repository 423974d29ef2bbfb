"""What a run needs beyond a checkpoint of chains of an earlier format version."""

import re
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.adaptation.tuners import DiagonalTuner
from jaxmp.chains.checkpoints import fingerprint
from jaxmp.diagnostics.batch_means import NUM_BATCHES
from jaxmp.measures.transport import Transport

# Settings are recorded under the names of classes and fields.
_NAMES = {
    "charts": "maps",
    "Charts": "AffineMaps",
    "frame": "preconditioner",
    "Frame": "Preconditioner",
}


def upgraded(facts: dict[str, Any], stored: dict[str, PyTree]) -> tuple[Any, Any]:
    """A head in today's layout. Its `version` still says where it came from."""
    if facts["version"] >= 3:
        return facts, stored
    steps = max(facts["done"] - facts["settings"]["num_warmup"], 0)
    settings = {
        _renamed(name): _renamed(value) if name.startswith("the class") else value
        for name, value in facts["settings"].items()
        if not name.endswith("reference.num_evaluations")
    }
    facts = facts | {"settings": settings, "is_complete": steps == facts["num_steps"]}
    stored = stored | {"totals": [_totals(x, steps) for x in stored["totals"]]}
    if facts["version"] == 2:
        stored |= {"monitor": _monitor(stored["monitor"]), "work": np.stack(stored["work"])}
    return facts, stored


def _renamed(text: str) -> str:
    return re.sub(r"\w+", lambda word: _NAMES.get(word[0], word[0]), text)


def _totals(slots: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From 34 slots for each chain: the start, the end of each batch, and now."""
    length = 1 << (count // NUM_BATCHES).bit_length()
    return np.array([length, count]), slots.swapaxes(0, 1)[[*range(1, count // length + 1), -1]]


def _monitor(old: dict[str, np.ndarray]) -> tuple[Any, ...] | None:
    """From each batch's count and mean, and Welford's sums."""
    length, count, origin = int(old["length"]), int(old["counts"].sum()), old["origin"]
    if not origin.size:
        return None
    mean, ends = old["mean"] - origin, length * np.cumsum(old["offsets"], axis=0, dtype=float)
    ends = ends[: count // length]
    if len(ends) == NUM_BATCHES:
        length, ends = 2 * length, ends[1::2]
    totals = np.array([length, count]), np.stack([*ends, count * mean])
    return origin, totals, old["squares"] + count * mean**2


def with_tables(version: int, stored: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, some laws were tabulated otherwise. The probes still know the prior."""
    if version >= 3:
        return stored
    tables = tuple(name.removesuffix("landmarks") for name in ours if name.endswith(".landmarks"))
    others = {name: x for name, x in stored.items() if not name.startswith(tables)}
    return others | {name: x for name, x in ours.items() if name.startswith(tables)}


def completed(version: int, stored: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    """The probes, with ours in place of those that version 1 did not record."""
    if version > 1:
        return stored
    pairs = enumerate(zip(stored["model"], ours["model"], strict=False))
    model = [y if i < 2 and x[0] == 0 else x for i, (x, y) in pairs]  # a mixture's density was 0
    return stored | {"parts": ours["parts"], "model": model}


def offset(version: int, stored: PyTree, fresh: PyTree) -> float:
    """The constant that a density has gained: a `sqrt_cov` left out its determinant."""
    pairs = zip(jax.tree.leaves(stored), jax.tree.leaves(fresh), strict=True)
    gaps = [
        float(y[0]) - float(x[0])
        for x, y in pairs
        if version == 1 and x[0] != 0 and not fingerprint.same_values(x, y)
    ]
    return gaps[-1] if gaps else 0.0


def shifted(state: PyTree, constant: float) -> PyTree:
    def shift(path: Any, x: np.ndarray) -> np.ndarray:
        return x + x.dtype.type(constant) if str(path[-1]) == ".logdensity" else x

    return jax.tree.map_with_path(shift, state) if constant else state


def upgraded_tuners(version: int, tuners: PyTree) -> PyTree:
    """Version 1 summed a window's squares in the user's units, so the open window starts again."""

    def emptied(node: Any) -> Any:
        if version > 1 or not isinstance(node, DiagonalTuner):
            return node
        return node._replace(moments=jax.tree.map(np.zeros_like, node.moments))

    return jax.tree.map(emptied, tuners, is_leaf=lambda node: isinstance(node, DiagonalTuner))


def without_turns(version: int, tuners: PyTree) -> PyTree:
    """Before version 4, a transport map had no turn."""
    return tuners if version >= 4 else _on_maps(lambda x: x._replace(turn=None), tuners)


def with_turns(stored: PyTree, fresh: PyTree) -> PyTree:
    return _on_maps(lambda x, y: x._replace(turn=x.turn or y.turn), stored, fresh)


def _on_maps(change: Any, *tuners: PyTree) -> PyTree:
    def one(node: Any, *others: Any) -> Any:
        return change(node, *others) if isinstance(node, Transport) else node

    return jax.tree.map(one, *tuners, is_leaf=lambda node: isinstance(node, Transport))
