"""Samplers that move a prior's white noise, and show the user's own parameters.

With q = T(z) and z ~ N(0, I), the posterior of z is likelihood(T(z)) × N(0, I). So pCN is exact
for any prior that is such a map (Chen, Dunlop, Papaspiliopoulos and Stuart 2018).
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.measures import noise
from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.references import WhiteFit, WhiteNoiseMap, check_prior, is_same
from jaxmp.moves.protocol import Sampler
from jaxmp.moves.roles import Work
from jaxmp.moves.weighing import evaluate
from jaxmp.samplers.foreign import as_sampler
from jaxmp.samplers.wrapper import Wrapper
from jaxmp.support import checks, densities, trees
from jaxmp.support.trees import LogDensity, Position, Scalar

_UNSEEN = 2**20  # the subkey for the noise that a position does not fix
_NUM_TRIALS = 32


def with_prior(
    make_sampler: Callable[..., Any], loglikelihood_fn: LogDensity, prior: Any, **options: Any
) -> "Whitened":
    """Give a prior and a likelihood to a sampler that takes a log density.

    The sampler moves the prior's white noise, a flat vector with no bounds, to which its step
    sizes and matrices refer. Starts, draws and an `observable` are in your own parameters.

    Args:
        make_sampler: `make_sampler(logdensity_fn, **options)`, such as `jaxmp.random_walk`.

    Examples:
        >>> prior = jaxmp.Gaussian({"rate": 1.0}, 0.5)
        >>> sampler = jaxmp.with_prior(
        ...     jaxmp.random_walk, lambda q: -q["rate"] ** 2, prior, num_proposals=8
        ... )
    """
    if not callable(make_sampler):
        raise TypeError("make_sampler must be a function such as jaxmp.random_walk, not a sampler.")
    prior = check_prior("prior", prior)
    densities.check_likelihood("loglikelihood_fn", loglikelihood_fn)
    density = WhitePosterior(InWhite("loglikelihood_fn", loglikelihood_fn, prior))
    sampler = make_sampler(density, **_in_white(options, prior))
    return Whitened(as_sampler("make_sampler's value", sampler), prior)


def in_white_if_needed(
    make: Callable[..., Sampler], fn: LogDensity, prior: Any, reference: Any, **options: Any
) -> Any:
    """`make(fn, prior, reference, **options)`, for a maker that knows only Gaussian priors."""
    prior = check_prior("prior", prior)
    densities.check_likelihood("loglikelihood_fn", fn)
    if isinstance(prior, Gaussian) and not isinstance(reference, WhiteFit):
        return with_cost(make(fn, prior, reference, **options), reference)
    white = None if reference is None else white_reference(reference, prior)
    fn = InWhite("loglikelihood_fn", fn, prior)
    sampler = make(fn, white_noise(prior), white, **_in_white(options, prior))
    return Whitened(with_cost(sampler, reference), prior)


def with_cost(sampler: Any, reference: Any) -> Any:
    if not (hasattr(reference, "num_evaluations") and hasattr(sampler, "spent")):
        return sampler
    counts = (reference.num_evaluations, reference.num_rounds)
    return trees.replace(sampler, spent=Work(*(jnp.asarray(x, jnp.int32) for x in counts)))


def white_noise(prior: WhiteNoiseMap) -> Gaussian:
    return Gaussian(jnp.zeros(prior.white_size, prior.dtype), jnp.ones((), prior.dtype))


def white_reference(reference: Any, prior: WhiteNoiseMap) -> Any:
    if not isinstance(reference, WhiteFit):
        raise TypeError("With a Prior, reference must come from laplace or learn.")
    if reference.prior.white_size != prior.white_size:
        raise ValueError("reference was fitted for a prior of another size: fit it again.")
    if not checks.is_traced((reference, prior)) and _is_displaced(reference, prior):
        warnings.warn(
            "reference was fitted under another prior, and under this prior it lies elsewhere. The "
            "draws are exact but may mix very slowly: fit it again, or call infer with starts.",
            stacklevel=4,
        )
    return reference.white


def _is_displaced(fit: WhiteFit, prior: WhiteNoiseMap) -> bool:
    """A fit is a law of white noise, which another prior takes to other parameters."""
    if is_same(fit.prior, prior) or not trees.same_shapes(fit.prior.shapes, prior.shapes):
        return False
    with jax.ensure_compile_time_eval():
        white = fit.white.sample(jax.random.key(0), _NUM_TRIALS)
        was, now = (
            jax.vmap(lambda z, p=p: trees.ravel(p.point(z)))(white) for p in (fit.prior, prior)
        )
        return bool(jnp.any(jnp.median(jnp.abs(now - was), axis=0) > was.std(axis=0)))


def _in_white(options: dict[str, Any], prior: WhiteNoiseMap) -> dict[str, Any]:
    if options.get("observable") is None:
        return options
    return options | {"observable": InWhite("observable", options["observable"], prior)}


class InWhite(eqx.Module):
    """A user's function of the parameters, as a function of the white noise."""

    fn: Callable[[Position], Any]
    prior: WhiteNoiseMap

    def __init__(self, name: str, fn: Any, prior: WhiteNoiseMap) -> None:
        self.fn, self.prior = trees.as_function(name, fn), prior

    def __call__(self, white: Array) -> Any:
        return self.fn(self.prior.point(white))


