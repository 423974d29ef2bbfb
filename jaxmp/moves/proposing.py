"""Move 1: propose a cloud."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Int

from jaxmp.support import trees
from jaxmp.support.trees import Position, Scalar


class Cloud(NamedTuple):
    """The points 0, …, p of one step, as a recipe: they need never all be in memory.

    Attributes:
        propose: point j, for any j but `index`. It may use row j of the step's key.
        log_factor: what to add to the log density of point j to get its log weight.
        index: which point is the current one.
        offers: given only if the weights do not say which point of the cloud the chain is at,
            as in Algorithm 2.1 without Barker's condition. Estimates then average over the
            next state, which the Metropolis rule offers with these probabilities.
        footprint: how many numbers it takes to weigh one point, if more than its own.
    """

    propose: Callable[[Int[Array, ""]], Position]
    log_factor: Callable[[Int[Array, ""], Position], Scalar] | None = None
    index: Any = 0
    offers: Array | None = None
    footprint: int = 0


def label(cloud: Cloud, slot: Array, num_proposals: int) -> Array:
    """Slots count on from the current point, which has slot 0."""
    return slot if isinstance(cloud.index, int) else (cloud.index + slot) % (num_proposals + 1)


def propose(cloud: Cloud, slot: Array, num_proposals: int, like: Position) -> Position:
    """The point in a slot from 1 to p."""
    return trees.cast(cloud.propose(label(cloud, slot, num_proposals)), like)
