"""Move 3: select among the points of a weighed cloud."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.support import checks, hints, trees
from jaxmp.support.trees import Scalar

_LONGEST_RACE = 512
_LONGEST_UNSHARED = 2**15  # a CPU may share a longer loop among threads


def usable(log_weights: Array) -> Array:
    """NaN and +inf become −inf: no weight."""
    return jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)


class Selection(trees.Node):
    """A Markov chain on the points 0, …, p of a cloud, in detailed balance with their weights."""

    forgets_start: ClassVar[bool] = False

    @abc.abstractmethod
    def odds(self, log_weights: Float[Array, " n"], k: Any) -> Float[Array, " n"]:
        """Row k of the transition matrix, up to a factor, for log weights below +inf."""

    @abc.abstractmethod
    def target_rate(self, num_proposals: int) -> Any:
        """The acceptance rate at which a random-walk cloud mixes about best."""

    def check(self, num_proposals: int, *, symmetric: bool) -> None:
        """Refuse a cloud that the rule does not fit."""

    def relabelled(self, k: Any) -> "Selection":
        """The same rule, with the points counted from point k."""
        return self

    def probabilities(self, log_weights: Float[Array, " n"], k: Any = 0) -> Float[Array, " n"]:
        """Row k of the transition matrix."""
        odds = self.odds(usable(jnp.asarray(log_weights)), k)
        return odds / odds.sum()


def _with_stay(moves: Array, log_weights: Array, k: Any) -> Array:
    """The probabilities of `moves` to other points that have weight, and the rest at k."""
    is_here = jnp.arange(moves.size) == k
    moves = jnp.where(is_here | (log_weights == -jnp.inf), 0, moves)
    return jnp.where(is_here, jnp.maximum(1 - moves.sum(), 0), moves)


class Barker(Selection):
    """Go to point j with probability wⱼ / W, W being the total weight.

    Examples:
        >>> jaxmp.Barker().probabilities(jnp.log(jnp.array([1.0, 1.0, 2.0]))).round(2).tolist()
        [0.25, 0.25, 0.5]
    """

    forgets_start: ClassVar[bool] = True

    def odds(self, log_weights: Array, k: Any) -> Array:
        top = log_weights.max()
        return _elementwise(
            lambda x, j: jnp.where(top > -jnp.inf, jnp.exp(x - top), j == k), log_weights
        )

    def target_rate(self, num_proposals: int) -> float:
        return 0.5 * num_proposals / (num_proposals + 2)


class ForcedMove(Selection):
    """Go from k to j ≠ k with probability wⱼ / (W − min(wⱼ, wₖ)).

    This is the Metropolised Gibbs rule of Liu (1996). It is valid wherever Barker's is, moves
    at least as often, and is the Metropolis rule for one proposal.
    """

    def odds(self, log_weights: Array, k: Any) -> Array:
        w = jnp.exp(log_weights - log_weights.max())
        rest = w.sum() - jnp.minimum(w, w[k])  # the minimum is at most W/2: no cancellation
        return _with_stay(w / rest, log_weights, k)

    def target_rate(self, num_proposals: int) -> float:
        return 0.5 * (num_proposals + 1) / (num_proposals + 3)


class Metropolis(Selection):
    """Go from k to j ≠ k with probability ᾱ(k, j) min(1, wⱼ / wₖ).

    Args:
        weights: ᾱ, 1/p by default. One number for all proposals, a vector with one for each
            of the p proposals, or a symmetric (p + 1, p + 1) matrix whose diagonal is
            ignored. Each row must sum to at most 1. Repeated jumps and the resampling
            samplers need ᾱ(k, j) = ᾱ(j, k), which rules out an uneven vector.
    """

    weights: Array | None

    def __init__(self, weights: Any = None) -> None:
        checks.require("weights", weights, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
        self.weights = None if weights is None else trees.as_arrays("weights", weights)
        if self.weights is not None and self.weights.ndim:
            self.check(len(self.weights) - (self.weights.ndim > 1), symmetric=False)

    def relabelled(self, k: Any) -> Selection:
        if self.weights is None or self.weights.ndim < 2:
            return self
        return trees.replace(self, weights=jnp.roll(self.weights, (-k, -k), (0, 1)))

    def offers(self, num_proposals: int, k: Any = 0) -> Float[Array, " n"]:
        """ᾱ(k, ·), zero at k."""
        weights = jnp.asarray(1 / num_proposals) if self.weights is None else self.weights
        if weights.ndim:
            weights = weights[k] if weights.ndim == 2 else jnp.concatenate([weights[:1], weights])
        return jnp.where(jnp.arange(num_proposals + 1) == k, 0, weights)

    def odds(self, log_weights: Array, k: Any) -> Array:
        offers = self.offers(log_weights.size - 1, k).astype(log_weights.dtype)
        accept = jnp.exp(jnp.minimum(log_weights - log_weights[k], 0))
        return _with_stay(offers * accept, log_weights, k)

    def target_rate(self, num_proposals: int) -> Any:
        is_matrix = self.weights is not None and self.weights.ndim == 2
        rows = jnp.arange(num_proposals + 1 if is_matrix else 1)
        return 0.25 * jax.vmap(lambda k: self.offers(num_proposals, k).sum())(rows).mean()

    def check(self, num_proposals: int, *, symmetric: bool) -> None:
        p = num_proposals
        if self.weights is None:
            return
        if self.weights.shape not in ((), (p,), (p + 1, p + 1)):
            raise ValueError(
                f"Metropolis weights for {p} proposals must have shape (), ({p},) or "
                f"({p + 1}, {p + 1}), got {self.weights.shape}."
            )
        if checks.is_traced(self.weights):
            return
        weights = np.asarray(self.weights, dtype=float)
        if weights.ndim == 2:
            total = (weights.sum(axis=1) - np.diag(weights)).max()
            is_uneven = not np.allclose(weights, weights.T, rtol=1e-6, atol=0)
        else:
            total = np.broadcast_to(weights, (p,)).sum()
            is_uneven = symmetric and not np.allclose(weights, weights.max(), rtol=1e-6, atol=0)
        if total > 1 + 1e-6:
            raise ValueError(f"Metropolis weights sum to {total:g}: scale them to at most 1.")
        if is_uneven:
            raise ValueError(
                "Metropolis weights must be symmetric here, since a jump may start from any "
                "point of the cloud: give equal weights or a symmetric matrix."
            )


class Jumps(NamedTuple):
    indices: Int[Array, " num_jumps"]
    is_accepted: Bool[Array, ""]  # the last point is not the first
    acceptance_rate: Scalar  # the probability of that, given all but the last jump
    first_rate: Scalar  # the probability that the first jump leaves


def jump(
    key: PRNGKeyArray, rule: Selection, log_weights: Float[Array, " n"], start: Any, num_jumps: int
) -> Jumps:
    """Run the rule's chain from point `start`. It uses the key's negative rows only."""

    def one(k: Any, row: Any) -> tuple[Array, tuple[Array, Scalar]]:
        odds = rule.odds(log_weights, k)
        j, total = categorical(key, row, odds)
        return j, (j, 1 - odds[start] / total)

    rows = -2 * jnp.arange(1, num_jumps + 1, dtype=jnp.int32)
    if num_jumps == 1:
        indices, rates = trees.take(one(start, -2)[1], None)
    elif rule.forgets_start:
        indices, rates = jax.vmap(lambda row: one(start, row)[1])(rows)
    else:
        _, (indices, rates) = jax.lax.scan(one, jnp.asarray(start, jnp.int32), rows)
    return Jumps(indices, indices[-1] != start, rates[-1], rates[0])


def in_turn(uniforms: Array, here: Scalar, there: Float[Array, " m"]) -> tuple[Array, Array]:
    """Offer each proposal in turn by the Metropolis rule, given the log weights.

    That is an independence sampler whose m proposals were weighed at once. After each, it gives
    where the chain is, 0 for its start and j for the j-th proposal, and the acceptance rate.
    """

    def offer(held: tuple[Array, Scalar], other: tuple[Array, ...]) -> tuple[tuple, tuple]:
        j, weight, threshold = other
        after = trees.where(held[1] < threshold, (j, weight), held)
        return after, (after[0], held[1])

    there, numbers = usable(there), jnp.arange(1, len(there) + 1, dtype=jnp.int32)
    others = numbers, there, there - jnp.log(uniforms)
    indices, before = jax.lax.scan(offer, (jnp.int32(0), here), others)[1]
    return indices, jnp.where(there > -jnp.inf, jnp.exp(jnp.minimum(there - before, 0)), 0)


@jax.jit
def categorical(key: PRNGKeyArray, row: Any, odds: Array) -> tuple[Array, Scalar]:
    """An index drawn in proportion to `odds`, from rows `row` and `row + 1`; and their sum.

    A large cloud draws a block and then a point in it: 2√n random numbers, and no long
    cumulative sum to lose small weights in.
    """
    n = odds.size
    if n <= _LONGEST_RACE:
        return _race(key, row, odds), odds.sum()
    width, whole = _blocks(n)  # to pad the last block would take longer than all the rest
    sums = jnp.append(odds[:whole].reshape(-1, width).sum(axis=1), odds[whole:].sum())
    first = width * _race(key, row, sums)
    block = odds.at[first + jnp.arange(width, dtype=jnp.int32)].get(mode="fill", fill_value=0)
    return first + _race(key, row + 1, block), sums.sum()


def _blocks(n: int) -> tuple[int, int]:
    """A width near √n, and how many of n points fill whole blocks of it."""
    width = 2 ** math.ceil(math.log2(n) / 2)
    return width, n - n % width


def _elementwise(fn: Callable[[Array, Array], Array], x: Array) -> Array:
    """`fn(x, indices)`, with the whole blocks of a long x in a loop of their own.

    p + 1 is mostly odd, and a loop that threads cannot share equally is not vectorised.
    """
    indices = jnp.arange(x.size)
    if x.size <= _LONGEST_UNSHARED:
        return fn(x, indices)
    _, n = _blocks(x.size)
    return jnp.concatenate([hints.settle(fn(x[:n], indices[:n])), fn(x[n:], indices[n:])])


def _race(key: PRNGKeyArray, row: Any, rates: Array) -> Array:
    """Which of independent exponential clocks rings first."""
    waits = -jnp.log1p(-noise.uniform(key, row, rates.size, rates.dtype))
    return jax.lax.argmax(hints.before_maximum(rates / waits), 0, jnp.int32)
