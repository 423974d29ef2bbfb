"""Converts the pickles of earlier releases, which name classes by where they were then."""

import functools
import importlib
import sys
import types
from typing import Any

# An old module, the module of today, and the names that stored results, fits and samplers hold.
_MOVES = (
    ("chains.result", "results.result", "Result"),
    ("chains.tables", "results.tables", "Table"),
    ("combinators.anchored", "combinators.within_gibbs", "Anchored AnchoredState"),
    ("core.foreign", "samplers.foreign", "ForeignState _KeyData"),
    ("core.gaussian", "measures.gaussian", "Gaussian"),
    ("core.options", "moves.options", "Options"),
    ("core.protocol", "moves.protocol", "State IndexedState"),
    ("core.roots", "measures.roots", "Diagonal Dense"),
    ("core.selection", "moves.selection", "Barker ForcedMove Metropolis"),
    ("core.trees", "support.trees", "Opaque _ById"),
    ("curvature", "measures.tilted", "Laplace LowRankUpdate Tilt"),
    ("fitting.learning.result", "fitting.mixtures.result", "Learnt"),
    ("models.data", "support.labels", "Label"),
    ("moves.roles", "moves.roles", "Frame"),
    ("samplers.blocks", "combinators.blocks", "Blocks"),
    ("samplers.charts", "samplers.hmc.affine_maps", "Charts Components _Affine _Through"),
    ("samplers.combination", "combinators.combination", "CombinedState"),
    ("samplers.cycle", "combinators.cycle", "Cycle Mixture"),
    ("samplers.hamiltonian", "samplers.hmc.hamiltonian", "Hamiltonian HamiltonianState"),
    ("samplers.hilbert", "samplers.hmc.hilbert", "Hilbert"),
    ("samplers.integrators", "samplers.hmc.integrators", "leapfrog"),
    ("samplers.leapfrog", "samplers.hmc.leapfrog", "Leapfrog"),
    ("samplers.tempering", "combinators.tempering", "ParallelTempering TemperingState"),
    ("samplers.trajectories", "samplers.hmc.trajectories", "HamiltonianState"),
)
_CLASSES = {"Charts": "AffineMaps", "Frame": "Preconditioner"}
_FIELDS = {
    ("samplers.hilbert", "Hilbert"): {"charts": "maps", "frame": "preconditioner"},
    ("samplers.leapfrog", "Leapfrog"): {"frame": "preconditioner"},
}


def _find(module: str, name: str) -> Any:
    for old, new, names in _MOVES:
        if old == module and name in names.split():
            return getattr(importlib.import_module(f"jaxmp.{new}"), _CLASSES.get(name, name))
    raise AttributeError(f"module 'jaxmp.{module}' has no attribute {name!r}")


def _unpickle(self: Any, state: dict[str, Any], names: dict[str, str]) -> None:
    vars(self).update({names.get(name, name): value for name, value in state.items()})


def install() -> None:
    """`pickle.load` has no hook, and looks a class up in `sys.modules`."""
    for old, *_ in _MOVES:
        path = f"jaxmp.{old}"
        while path not in sys.modules:
            sys.modules[path], path = types.ModuleType(path), path.rpartition(".")[0]
        vars(sys.modules[f"jaxmp.{old}"])["__getattr__"] = functools.partial(_find, old)
    for place, names in _FIELDS.items():
        _find(*place).__setstate__ = functools.partialmethod(_unpickle, names=names)
