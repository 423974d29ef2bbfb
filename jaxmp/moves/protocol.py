"""What every sampler is: a pure `init` and `step`."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxmp.moves.roles import Reporting, Starting, Tuning, Work
from jaxmp.support import compiled, precision, trees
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

    @classmethod
    def of(cls, before: Any, after: Any, own: Any, *more: Any) -> Self:
        """For a step between these states, whose `own` info may have an `acceptance_rate`."""
        moved = trees.differ(after.position, before.position)
        rate = jnp.asarray(getattr(own, "acceptance_rate", moved), before.logdensity.dtype)
        return cls(moved, rate, jnp.int32(0), rate, None, None, None, *more)


def _taking_rng_key(step: Any) -> Any:
    """`step`, which also takes its key under BlackJAX's name."""

    @functools.wraps(step)
    def either(self: Any, *args: Any, **named: Any) -> Any:
        if "rng_key" in named and "key" not in named:
            named["key"] = named.pop("rng_key")
        return step(self, *args, **named)

    return either


class Sampler(Starting, Reporting, Tuning):
    """A Markov kernel. All its leaves are arrays, so it can be an argument of `jax.jit`.

    `init` and `step` follow BlackJAX. They are all that a new kernel needs.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Whatever of the user's a kernel calls or differentiates is traced in full precision."""
        super().__init_subclass__(**keywords)
        for name in {"init", "step"} & set(vars(cls)):
            setattr(cls, name, precision.full()(vars(cls)[name]))
        if "step" in vars(cls):
            cls.step = _taking_rng_key(vars(cls)["step"])  # type: ignore[method-assign]

    @abc.abstractmethod
    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> Any:
        """The state at `position`. It has at least `position` and `logdensity`."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        """The next state, and what happened: an `Info`, or any PyTree of the kernel's own."""

    # A sampler may move the white noise of a prior, and only show the user's parameters.
    # By default it moves what it shows.

    @property
    def white_prior(self) -> Any:
        """The prior whose white noise it moves, or None."""
        return None

    @property
    def core(self) -> Any:
        """The sampler that does the moving."""
        return self

    def with_core(self, kernel: Any) -> Any:
        return kernel

    def core_state(self, state: Any) -> Any:
        return state

    def shown(self, core_state: Any) -> Any:
        return core_state

    def position_of(self, start: Any) -> Position:
        """The position of what `draw_start` gave."""
        return start

    def fits(self) -> set[Work]:
        """What each reference within cost to fit. One that several kernels share counts once."""
        parts = jax.tree.leaves(self, lambda x: x is not self and isinstance(x, Sampler))
        return set().union(*(x.fits() for x in parts if isinstance(x, Sampler)))

    def fitting_work(self) -> Work:
        return functools.reduce(Work.then, self.fits(), Work())


@compiled.jit_with(inline=True, static_argnames="stamp")
def step(sampler: Sampler, key: PRNGKeyArray, state: Any, stamp: Any = None) -> tuple[Any, Any]:
    """`sampler.step`, traced only once for each `freshness.stamp`."""
    return informed_step(sampler, key, state)


def informed_step(sampler: Sampler, key: PRNGKeyArray, state: Any) -> tuple[Any, Info]:
    new, info = sampler.step(key, state)
    return new, info if hasattr(info, "num_nonfinite") else Info.of(state, new, info)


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

    def tempering_work(self) -> Work:
        """What a tempered step costs beyond a plain one."""
        return Work()

    def step(self, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
        return self.tempered_step(key, state, None)
