"""Hamiltonian Monte Carlo with every point of the trajectory as a proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxmp.measures import noise, roots
from jaxmp.moves import cloud, weighing
from jaxmp.moves.batches import Average
from jaxmp.moves.options import Keywords, Options
from jaxmp.moves.protocol import Heat, Info, Temperable
from jaxmp.moves.roles import Dial, Signal, Spread, Work
from jaxmp.moves.selection import Metropolis, usable
from jaxmp.samplers.integrators import Integrator, PhasePoint, leapfrog, trajectory
from jaxmp.samplers.survey import resized
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position, Scalar

_DIVERGENCE = 1000.0  # an energy error beyond this is reported
_TARGET_RATE = 0.8  # for the mean of min(1, exp(−energy error)) over a trajectory


def mhmc(
    logdensity_fn: LogDensity,
    *,
    num_proposals: int,
    step_size: float,
    inverse_mass_matrix: Any = None,
    integrator: Integrator = leapfrog,
    **options: Unpack[Keywords],
) -> "Hamiltonian":
    """Multiproposal HMC: Algorithm 4.4 of Glatt-Holtz et al.

    Integrate p steps forward and go to step j with probability ᾱⱼ min(1, exp(H₀ − Hⱼ)).
    A step takes p gradients; `info.is_divergent` reports an energy error above 1000.

    Args:
        inverse_mass_matrix: a vector or a matrix over the flattened position.
        integrator: reversible and volume-preserving, in BlackJAX's form:
            `integrator(logdensity_fn, kinetic_energy_fn)(point, step_size)`.
        options: `selection`, which must be a `Metropolis`, and `observable`.

    Example:
        >>> sampler = jaxmp.mhmc(lambda x: -jnp.sum(x**2), num_proposals=8, step_size=0.3)
        >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(jnp.ones(2)))
    """
    options["selection"] = options.get("selection") or Metropolis()
    checked = Options(num_proposals, **options)
    if not isinstance(checked.selection, Metropolis) or checked.num_jumps > 1:
        raise ValueError(
            "mhmc takes only the Metropolis selection and num_jumps=1: Barker's rule, forced "
            "moves and repeated jumps are biased on a forward-only trajectory. Use mhmc_resampling."
        )
    return Hamiltonian(logdensity_fn, checked, step_size, inverse_mass_matrix, integrator, False)


def mhmc_resampling(
    logdensity_fn: LogDensity,
    *,
    num_proposals: int,
    step_size: float,
    inverse_mass_matrix: Any = None,
    integrator: Integrator = leapfrog,
    **options: Unpack[Keywords],
) -> "Hamiltonian":
    """Multiproposal HMC with resampling: Algorithm 4.5 of Glatt-Holtz et al.

    The current point is number k of a trajectory of p + 1, which runs both ways from it. The
    weights are exp(−H), under any `selection` and `num_jumps`. See `mhmc` for the rest.
    """
    checked = Options(num_proposals, **options)
    checked.selection.check(checked.num_proposals, symmetric=True)
    return Hamiltonian(logdensity_fn, checked, step_size, inverse_mass_matrix, integrator, True)


class HamiltonianState(NamedTuple):
    position: Position
    logdensity: Scalar
    logdensity_grad: Position
    index: Array  # type: ignore[assignment]  # k of Algorithm 4.5, as in `IndexedState`


class HamiltonianInfo(Info):
    is_divergent: Bool[Array, ""]


class Hamiltonian(Temperable):
    logdensity_fn: LogDensity
    options: Options
    step_size: Scalar
    root: roots.Diagonal | roots.Dense | None  # of the inverse mass matrix
    integrator: Callable[..., Any]
    runs_both_ways: bool = eqx.field(static=True)

    def __init__(
        self,
        fn: LogDensity,
        options: Options,
        step_size: float,
        inverse_mass: Any,
        integrator: Integrator,
        runs_both_ways: bool,
    ) -> None:
        if options.batch_size is not None or options.mesh is not None:
            raise ValueError("A trajectory is sequential: omit batch_size and mesh.")
        checks.positive("step_size", step_size)
        self.logdensity_fn, self.options = trees.as_function("logdensity_fn", fn), options
        self.step_size = checks.scalar("step_size", step_size)
        self.integrator = trees.as_function("integrator", integrator)
        self.runs_both_ways, self.root = runs_both_ways, None
        if np.ndim(inverse_mass) > 1:
            self.root = roots.Dense("inverse_mass_matrix", inverse_mass)
        elif inverse_mass is not None:
            checks.positive("inverse_mass_matrix", inverse_mass)
            self.root = roots.Diagonal(jnp.sqrt(jnp.ravel(jnp.asarray(inverse_mass))))

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> HamiltonianState:
        position = self.conform(position)
        if self.root is not None:
            self.root.check_fits("inverse_mass_matrix", position)
        value, grad = jax.value_and_grad(self._logdensity)(position)
        return HamiltonianState(position, usable(value), grad, jnp.int32(-1))

    def _logdensity(self, position: Position) -> Scalar:
        return weighing.evaluate(self.logdensity_fn, position)

    def _root(self, position: Position) -> roots.Root:
        return self.root or roots.Diagonal(jnp.ones_like(trees.ravel(position)))

    def tempered_step(
        self, key: PRNGKeyArray, state: HamiltonianState, heat: Heat | None
    ) -> tuple[HamiltonianState, HamiltonianInfo]:
        key, options, q = checks.key(key), self.options, state.position
        p, root = options.num_proposals, self._root(q)
        k = noise.index_or_uniform(key, state.index, p + 1) if self.runs_both_ways else 0

        def logdensity(x: Position) -> Scalar:
            return self._logdensity(x) if heat is None else heat(self._logdensity(x), x)

        def kinetic_energy(momentum: Position, position: Position = None) -> Scalar:
            return 0.5 * jnp.sum(root.transpose(trees.ravel(momentum)) ** 2)

        white = noise.normal(key, 0, trees.size(q), trees.dtype(q))
        momentum = trees.cast(trees.unravel(jax.vjp(root.whiten, white)[1](white)[0], q), q)
        start = PhasePoint(q, momentum, *_heated(state, heat))
        points = trajectory(
            self.integrator(logdensity, kinetic_energy), start, self.step_size, k, p
        )
        raw = points.logdensity - trees.cast(jax.vmap(kinetic_energy)(points.momentum), start[2])
        log_weights = usable(raw)

        def states(slot: Array) -> HamiltonianState:
            x, _, value, grad = trees.take(points, slot)
            if heat is not None:  # the trajectory has only tempered values
                value, grad = jax.value_and_grad(self._logdensity)(x)
            return HamiltonianState(x, usable(value), grad, (k + slot) % (p + 1))

        average = None
        if options.observable is not None:
            rule: Any = options.selection
            offers = None if self.runs_both_ways else rule.offers(p)[1:]
            values = jax.vmap(options.observe)(points.position)
            average = Average.empty(trees.take(values, 0), raw.dtype).add(
                weighing.log_shares(log_weights[1:], log_weights[0], offers),
                trees.take(values, slice(1, None)),
            )
        num_nonfinite = jnp.sum(~(raw[1:] < jnp.inf), dtype=jnp.int32)
        weighed = weighing.Weighed(states, log_weights, num_nonfinite, average)
        moved, info, _ = cloud.select(key, options, weighed, k, offered=not self.runs_both_ways)
        rate = jnp.exp(weighing.log_shares(log_weights[1:], log_weights[0], jnp.ones(p))).mean()
        is_divergent = ~jnp.all(log_weights[0] - log_weights[1:] < _DIVERGENCE)
        fields = vars(info) | {"tuning_rate": rate}
        return moved, HamiltonianInfo(**fields, is_divergent=is_divergent)

    def observe(self, position: Position) -> Any:
        return self.options.observe(position)

    def statistics(self, info: HamiltonianInfo) -> dict[str, Array]:
        return super().statistics(info) | {"diverging": info.is_divergent}

    def work(self, info: HamiltonianInfo) -> Work:
        return Work(self.options.num_proposals, self.options.num_proposals)

    def tempering_work(self) -> Work:
        return Work(self.options.num_jumps, 1)

    def parameters(self, state: HamiltonianState) -> dict[str, Array]:
        if not isinstance(self.root, roots.Diagonal):
            return {"step_size": self.step_size}
        return {"step_size": self.step_size, "inverse_mass_matrix": self.root.std**2}

    def dials(self, state: HamiltonianState) -> dict[str, Dial | Spread]:
        size, root = {"size": Dial(jnp.log(self.step_size))}, self._root(state.position)
        return size | ({"shape": Spread(root.std)} if isinstance(root, roots.Diagonal) else {})

    def signals(self, state: HamiltonianState, info: HamiltonianInfo) -> dict[str, Signal]:
        size = {"size": Signal(info.tuning_rate - _TARGET_RATE)}
        is_dense = isinstance(self.root, roots.Dense)
        return size if is_dense else size | {"shape": Signal(trees.ravel(state.position))}

    def surveyed(self, dials: Any, state: HamiltonianState, floor: Any, heat: Any = None) -> Any:
        if not isinstance(dials.get("shape"), Spread):
            return dials, Work()
        size, std = jnp.exp(dials["size"].value), dials["shape"].value
        usual = std.size**-0.25
        steps, work = resized(self.logdensity_fn, heat, state.position, size * std, usual, floor)
        return dials | {"shape": Spread((steps / size).astype(std.dtype))}, work

    def tuned(self, dials: dict[str, Dial | Spread]) -> "Hamiltonian":
        root = roots.Diagonal(dials["shape"].value) if "shape" in dials else self.root
        return trees.replace(self, step_size=jnp.exp(dials["size"].value), root=root)


def _heated(state: HamiltonianState, heat: Heat | None) -> tuple[Scalar, Position]:
    """The tempered density and its gradient, by the chain rule from the stored ones."""
    if heat is None:
        return state.logdensity, state.logdensity_grad
    value, (slope, grad) = jax.value_and_grad(lambda *args: heat(*args), argnums=(0, 1))(
        state.logdensity, state.position
    )
    return value, trees.add(grad, state.logdensity_grad, slope)
