"""The module paths of the first release, which old imports and pickled results still name."""

import functools
import importlib
import sys
import types
from typing import Any

# Each old module, and the modules that now hold its names.
_HOMES = {
    "core": "",
    "core.checks": "support.checks",
    "core.cloud": "moves.cloud moves.proposing",
    "core.foreign": "samplers.foreign",
    "core.gaussian": "measures.gaussian",
    "core.host": "support.host",
    "core.noise": "measures.noise",
    "core.options": "moves.options",
    "core.protocol": "moves.protocol moves.roles",
    "core.roots": "measures.roots measures.matrix_free",
    "core.selection": "moves.selection",
    "core.trees": "support.trees",
    "core.weighing": "moves.weighing moves.batches",
    "curvature": "fitting.laplace measures.tilted",
    "chains.checkpoint": "chains.checkpoints.resuming",
    "chains.driver": "chains.sampling",
    "chains.folder": "chains.checkpoints.files",
    "outside": "",
    "outside.black_box": "models.black_box",
    "problems.inverse": "models.inverse",
    "problems.transport": "problems.advection.transport",
    "problems.stokes_flow": "problems.stokes.flow",
    "problems.stokes_scalar": "problems.stokes.scalar",
    "samplers.blocks": "combinators.blocks",
    "samplers.combination": "combinators.combination",
    "samplers.cycle": "combinators.cycle",
    "samplers.tempering": "combinators.tempering",
}
# These are packages now, under their old names.
_PACKAGES = {
    "chains.warmup": "chains.warmup.tuning",
    "problems.advection": "problems.advection.problem",
    "problems.stokes": "problems.stokes.problem",
}


def _find(homes: str, name: str) -> Any:
    for home in [] if name.startswith("__") else homes.split():
        if hasattr(module := importlib.import_module(f"jaxmp.{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)


def install() -> None:
    for old, homes in (_HOMES | _PACKAGES).items():
        path = f"jaxmp.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module)["__getattr__"] = functools.partial(_find, homes)
        if not homes:
            module.__path__ = []
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
