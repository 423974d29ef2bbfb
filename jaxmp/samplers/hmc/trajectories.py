"""A Hamiltonian trajectory as a cloud: its points are proposed one by one, and weighed by e⁻ᴴ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxmp.moves import cloud, weighing
from jaxmp.moves.batches import Average
from jaxmp.moves.options import Options
from jaxmp.moves.protocol import Info
from jaxmp.moves.selection import usable
from jaxmp.support import host, trees
from jaxmp.support.trees import Position, Scalar

DIVERGENCE = 1000.0  # an energy error beyond this ends a trajectory
_NEAR = 100.0  # in log density: as far as one step of a sound trajectory is likely to move it


class HamiltonianState(NamedTuple):
    position: Position
    logdensity: Scalar
    logdensity_grad: Position
    index: Array  # type: ignore[assignment]  # k of Algorithm 4.5, or else a count of steps


class HamiltonianInfo(Info):
    """The report of a trajectory.

    Attributes:
        is_divergent: whether its energy error passed 1000.
        num_gradients: how many it took.
        energy: the Hamiltonian at its start, for E-BFMI.
        potential: the potential energy there.
        has_nan_gradient: whether it met a NaN gradient at a point that the chain could reach.
        scored: for warm-up, that of its `Path`.
    """

    is_divergent: Bool[Array, ""]
    num_gradients: Int[Array, ""]
    energy: Scalar
    potential: Scalar
    has_nan_gradient: Bool[Array, ""]
    scored: Any

    def statistics(self) -> dict[str, Array]:
        faults = {"diverging": self.is_divergent, "nan_gradient": self.has_nan_gradient}
        return faults | {"energy": self.energy}


class Path(NamedTuple):
    """The dynamics of one step, on points that are named tuples with a `momentum`.

    Attributes:
        start: the chain's point, with its fresh momentum.
        step: the next point, by a map that is reversible and keeps volume.
        energies: a point's potential and kinetic energy, up to constants.
        kept: what a point's state is made from: a position, a log density and a gradient.
        scored: the start, its gradient and its log density, in the coordinates that warm-up fits.
        state: the position, log density and gradient, from what was kept.
        position: the position alone, from the first thing that was kept.
        constant: what the energies leave out of the Hamiltonian.
        passes_nan: whether `step` goes on through a point whose gradient is NaN.
    """

    start: Any
    step: Callable[[Any], Any]
    energies: Callable[[Any], tuple[Scalar, Scalar]]
    kept: Callable[[Any], tuple]
    scored: tuple[Any, Any, Scalar]
    state: Callable[[tuple], tuple] = lambda kept: kept
    position: Callable[[Any], Position] = lambda x: x
    constant: Any = 0.0
    passes_nan: bool = False

    def energy(self) -> Scalar:
        return self.constant - self.log_weight(self.start)

    def has_nan_gradient(self, kept: tuple) -> Array:
        """Far out, where a trajectory has blown up, an overflow may give one that does no harm."""
        is_near = jnp.abs(kept[1] - self.kept(self.start)[1]) < _NEAR
        return is_near & jnp.isnan(trees.ravel(kept[2])).any() & (not self.passes_nan)

    def reversed(self) -> Any:
        return self.start._replace(momentum=trees.scale(self.start.momentum, -1))

    def log_weight(self, point: Any) -> Scalar:
        return -jnp.add(*self.energies(point))

    def speeds_up(self, point: Any) -> Scalar:
        """The kinetic energy gained. A wall in the density gives none: only a long step does."""
        return self.energies(point)[1] - self.energies(self.start)[1]


def among_all(
    key: PRNGKeyArray, options: Options, path: Path, k: Any | None
) -> tuple[HamiltonianState, HamiltonianInfo]:
    """Select among the points 0, …, p of a trajectory whose point k is the start.

    With k None it runs forward only, as in Algorithm 4.4.
    """
    p, is_forward = options.num_proposals, k is None
    k = 0 if k is None else k
    points, raw = _points(path, k, p)
    log_weights = usable(raw)

    def states(slot: Array) -> HamiltonianState:
        x, value, grad = path.state(trees.take(points, slot))
        return HamiltonianState(x, usable(value), grad, (k + slot) % (p + 1))

    average = None
    if options.observable is not None:
        offers = options.selection.offers(p)[1:] if is_forward else None  # type: ignore[attr-defined]
        values = jax.vmap(options.observe)(points[0])
        average = Average.empty(trees.take(values, 0), raw.dtype).add(
            weighing.log_shares(log_weights[1:], log_weights[0], offers),
            trees.take(values, slice(1, None)),
        )
    num_nonfinite = jnp.sum(~(raw[1:] < jnp.inf), dtype=jnp.int32)
    weighed = weighing.Weighed(states, log_weights, num_nonfinite, average)
    moved, info, _ = cloud.select(key, options, weighed, k, offered=is_forward)
    rate = jnp.exp(weighing.log_shares(log_weights[1:], log_weights[0], jnp.ones(p))).mean()
    is_divergent = ~jnp.all(log_weights[0] - log_weights[1:] < DIVERGENCE)
    fields = vars(info) | {"tuning_rate": rate, "energy": path.energy()}
    fields["potential"] = path.energies(path.start)[0]
    fields["has_nan_gradient"] = jax.vmap(path.has_nan_gradient)(points).any()
    return moved, HamiltonianInfo(
        **fields, is_divergent=is_divergent, num_gradients=jnp.int32(p), scored=path.scored
    )


def _points(path: Path, k: Any, p: int) -> tuple[Any, Array]:
    """What is kept of the points k, …, p, 0, …, k − 1, and their log weights.

    One loop goes forward to point p, and then from the start again, backward. Once an arm has
    blown up, its points have no weight and the model sees only the start: an adaptive solver
    would take its most steps further out, and keep a whole batch of chains waiting.
    """
    own = path.log_weight(path.start)

    def advance(carry: tuple[Any, Array], t: Array) -> tuple[Any, Any]:
        point, is_lost = carry[0], carry[1] & (t != p - k)
        point = trees.where(is_lost | (t == p - k), path.reversed(), point)
        with host.only_where(~is_lost):
            point = path.step(point)
        log_weight = jnp.where(is_lost, -jnp.inf, path.log_weight(point))
        blows_up = ~(own - log_weight < DIVERGENCE) & ~(path.speeds_up(point) < DIVERGENCE)
        return (point, is_lost | blows_up), (path.kept(point), log_weight)

    steps = jnp.arange(p)
    _, points = jax.lax.scan(advance, (path.start, jnp.bool(False)), steps)
    order = jnp.where(steps < p - k, steps, 2 * p - k - 1 - steps)
    return trees.prepend((path.kept(path.start), own), trees.take(points, order))
