"""What the combinators share: several kernels that take turns on one chain."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.measures import noise
from jaxmp.moves.protocol import Heat, Info, Sampler, Temperable, informed_step
from jaxmp.moves.roles import Signal, Work
from jaxmp.support import checks, trees
from jaxmp.support.trees import Position, Scalar


class CombinedState(NamedTuple):
    position: Position
    logdensity: Scalar  # of the part that ran last; −inf at a start where any part has none
    parts: tuple[Any, ...]  # each as it was after its own last turn


class CombinedInfo(Info):
    """`acceptance_rate` is the mean over the parts that ran; `estimate` has one entry a part."""

    parts: tuple[Any, ...]
    ran: Array
    work: Work


class Combination(Sampler):
    kernels: tuple[Any, ...]

    @property
    def _all(self) -> range:
        return range(len(self.kernels))

    def member(self, i: int, position: Position) -> Any:
        """Kernel i, as it is at `position`."""
        return self.kernels[i]

    def label(self, values: Any) -> Any:
        """One value a part, in the container that the user sees."""
        return tuple(values)

    def _report(self, state: CombinedState, infos: Any, ran: Array, estimates: Any) -> CombinedInfo:
        def total(field: str) -> Array:
            values = jnp.stack(jnp.broadcast_arrays(*(getattr(info, field) for info in infos)))
            return jnp.sum(jnp.where(ran, values, 0), dtype=values.dtype)

        rate = total("acceptance_rate") / ran.sum().astype(jnp.float32)
        estimate = self.label(estimates) if jax.tree.leaves(estimates) else None
        moved, num_nonfinite = total("is_accepted"), total("num_nonfinite")
        work = Work()
        for i, (kernel, part) in enumerate(self._each(state)):
            work = work.then(
                kernel.restart_work(part).then(kernel.work(infos[i])), ran[i].astype(jnp.int32)
            )
        return CombinedInfo(
            moved, rate, num_nonfinite, rate, None, None, estimate, tuple(infos), ran, work
        )

    def _each(self, state: CombinedState) -> Any:
        return ((self.member(i, state.position), state.parts[i]) for i in self._all)

    def piece(self, i: int, position: Position) -> Position:
        """What kernel i moves."""
        return position

    def place(self, i: int, position: Position, piece: Position) -> Position:
        return piece

    def step(self, key: PRNGKeyArray, state: CombinedState) -> tuple[CombinedState, CombinedInfo]:
        return self.tempered_step(checks.key(key), state, None)

    def tempered_step(self, key: PRNGKeyArray, state: CombinedState, heat: Heat | None) -> Any:
        """Each kernel in turn."""
        infos = []
        for i in self._all:
            state, info = self._turn(key, i, state, heat)
            infos.append(info)
        return state, self._report(
            state, infos, jnp.ones(len(infos), bool), [x.estimate for x in infos]
        )

    def _turn(self, key: PRNGKeyArray, i: int, state: CombinedState, heat: Heat | None) -> Any:
        """Kernel i takes the chain up where the others left it, and steps."""
        kernel, part = self._take_up(noise.subkey(key, 2 * i), i, state)
        key = noise.subkey(key, 2 * i + 1)
        if heat is None:
            part, info = informed_step(kernel, key, part)
        else:
            part, info = kernel.tempered_step(key, part, _heat_for(kernel, heat))
        return self._hand_back(i, state, part), info

    def _take_up(self, key: PRNGKeyArray, i: int, state: CombinedState) -> tuple[Any, Any]:
        kernel = self.member(i, state.position)
        return kernel, kernel.restart(key, state.parts[i], self.piece(i, state.position))

    def _hand_back(self, i: int, state: CombinedState, part: Any) -> CombinedState:
        position = self.place(i, state.position, part.position)
        parts = (*state.parts[:i], part, *state.parts[i + 1 :])
        return CombinedState(position, jnp.asarray(part.logdensity, state.logdensity.dtype), parts)

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> CombinedState:
        position, starts = self.starts(position, rng_key)
        keys = [
            None if rng_key is None else noise.subkey(checks.key(rng_key), i) for i in self._all
        ]
        parts = [self.member(i, position).init(starts[i], keys[i]) for i in self._all]
        values = jnp.stack([jnp.asarray(part.logdensity, float) for part in parts])
        value = jnp.where(jnp.isfinite(values).all(), values[-1], -jnp.inf)
        return CombinedState(position, value, tuple(parts))

    def starts(self, position: Position, key: PRNGKeyArray | None) -> tuple[Position, list[Any]]:
        """The first position, and what each kernel starts from."""
        position = self.conform(position)
        return position, [self.piece(i, position) for i in self._all]

    def restart(self, key: PRNGKeyArray, state: CombinedState, position: Position) -> Any:
        return state._replace(position=position)  # every turn begins with a restart of its own

    def observe(self, position: Position) -> PyTree:
        values = [self.member(i, position).observe(self.piece(i, position)) for i in self._all]
        return self.label(values) if jax.tree.leaves(values) else None

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return {}  # the parts' densities differ by terms that they never see

    def statistics(self, info: CombinedInfo) -> dict[str, Array]:
        kernels = _innermost(info)
        moves = {"part_is_accepted": jnp.stack([part.is_accepted for part in kernels])}
        flags = [getattr(getattr(part, "inner", part), "is_divergent", None) for part in kernels]
        flags = [flag for flag in flags if flag is not None]
        diverging = {"diverging": jnp.array(flags).any()} if flags else {}
        return super().statistics(info) | moves | diverging

    def flaws(self, states: CombinedState, *, is_alone: bool) -> list[str]:
        kernels = (self.member(i, trees.take(states.position, 0)) for i in self._all)
        pairs = zip(kernels, states.parts, strict=True)
        return [
            x for kernel, part in pairs for x in kernel.flaws(part, is_alone=self.moves_alone())
        ]

    def moves_alone(self) -> bool:
        """Whether each kernel is the only one that moves its piece."""
        return len(self.kernels) == 1

    def work(self, info: CombinedInfo) -> Work:
        return info.work

    def start_work(self, state: CombinedState) -> Work:
        return functools.reduce(Work.then, (k.start_work(part) for k, part in self._each(state)))

    def restart_work(self, state: CombinedState) -> Work:
        return Work()

    def probed(self, dials: PyTree, state: CombinedState, floor: Any, heat: Any = None) -> Any:
        found: list[PyTree] = []
        work = Work()
        for i, each in enumerate(dials):
            kernel, part = self._take_up(jax.random.key(0), i, state)
            each, part, cost = kernel.probed(each, part, floor, _heat_for(kernel, heat))
            state, work = self._hand_back(i, state, part), work.then(kernel.restart_work(part))
            found, work = [*found, each], work.then(cost)
        return tuple(found), state, work

    def parameters(self, state: CombinedState) -> PyTree:
        return self.label([kernel.parameters(part) for kernel, part in self._each(state)])

    def dials(self, state: CombinedState) -> PyTree:
        return tuple(kernel.dials(part) for kernel, part in self._each(state))

    def signals(self, state: CombinedState, info: CombinedInfo) -> PyTree:
        return tuple(
            jax.tree.map(
                lambda signal, i=i: signal._replace(is_active=signal.is_active & info.ran[i]),
                kernel.signals(part, info.parts[i]),
                is_leaf=lambda x: isinstance(x, Signal),
            )
            for i, (kernel, part) in enumerate(self._each(state))
        )


def _innermost(info: Any) -> list[Any]:
    """The infos of the kernels that are not combinations themselves."""
    if not isinstance(info, CombinedInfo):
        return [info]
    return [each for part in info.parts for each in _innermost(part)]


def _heat_for(kernel: Sampler, heat: Heat | None) -> Heat | None:
    """A kernel with a prior tempers its likelihood alone."""
    if heat is not None and isinstance(kernel, Temperable) and kernel.has_prior():
        return Heat(heat.beta, None)
    return heat
