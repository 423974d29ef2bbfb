"""The keywords that the multiproposal samplers share."""

from collections.abc import Callable
from typing import Any, TypedDict

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxmp.moves import batches
from jaxmp.moves.selection import Barker, Selection
from jaxmp.support import checks, trees
from jaxmp.support.trees import Position

Observable = Callable[[Position], PyTree]


class Keywords(TypedDict, total=False):
    selection: Selection | None
    num_jumps: int
    observable: Observable | None
    batch_size: int | None
    mesh: Mesh | None


class Options(eqx.Module):
    """How a cloud is weighed and selected from.

    Attributes:
        selection: `Barker()`, `Metropolis()` or `ForcedMove()`.
        num_jumps: draws taken from each cloud.
        observable: a function of the position, averaged over the cloud in `info.estimate`.
        batch_size: proposals held at once on each device.
        mesh: the devices over which the cloud is split.
    """

    num_proposals: int = eqx.field(static=True)
    selection: Selection
    num_jumps: int = eqx.field(static=True)
    observable: Observable | None
    batch_size: int | None = eqx.field(static=True, metadata={"changes_chain": False})
    mesh: Mesh | None = eqx.field(static=True, metadata={"changes_chain": False})

    def __init__(
        self,
        num_proposals: Any,
        *,
        selection: Selection | None = None,
        num_jumps: int = 1,
        observable: Observable | None = None,
        batch_size: int | None = None,
        mesh: Mesh | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(
                f"Unknown keyword {next(iter(unknown))!r}: besides its own, a sampler takes "
                f"{', '.join(Keywords.__annotations__)}."
            )
        self.selection = Barker() if selection is None else selection
        if not isinstance(self.selection, Selection):
            raise TypeError(
                "selection must be jaxmp.Barker(), jaxmp.Metropolis() or jaxmp.ForcedMove(), "
                f"got {selection!r}."
            )
        self.num_proposals = checks.count("num_proposals", num_proposals)
        self.num_jumps = checks.count("num_jumps", num_jumps)
        self.observable = trees.as_optional_function("observable", observable)
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        self.mesh = None if mesh is None else batches.line_of_devices(mesh)
        self.selection.check(self.num_proposals, symmetric=self.num_jumps > 1)

    def target_rate(self) -> Any:
        return self.selection.target_rate(self.num_proposals)

    def on_one_device(self) -> "Options":
        kept = {name: getattr(self, name) for name in ("selection", "num_jumps", "observable")}
        return self if self.mesh is None else Options(self.num_proposals, **kept)

    def observe(self, position: Position) -> PyTree:
        if self.observable is None:
            return None
        return trees.as_arrays("observable's value", self.observable(position))
