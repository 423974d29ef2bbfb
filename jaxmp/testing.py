"""Checks that a kernel or a fit has the right distribution. They raise `AssertionError` if not."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.catalogues.calibration import check_calibration
from jaxmp.combinators.drawn_starts import is_mapped
from jaxmp.measures import noise
from jaxmp.support import checks, compiled, freshness, trees
from jaxmp.support.trees import Position

__all__ = ["check_calibration", "check_invariance", "check_involutions"]

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_BATCH = 2000
_FEWEST_CHANGES = 30  # below this, a mean change is far from normal


def check_invariance(
    key: PRNGKeyArray,
    sampler: Any,
    draws: Position,
    *,
    num_steps: int = 3,
    false_alarm: float = 1e-4,
    features: Callable[[Position], PyTree] | None = None,
    is_white: bool = False,
) -> float:
    """Start a chain at each exact draw, step, and test that the law has not changed.

    For each coordinate it compares five quantiles, the mean and the spread before and after,
    and likewise all correlations and the distance from the centre. Each chain is its own
    control, so small biases show. It cannot show that a kernel mixes, but one that never
    moves fails.

    Args:
        sampler: anything with `init(position, rng_key)` and `step(key, state)`.
        draws: independent exact draws from the target, on a leading axis. Use 100,000 or more.
            For `parallel_tempering`, the second axis has a draw from each level's own target.
        num_steps: steps for each chain. A bias builds up over them.
        false_alarm: about the most probability with which an exact kernel fails.
        features: further functions of the position to compare, such as an energy.
        is_white: whether `draws` are of the white noise of the sampler's `Prior`, shaped
            (draw, `white_size`). A prior made by `map` cannot be undone, and so needs this.

    Returns:
        The largest change, in standard errors.

    Examples:
        >>> draws = jax.random.normal(jax.random.key(0), (100_000, 2))
        >>> sampler = jaxmp.random_walk(lambda x: -0.5 * jnp.sum(x**2), num_proposals=4)
        >>> jaxmp.testing.check_invariance(jax.random.key(1), sampler, draws) < 5
        True
    """
    key, num_steps = checks.key(key), checks.count("num_steps", num_steps)
    checks.require("false_alarm", false_alarm, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    draws = trees.as_arrays("draws", draws, floating=False)
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(draws)}
    if len(lengths) > 1 or (n := lengths.pop()) < 1000:
        raise ValueError("draws must have 1,000 or more draws on the first axis of every leaf.")

    if is_white and not (
        getattr(sampler, "white_prior", None)
        and np.shape(draws)[-1:] == (sampler.prior.white_size,)
    ):
        raise ValueError("is_white needs a sampler with a Prior, and draws of its white_size.")
    if not is_white and is_mapped(sampler):
        raise ValueError("A prior made by map cannot be undone: give its noise, and is_white=True.")

    keys, features = jax.random.split(key, n), trees.as_optional_function("features", features)
    job = freshness.stamped(
        (sampler, features, trees.Opaque(bool(is_white))), _chain, keys[0], trees.take(draws, 0), 1
    )
    chains = _run(job, keys, draws, num_steps)
    before, after = (np.ascontiguousarray(np.asarray(x, float).T) for x in chains)
    if not np.isfinite(after).all():
        raise AssertionError("Some chains reached a position that is not finite.")
    scores = dict(_scores(before, after))
    if not scores:
        raise AssertionError("The chains hardly moved, so nothing was tested: take smaller steps.")
    limit = -float(jax.scipy.special.ndtri(false_alarm / (2 * len(scores))))
    worst = max(scores, key=lambda name: scores[name])
    if scores[worst] > limit:
        raise AssertionError(
            f"The kernel changes the distribution: {worst} moved by {scores[worst]:.1f} standard "
            f"errors, where chance allows {limit:.1f}."
            + " The features are numbered before the position's coordinates."
            * (features is not None)
        )
    return float(scores[worst])


def _chain(job: Any, key: PRNGKeyArray, x: Position, num_steps: Any) -> tuple[Any, Any]:
    """One chain's features and coordinates as a vector, before and after."""
    sampler, features, is_white = job
    is_ladder, point = hasattr(sampler, "init_levels"), None
    if getattr(sampler, "white_prior", None) is not None:
        each = jax.vmap if is_ladder else lambda fn: fn
        if not is_white.value:
            keys = noise.subkey(key, num_steps + 1)
            keys = jax.random.split(keys, sampler.sampler.betas.size) if is_ladder else keys
            x = each(sampler.noise_of)(x, keys)
        sampler, point = sampler.sampler, each(sampler.prior.point)

    def view(x: Position) -> Any:
        x = x if point is None else point(x)
        return trees.ravel(trees.as_arrays("features", (features and features(x), x)))

    def step(t: Any, state: Any) -> Any:
        return sampler.step(noise.subkey(key, t), state)[0]

    state = sampler.init_levels(x) if is_ladder else sampler.init(x, noise.subkey(key, num_steps))
    state = jax.lax.fori_loop(0, num_steps, step, state)
    return view(x), view((state.levels if is_ladder else state).position)


