"""What every sampler is: a pure `init` and `step`, and what a driver may ask of it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxmp.support import trees
from jaxmp.support.trees import Position, Scalar


class State(NamedTuple):
    """A position and the value there of the sampler's function: for mpCN, the log likelihood."""

    position: Position
    logdensity: Scalar


class IndexedState(NamedTuple):
    """A `State` with the k of Algorithm 3.1. It is −1 until the first step draws it uniformly."""

    position: Position
    logdensity: Scalar
    index: Int[Array, ""]  # type: ignore[assignment]


class Info(eqx.Module):
    """What happened in one step.

    Attributes:
        is_accepted: whether the chain left its point.
        acceptance_rate: the probability that it would.
        num_nonfinite: how many proposals had a NaN or +inf weight.
        tuning_rate: the rate that warm-up steers; for one jump, the acceptance rate.
        draws: with `num_jumps` above 1, the position after each jump.
        draw_logdensities: their values of `state.logdensity`.
        estimate: with an `observable`, its weighted average over the cloud.
    """

    is_accepted: Bool[Array, ""]
    acceptance_rate: Scalar
    num_nonfinite: Int[Array, ""]
    tuning_rate: Scalar
    draws: Position
    draw_logdensities: Array | None
    estimate: PyTree


class Dial(NamedTuple):
    """An unconstrained number that warm-up turns until its signal averages zero."""

    value: Array
    lower: Any = -30.0
    upper: Any = 30.0


class Spread(NamedTuple):
    """A scale for each number of a PyTree, made proportional to the spread of its signal."""

    value: PyTree


class Signal(NamedTuple):
    """One step's evidence for a `Dial` (positive to raise it) or a `Spread` (a point).

    A dial with a `reward` is then turned further, to the highest mean reward at which the
    mean `slack` is still positive.
    """

    value: PyTree
    is_active: Any = True
    reward: Array | None = None
    slack: Array | None = None


class Sampler(trees.Node):
    """A Markov kernel. All its leaves are arrays, so it can be an argument of `jax.jit`.

    `init` and `step` follow BlackJAX. The other methods serve `sample` and the combinators.
    """

    @abc.abstractmethod
    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> Any:
        """The state at `position`. It has at least `position` and `logdensity`."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        """The next state, and an `Info`."""

    def conform(self, position: Any) -> Position:
        """A user's start as a position, or an error."""
        return trees.as_arrays("position", position)

    def has_replicas(self) -> bool:
        """Whether the state holds other chains, which `init` could not make again."""
        return False

    def restart(self, key: PRNGKeyArray, state: Any, position: Position) -> Any:
        """The state after another kernel has moved the chain to `position`."""
        return self.init(position, key)

    def draw_start(self, key: PRNGKeyArray) -> Position | None:
        """A prior draw, if there is a prior."""
        return None

    def observe(self, position: Position) -> PyTree:
        """What `info.estimate` estimates, at one position."""
        return None

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        """The densities to store with a draw, under ArviZ's names."""
        return {"lp": logdensity}

    def statistics(self, info: Any) -> dict[str, Array]:
        """What to average over a run.

        A name that starts with `log_` holds the logs of factors: each factor is averaged, and
        the log of their product reported.
        """
        return {"acceptance_rate": info.acceptance_rate, "num_nonfinite": info.num_nonfinite}

    def parameters(self, state: Any) -> PyTree:
        """The tunable arguments, as the sampler's constructor takes them."""
        return {}

    def dials(self, state: Any) -> PyTree:
        """The same as a tree of `Dial` and `Spread`."""
        return {}

    def signals(self, state: Any, info: Any) -> PyTree:
        """A `Signal` in the place of each dial."""
        return {}

    def tuned(self, dials: PyTree) -> "Sampler":
        """A copy with the given dials."""
        return self


@jax.jit(inline=True)
def step(sampler: Sampler, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
    """`sampler.step`, traced only once however often a driver asks for its shapes."""
    return sampler.step(key, state)


class Heat(eqx.Module):
    """Tempers a density f to f^β r^(1 − β). With no reference, r is 1."""

    beta: Scalar
    reference: Callable[[Position], Scalar] | None

    def __call__(self, logdensity: Scalar, position: Position) -> Scalar:
        beta = self.beta.astype(logdensity.dtype)
        tempered = jnp.where(beta > 0, beta * logdensity, 0)
        if self.reference is None:
            return tempered
        base = jnp.asarray(self.reference(position), logdensity.dtype)
        return tempered + jnp.where(beta < 1, (1 - beta) * base, 0)


class Temperable(Sampler):
    """A sampler of one density, which it can also sample tempered."""

    @abc.abstractmethod
    def tempered_step(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[Any, Any]:
        """`step` for the tempered density. States keep the untempered value."""

    def has_prior(self) -> bool:
        """Whether `state.logdensity` is a likelihood, to be tempered alone."""
        return False

    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        return self.tempered_step(key, state, None)
