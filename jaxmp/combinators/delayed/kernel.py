"""The step of delayed acceptance (Christen and Fox 2005), with a subchain as its proposal."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.combinators.delayed import subchains
from jaxmp.combinators.delayed.error_model import ErrorModel, as_corrected
from jaxmp.measures import noise
from jaxmp.moves.protocol import Info
from jaxmp.moves.roles import Work
from jaxmp.moves.selection import usable
from jaxmp.moves.weighing import evaluate
from jaxmp.samplers.wrapper import Wrapper
from jaxmp.support import checks, host, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class DelayedState(NamedTuple):
    position: Position
    logdensity: Scalar  # the costly one
    cheap: Any  # the inner sampler's state
    residuals: Array | None  # the costly model's, if its error is learnt
    correction: PyTree  # tells under which error model `cheap` was evaluated
    num_refused: Array  # subchains in a row


class DelayedInfo(Info):
    substeps: Any  # the inner sampler's infos, on a leading axis
    has_moved: Array  # whether the subchain did, and so the costly model was evaluated
    ends: PyTree  # the subchain's first and last position, with their costly residuals
    cheap_evaluations: Array


class Delayed(Wrapper):
    """The chain itself. `DelayedAcceptance` adds what warm-up does with it.

    Attributes:
        is_arriving: True only early in warm-up, when every rise of the costly function is taken.
    """

    logdensity_fn: LogDensity
    num_substeps: int = eqx.field(static=True)
    error: ErrorModel | None
    is_arriving: Array

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> DelayedState:
        cheap = self.cheap_sampler().init(position, rng_key)
        value, residuals = self._costly(cheap.position)
        value = jnp.where(cheap.logdensity > -jnp.inf, usable(value), -jnp.inf)
        return DelayedState(cheap.position, value, cheap, residuals, self._mark(), jnp.int32(0))

    def step(self, key: PRNGKeyArray, state: DelayedState) -> tuple[DelayedState, DelayedInfo]:
        key, sampler = checks.key(key), self.cheap_sampler()
        x = self._up_to_date(noise.subkey(key, 0), state)
        keys = jax.vmap(lambda i: noise.subkey(key, i))(2 + jnp.arange(self.num_substeps))
        end, substeps = jax.lax.scan(lambda cheap, key: sampler.step(key, cheap), x.cheap, keys)

        y, has_moved, is_nonfinite = self._at_end(x, end)
        log_ratio = (y.logdensity - x.logdensity) - (y.cheap.logdensity - x.cheap.logdensity)
        log_ratio = jnp.where(self.is_arriving & (y.logdensity > x.logdensity), 0, log_ratio)
        rate = jnp.where(has_moved & (log_ratio > -jnp.inf), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
        is_accepted = noise.uniform(key, 1, 1, rate.dtype)[0] < rate

        cheap_work = jax.vmap(lambda info: sampler.work(info).evaluations)(substeps)
        info = DelayedInfo(
            is_accepted=is_accepted,
            acceptance_rate=rate,
            num_nonfinite=substeps.num_nonfinite.sum(dtype=jnp.int32) + is_nonfinite,
            tuning_rate=rate,
            draws=None,
            draw_logdensities=None,
            estimate=self._estimate(x.position, y.position, rate),
            substeps=substeps,
            has_moved=has_moved,
            ends=jax.tree.map(
                lambda *ends: jnp.stack(ends), (x.position, x.residuals), (y.position, y.residuals)
            ),
            cheap_evaluations=cheap_work.sum(),
        )
        return trees.where(is_accepted, y, x._replace(num_refused=x.num_refused + has_moved)), info

    def cheap_sampler(self) -> Any:
        """The inner sampler, with the errors of this level and all finer ones allowed for."""
        if self.error is None:
            return self.sampler
        return subchains.corrected(self.sampler, (*self.costly_problem().errors, self.error))

    def costly_problem(self) -> Any:
        return as_corrected(subchains.users_function(self.logdensity_fn))

    def _at_end(self, x: DelayedState, end: Any) -> tuple[DelayedState, Array, Array]:
        """The state where a subchain from x ended, whether that is elsewhere, and if f failed."""
        has_moved = trees.differ(end.position, x.position)
        value, residuals = _if(
            has_moved, lambda: self._costly(end.position), (x.logdensity, x.residuals)
        )
        y = DelayedState(end.position, usable(value), end, residuals, x.correction, jnp.int32(0))
        return y, has_moved, ~(value < jnp.inf)

    def _costly(self, x: Position) -> tuple[Scalar, Array | None]:
        fn = self.logdensity_fn
        if self.error is None:
            return evaluate(fn, x), None
        problem = self.costly_problem()
        residuals = problem.misfit.residuals(subchains.users_point(fn, x))
        known = subchains.with_users_function(fn, functools.partial(problem.given, residuals))
        return evaluate(known, x), residuals

    def _mark(self) -> PyTree:
        return None if self.error is None else (self.error.count, self.error.mean)

    def _up_to_date(self, key: PRNGKeyArray, state: DelayedState) -> DelayedState:
        """The cheap value is evaluated again if warm-up has changed the error model since."""
        if self.error is None:
            return state
        cheap = _if(
            trees.differ(state.correction, self._mark()),
            lambda: self.cheap_sampler().restart(key, state.cheap, state.position),
            state.cheap,
        )
        return state._replace(cheap=cheap, correction=self._mark())

    def _estimate(self, x: Position, y: Position, rate: Scalar) -> PyTree:
        """The subchain's own estimates are of the cheap posterior, and of no use."""

        def mean(here: Array, there: Array) -> Array:
            share = rate.astype(here.dtype)
            return jnp.where(share > 0, (1 - share) * here + share * there, here)

        return jax.tree.map(mean, self.observe(x), self.observe(y))

    def inner(self, state: DelayedState) -> Any:
        return state.cheap

    def has_prior(self) -> bool:
        return self.sampler.has_prior()

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return self.sampler.densities(position, logdensity)

    def cached_densities(self, state: DelayedState) -> Any:
        return state.logdensity, usable(self._costly(state.position)[0])

    def work(self, info: DelayedInfo) -> Work:
        """Only the costly model counts."""
        return Work(*[info.has_moved.astype(jnp.int32)] * 2)

    def start_work(self, state: DelayedState) -> Work:
        return Work(1, 1)


def _if(is_needed: Array, evaluation: Any, otherwise: PyTree) -> PyTree:
    """Under `vmap` both branches run, and a black box must be told that it is not needed."""

    def branch() -> PyTree:
        with host.only_where(is_needed):
            return trees.cast(evaluation(), otherwise)

    return jax.lax.cond(is_needed, branch, lambda: otherwise)