@compiled.jit
def _run(job: Any, keys: Any, draws: Position, num_steps: Any) -> Any:
    # Batches bound the memory. They are equal, since a remainder would be compiled separately.
    size = next(size for size in range(min(len(keys), _BATCH), 0, -1) if len(keys) % size == 0)
    return jax.lax.map(
        lambda pair: _chain(job.value, pair[0], pair[1], num_steps),
        (keys, draws),
        batch_size=size if size > 100 else _BATCH,
    )


def _scores(before: np.ndarray, after: np.ndarray) -> Any:
    """Paired z-scores of bounded statistics, so that heavy tails do no harm."""
    cuts = np.quantile(before, _LEVELS, axis=1, keepdims=True)
    scale = np.where(cuts[-1] > cuts[0], cuts[-1] - cuts[0], 1) / 3

    z_before, z_after = (np.clip((x - cuts[2]) / scale, -4, 4) for x in (before, after))
    yield from _pair_scores(z_before, z_after)

    def statistics(x: np.ndarray, z: np.ndarray) -> Any:
        yield "the distance from the centre", np.sum(z**2, axis=0)
        for i in range(len(x)):
            yield f"the mean of coordinate {i}", z[i]
            yield f"the spread of coordinate {i}", z[i] ** 2
            for level, cut in zip(_LEVELS, cuts[:, i], strict=True):
                yield f"the {level:.0%} quantile of coordinate {i}", (x[i] <= cut) * 1.0

    for (name, old), (_, new) in zip(
        statistics(before, z_before), statistics(after, z_after), strict=True
    ):
        change = new - old
        if np.count_nonzero(change) >= _FEWEST_CHANGES:
            yield name, abs(change.sum()) / math.sqrt(change @ change)


def _pair_scores(before: np.ndarray, after: np.ndarray) -> Any:
    """The same for the product of every pair of coordinates, by matrix products."""
    change, both, moved = after @ after.T - before @ before.T, after * before, after != before
    squares = after**2 @ (after**2).T - 2 * both @ both.T + before**2 @ (before**2).T
    counts = moved.sum(axis=1)
    is_tested = (np.maximum.outer(counts, counts) >= _FEWEST_CHANGES) & (squares > 1e-6)
    for i, j in zip(*np.nonzero(np.tril(is_tested, -1)), strict=True):
        score = abs(change[i, j]) / math.sqrt(squares[i, j])
        yield f"the correlation of coordinates {j} and {i}", score


def check_involutions(
    involutions: Callable[..., Any] | Sequence[Callable[..., Any]],
    positions: Position,
    auxiliaries: PyTree,
    *,
    num_proposals: int | None = None,
) -> None:
    """Test that each map, applied twice, gives back what it was given.

    Args:
        involutions: as `involutive` takes them. A function is tried for j = 0, …, p.
        positions, auxiliaries: the q and v to try, on a leading axis.

    Examples:
        >>> q, v = jax.random.normal(jax.random.key(0), (2, 100))
        >>> jaxmp.testing.check_involutions([lambda q, v: (q + v, -v)], q, v)
    """
    if callable(involutions):
        indices = range(checks.count("num_proposals", num_proposals) + 1)
        maps = [lambda q, v, j=j: involutions(jnp.int32(j), q, v) for j in indices]
    else:
        maps = list(involutions)  # type: ignore[arg-type]
    given = trees.as_arrays("positions and auxiliaries", (positions, auxiliaries), floating=False)
    for j, s in enumerate(maps):
        back = jax.vmap(lambda q, v, s=s: trees.like("involutions", tuple(s(*s(q, v))), (q, v)))(
            *given
        )
        for x, y in zip(jax.tree.leaves(given), jax.tree.leaves(back), strict=True):
            is_real = jnp.issubdtype(x.dtype, jnp.floating)
            x, y, eps = (
                np.asarray(x, float),
                np.asarray(y, float),
                is_real and jnp.finfo(x.dtype).eps,
            )
            if not np.all(np.abs(y - x) <= math.sqrt(eps) * (np.abs(x) + np.median(np.abs(x)))):
                raise AssertionError(
                    f"Map {j} is no involution: applied twice, it misses by "
                    f"{np.abs(y - x).max():.2g}."
                )
