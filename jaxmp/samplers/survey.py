"""How far each coordinate can move, found from the density itself and not from a chain.

A chain learns a scale only by moving along it, which takes for ever from a step that is wrong by
a factor of 10¹⁰. The second difference of the log density gives it in a few evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.moves.protocol import Heat
from jaxmp.moves.roles import Frame, Spread, Work
from jaxmp.moves.selection import usable
from jaxmp.moves.weighing import evaluate
from jaxmp.support import host, trees
from jaxmp.support.trees import LogDensity, Position, Scalar

_MOST_GROUPS = 256  # in more dimensions, neighbouring coordinates are probed together
_MOST_ROUNDS = 24
_LAG = np.log(8.0)  # the curvature at one point says little within this factor
_STRIDE = np.log(100.0)  # the longest change of a length that no parabola vouches for


def reshaped(
    logdensity_fn: LogDensity,
    heat: Heat | None,
    position: Position,
    dials: dict[str, Any],
    usual: float,
    floor: Scalar,
) -> tuple[dict[str, Any], Work]:
    """A sampler's dials, with the scales of any "shape" among them `resized`."""
    if (shape := dials.get("shape")) is None:
        return dials, Work()
    size, is_frame = jnp.exp(dials["size"].value), isinstance(shape, Frame)
    old = shape.root.std if is_frame else shape.value
    steps, work = resized(logdensity_fn, heat, position, size * trees.ravel(old), usual, floor)
    new = trees.cast(trees.unravel(steps / size, old), old)
    if not is_frame:
        return dials | {"shape": Spread(new)}, work
    new = jnp.where(jnp.all(shape.root.scales == 1), new, old)  # learnt correlations are kept
    return dials | {"shape": shape._replace(root=trees.replace(shape.root, std=new))}, work


def resized(
    logdensity_fn: LogDensity,
    heat: Heat | None,
    position: Position,
    steps: Array,
    usual: float,
    floor: Scalar,
) -> tuple[Float[Array, " d"], Work]:
    """`steps`, put right where they do not suit the density near `position`.

    Measured in each coordinate's conditional deviation, steps that are all far from `usual` are
    moved to it together. Any that lag far behind the others are raised to `floor` times theirs.
    """

    def density(x: Array) -> Scalar:
        q = trees.cast(trees.unravel(x, position), position)
        with host.speculative(q):  # no chain would go where most of these probes do
            value = usable(evaluate(logdensity_fn, q))
        return (value if heat is None else heat(value, q)).astype(x.dtype)

    groups, x = _groups(position), trees.ravel(position)
    log_scales, work = _search(density, x, steps.astype(x.dtype), groups)
    is_known, ratio = jnp.isfinite(log_scales), -log_scales - np.log(usual)
    level = 0.5 * jax.nn.logsumexp(2 * ratio, where=is_known) - 0.5 * jnp.log(is_known.sum())
    shape = jnp.where(ratio - level < -_LAG, jnp.log(floor), ratio - level)
    wanted = shape + jnp.where(abs(level) > _STRIDE, 0, level)
    change = jnp.where(is_known, wanted - ratio, 0)[groups]
    return (steps * jnp.exp(change / 2) * jnp.exp(change / 2)).astype(steps.dtype), work


def _groups(position: Position) -> np.ndarray:
    """Each coordinate's group. No group spans two leaves, and long leaves share the budget."""
    sizes, labels = [x.size for x in jax.tree.leaves(position) if x.size], [np.full(1, -1)]
    most = max(sizes) if sum(sizes) <= _MOST_GROUPS else max(1, _MOST_GROUPS // len(sizes))
    for size in sizes:
        labels.append(labels[-1][-1] + 1 + np.arange(size) * min(size, most) // size)
    return np.concatenate(labels[1:])


class _Search(NamedTuple):
    """For each group, in logs of multiples of its steps."""

    length: Array
    too_short: Array
    too_long: Array
    found: Array  # NaN until then
    work: Work


def _search(
    density: Callable[[Array], Scalar], x: Array, steps: Array, groups: np.ndarray
) -> tuple[Array, Work]:
    """The logs of the conditional deviations over the steps; NaN where the density is flat."""
    n, here = int(groups[-1]) + 1, density(x)
    signs = jax.random.rademacher(jax.random.key(0), x.shape, x.dtype)
    direction = signs * steps / np.sqrt(np.bincount(groups)[groups]).astype(x.dtype)
    # Far out in a tail, a drop of 1 would be lost in the rounding of the density.
    drop = jnp.maximum(1, 1000 * jnp.finfo(x.dtype).eps * jnp.abs(here))

    def probe(task: tuple[Array, Array, Array]) -> Scalar:
        group, length, is_open = task
        shift = jnp.where(groups == group, direction * jnp.exp(length / 2) * jnp.exp(length / 2), 0)
        with host.only_where(is_open):
            sides = jax.vmap(density)(jnp.stack([x + shift, x - shift])) - here
        is_inside = jnp.isfinite(sides)
        # Beside a wall, the other side's slope is all that there is to go by.
        change = jnp.abs(jnp.where(is_inside, sides, 0).sum())
        return jnp.where(is_inside.any(), change, jnp.inf)

    def refine(old: _Search) -> _Search:
        is_open = jnp.isnan(old.found)
        tasks = (jnp.arange(n), old.length, is_open)
        excess = 0.5 * jnp.log(jax.lax.map(probe, tasks, batch_size=_batch(n, x.size)) / drop)
        low = jnp.where(excess < 0, old.length, old.too_short)
        high = jnp.where(excess < 0, old.too_long, old.length)
        guess = old.length - jnp.where(
            excess == jnp.inf, 2 * _STRIDE, jnp.maximum(excess, -_STRIDE)
        )
        margin = jnp.where(jnp.isfinite(high - low), (high - low) / 8, 0)
        is_close, is_cornered = jnp.abs(excess) < 1, high - low < 1
        is_between = (guess > low + margin) & (guess < high - margin)
        guess = jnp.where(is_close | is_between, guess, (low + high) / 2)
        found = jnp.where(is_open & (is_close | is_cornered), guess, old.found)
        work = old.work.then(Work(2 * is_open.sum(dtype=jnp.int32), 1))
        return _Search(jnp.where(is_open, guess, old.length), low, high, found, work)

    def goes_on(search: _Search) -> Array:
        return jnp.isnan(search.found).any() & (search.work.rounds <= _MOST_ROUNDS)

    first = (jnp.full(n, value, x.dtype) for value in (0, -np.inf, np.inf, np.nan))
    last = jax.lax.while_loop(goes_on, refine, _Search(*first, Work(jnp.int32(1), jnp.int32(1))))  # type: ignore[call-arg]
    return last.found - 0.5 * jnp.log(drop), last.work


def _batch(count: int, size: int) -> int:
    """The most probes that divide `count` and hold about a million numbers."""
    return next(n for n in range(max(1, min(count, 2**19 // size)), 0, -1) if count % n == 0)
