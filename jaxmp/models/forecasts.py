"""Entries of a forward map's dict that have no data. No likelihood or emulator sees them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxmp.models.data import as_tree
from jaxmp.support import checks, host, trees
from jaxmp.support.trees import Position


class Observed(trees.Node):
    """A JAX forward map, less its forecasts."""

    whole: Any
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, q: Position) -> PyTree:
        return split(self.whole(q), self.names)[0]


def checked(names: Any, data: PyTree) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else () if names is None else names
    if not isinstance(names, list | tuple | set) or not all(isinstance(x, str) for x in names):
        raise TypeError(f"forecasts must be a list of keys of forward's dict, got {names!r}.")
    if names and not isinstance(data, dict):
        raise ValueError(
            'forecasts needs data that are a dict, such as {"heads": heads}, and a forward that '
            "returns a dict with those keys and the forecasts'."
        )
    if taken := [name for name in names if name in data]:
        raise ValueError(
            f"forecasts has {taken[0]!r}, which has data. To predict some of its entries, make "
            'them NaN and give missing="drop".'
        )
    return tuple(sorted(set(names)))


def observed(forward: Any, names: tuple[str, ...], shapes: Position) -> Observed:
    with checks.written_in_jax("forward"):
        jaxpr = jax.make_jaxpr(lambda q: forward(q))(shapes).jaxpr
    if host.has_host_model(jaxpr):
        raise ValueError(
            "forecasts needs a forward that is all JAX, or is itself a black_box: move the steps "
            "around the black box into its function."
        )
    return Observed(forward, names)


def split(value: Any, names: tuple[str, ...]) -> tuple[PyTree, dict[str, Any]]:
    """The rest of a forward map's value, and its forecasts."""
    if not names:
        return value, {}
    value = as_tree(value) if hasattr(value, "data_vars") else value
    if not isinstance(value, Mapping) or not value.keys() >= set(names):
        found = f"the keys {list(value)}" if isinstance(value, Mapping) else type(value).__name__
        raise ValueError(
            f"forward must return a dict with the forecasts {list(names)}, got {found}"
        )
    return {k: x for k, x in value.items() if k not in names}, {k: value[k] for k in names}
