"""The two things that a sampler may ask of a measure: to be a prior, or to be proposed from."""

import abc
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxmp.support import trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class Invariant(trees.Node):
    """A measure with a Crank-Nicolson move that keeps it invariant."""

    @abc.abstractmethod
    def crank_nicolson(self, key: PRNGKeyArray, row: Any, x: Position, rho: Scalar) -> Position:
        """One reversible move from x, which uses only that row of the key."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Position: ...

    @abc.abstractmethod
    def log_ratio_of(self, other: Any) -> LogDensity:
        """The function log other(x) − log self(x), up to a constant, as a PyTree."""


class Either(trees.Node):
    """One of two measures, by a traced flag: tempering gives each level its own."""

    is_first: Array
    first: Invariant
    second: Invariant

    def crank_nicolson(self, *args: Any) -> Position:
        moves = self.first.crank_nicolson(*args), self.second.crank_nicolson(*args)
        return trees.where(self.is_first, *moves)

    def log_ratio(self, of_first: Any) -> LogDensity:
        """log second / self, given log second / first."""
        return jax.tree_util.Partial(_if_first, self.is_first, of_first)


def _if_first(is_first: Array, fn: LogDensity, x: Position) -> Scalar:
    return trees.where(is_first, fn(x), 0)