class WhitePosterior(eqx.Module):
    loglikelihood_fn: InWhite

    def __call__(self, white: Array) -> Scalar:
        return evaluate(self.loglikelihood_fn, white) - 0.5 * jnp.sum(white**2)


class WhiteStart(NamedTuple):
    """A start whose noise is known, so that the prior needs no inverse; and perhaps its state."""

    position: Position
    white: Array
    state: Any = None


class WhitenedState(NamedTuple):
    position: Position
    logdensity: Scalar
    white: Any  # the inner sampler's state


class Whitened(Wrapper):
    """`sampler` moves the white noise of `prior`."""

    prior: WhiteNoiseMap

    def __getattr__(self, name: str) -> Any:
        """The kernel's arguments, such as `rho`, are this sampler's too."""
        if name != "sampler" and name in self.sampler.__dataclass_fields__:
            return getattr(self.sampler, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def white_prior(self) -> WhiteNoiseMap:
        return self.prior

    @property
    def core(self) -> Any:
        return self.sampler

    def with_core(self, kernel: Any) -> "Whitened":
        return Whitened(kernel, self.prior)

    def core_state(self, state: WhitenedState) -> Any:
        return state.white

    def position_of(self, start: Any) -> Position:
        return start.position if isinstance(start, WhiteStart) else start

    def inner(self, state: WhitenedState) -> Any:
        return state.white

    def outer(self, state: WhitenedState, inner: Any) -> WhitenedState:
        return self.shown(inner)

    def shown(self, white: Any) -> WhitenedState:
        return WhitenedState(self.prior.point(white.position), white.logdensity, white)

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> WhitenedState:
        """With no position, the start is drawn from `rng_key`."""
        if position is None and rng_key is not None:
            position = self.draw_start(checks.key(rng_key))
        if isinstance(position, WhiteStart):
            return self.shown(position.state or self.sampler.init(position.white, rng_key))
        return self.shown(self.sampler.init(self.noise_of(position, rng_key), rng_key))

    def noise_of(self, position: Position, key: PRNGKeyArray | None = None) -> Array:
        """White noise behind `position`: with a key a draw of it, and else the shortest."""
        position = self.conform(position)
        if key is None:
            return self.prior.whiten(position)
        return self.prior.draw_white(noise.subkey(checks.key(key), _UNSEEN), position)

    def step(self, key: PRNGKeyArray, state: WhitenedState) -> tuple[WhitenedState, Any]:
        white, info = self.sampler.step(key, state.white)
        if info.draws is not None:
            info = trees.replace(info, draws=jax.vmap(self.prior.point)(info.draws))
        return self.shown(white), info

    def conform(self, position: Any) -> Position:
        if not self.prior.is_invertible:
            raise ValueError(
                "A prior made by map cannot be undone, so it takes no position: give None in its "
                "place, to start at a draw. Cycle or mix only kernels that share this prior."
            )
        return self.prior.conform("position", position, "prior")

    def draw_start(self, key: PRNGKeyArray) -> WhiteStart:
        white = self.sampler.draw_start(key)
        white = white_noise(self.prior).sample(key) if white is None else white
        return WhiteStart(self.prior.point(white), white)

    def restart(self, key: PRNGKeyArray, state: WhitenedState, position: Position) -> Any:
        """A point that has not moved keeps its noise, which the inverse might round."""
        white = state.white.position
        if self.prior.is_invertible:  # if not, `conform` has let no other kernel move it
            has_moved = trees.differ(self.prior.point(white), position)
            white = jnp.where(has_moved, self.noise_of(position, key), white)
        return self.shown(self.sampler.restart(key, state.white, white))._replace(position=position)

    def restart_work(self, state: WhitenedState) -> Work:
        return self.sampler.restart_work(state.white)

    def flaws(self, states: WhitenedState, *, is_alone: bool) -> list[str]:
        doubts = self.prior.doubts(states.white.position)
        return [*doubts, *self.sampler.flaws(states.white, is_alone=is_alone)]

    def may_rest(self, position: Position) -> PyTree:
        return self.prior.is_fixed()

    def observe(self, position: Position) -> PyTree:
        def is_in_white(node: Any) -> bool:
            return isinstance(node, InWhite)

        own = jax.tree.map(
            lambda x: x.fn if is_in_white(x) else x, self.sampler, is_leaf=is_in_white
        )
        return own.observe(position)

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        """Without a prior of its own, the inner sampler has the density of the noise."""
        names = jax.eval_shape(
            lambda: self.sampler.densities(white_noise(self.prior).mean, logdensity)
        )
        return {"loglikelihood" if "loglikelihood" in names else "lp": logdensity} if names else {}


def inside(combine: Callable[..., Sampler], *samplers: Any) -> Any:
    """`combine(*samplers)`, made in the white noise if they all move that of one prior."""
    first = samplers[0]
    if all(x.white_prior and is_same(x.white_prior, first.white_prior) for x in samplers):
        return first.with_core(combine(*(x.core for x in samplers)))
    return combine(*samplers)
