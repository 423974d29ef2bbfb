"""Preconditioned Crank-Nicolson with one proposal or many."""

from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmp.measures.gaussian import Gaussian, check_gaussian
from jaxmp.moves.cloud import Cloud, CloudSampler, shared
from jaxmp.moves.options import Keywords, Observable, Options
from jaxmp.moves.protocol import Dial, Heat, Info, Signal, State
from jaxmp.moves.selection import Metropolis
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


def mpcn(
    loglikelihood_fn: LogDensity,
    prior: Gaussian,
    *,
    num_proposals: int,
    rho: float = 0.9,
    reference: Gaussian | None = None,
    **options: Unpack[Keywords],
) -> "CrankNicolson":
    """Multiproposal pCN: Algorithms 4.2 and 4.3 of Glatt-Holtz et al.

    With F(q) = m + ρ(q − m) + √(1 − ρ²) ξ and ξ ~ N(0, C), a step draws a centre F(q), then
    p proposals F(centre), and selects among them and q by the likelihood alone.

    Args:
        loglikelihood_fn: the log likelihood, without the prior.
        prior: N(m, C).
        rho: from 0, for independent draws, to 1, for no move.
        reference: a Gaussian for F to use in place of the prior, such as `laplace` gives.
            The weights gain the factor prior / reference, so the target is unchanged.
            Chains with no start then begin at draws from it.
        options: `selection`, `num_jumps`, `observable`, `batch_size`, `mesh`.

    Example:
        >>> problem = jaxmp.problems.skew_matrix()
        >>> sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=64)
        >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(jnp.zeros(6)))
    """
    return CrankNicolson(loglikelihood_fn, Options(num_proposals, **options), prior, rho, reference)


def pcn(
    loglikelihood_fn: LogDensity,
    prior: Gaussian,
    *,
    rho: float = 0.9,
    reference: Gaussian | None = None,
    observable: Observable | None = None,
) -> "CrankNicolson":
    """Plain pCN: propose F(q) and accept by the Metropolis rule. Arguments are as in `mpcn`."""
    options = Options(1, selection=Metropolis(), observable=observable)
    return CrankNicolson(loglikelihood_fn, options, prior, rho, reference, has_center=False)


class CrankNicolson(CloudSampler):
    prior: Gaussian
    rho: Scalar
    reference: Gaussian | None
    log_ratio: Any  # the function log prior / reference
    is_cold: Any  # set only within a tempered step
    has_center: bool = eqx.field(static=True)

    def __init__(
        self,
        fn: LogDensity,
        options: Options,
        prior: Gaussian,
        rho: Any,
        reference: Gaussian | None,
        has_center: bool = True,
    ) -> None:
        checks.require("rho", rho, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
        self.logdensity_fn = trees.as_function("loglikelihood_fn", fn)
        self.options, self.rho, self.has_center = options, checks.scalar("rho", rho), has_center
        self.prior, self.reference = check_gaussian("prior", prior), reference
        self.log_ratio, self.is_cold = None, None
        if reference is not None:
            prior.conform("reference", check_gaussian("reference", reference).mean)
            self.log_ratio = reference.log_ratio_of(prior)

    def cloud(self, key: PRNGKeyArray, state: State) -> Cloud:
        rho = self.rho.astype(trees.dtype(state.position))
        mean, spread = self._base(lambda base: base.mean), jnp.sqrt((1 - rho) * (1 + rho))

        def move(q: Position, j: Any) -> Position:
            pulled = trees.add(q, trees.add(q, mean, -1), rho - 1)
            return self._base(lambda base: base.around(key, j, pulled, spread))

        center = shared(move(state.position, 0)) if self.has_center else state.position
        return Cloud(
            lambda j: move(center, j), None if self.reference is None else self._correction
        )

    def _base(self, part: Callable[[Gaussian], Position]) -> Position:
        """A part of the Gaussian that proposals keep invariant."""
        if self.reference is None:
            return part(self.prior)
        if self.is_cold is None:
            return part(self.reference)
        return trees.where(self.is_cold, part(self.reference), part(self.prior))

    def _correction(self, j: Any, q: Position) -> Scalar:
        return jnp.where(self.is_cold is None or self.is_cold, self.log_ratio(q), 0)

    def tempered_step(self, key: PRNGKeyArray, state: State, heat: Heat | None) -> Any:
        """Hot levels propose from the prior: a reference for the posterior would pin them down."""
        level = self if heat is None else trees.replace(self, is_cold=heat.beta == 1)
        return CloudSampler.tempered_step(level, key, state, heat)

    def conform(self, position: Any) -> Position:
        return self.prior.conform("position", position, "prior")

    def has_prior(self) -> bool:
        return True

    def draw_start(self, key: PRNGKeyArray) -> Position:
        return (self.reference or self.prior).sample(key)

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        if not self.prior.root.has_cheap_inverse:
            return {"loglikelihood": logdensity}
        return {"loglikelihood": logdensity, "lp": logdensity + self.prior.logdensity(position)}

    def parameters(self, state: State) -> dict[str, Scalar]:
        return {"rho": self.rho}

    def dials(self, state: State) -> dict[str, Dial]:
        """The log of the step √(1 − ρ²) / ρ, kept where ρ is below 1 in floating point."""
        lower, upper = 0.5 * jnp.log(2 * jnp.finfo(trees.dtype(state.position)).eps), 4.0
        value = 0.5 * jnp.log1p(-(self.rho**2)) - jnp.log(self.rho)
        return {"rho": Dial(jnp.clip(value, lower, upper), lower, upper)}

    def signals(self, state: State, info: Info) -> dict[str, Signal]:
        """The reward is the mean squared jump: near ρ = 0 no one acceptance rate is best."""
        rate, target = info.tuning_rate, self.options.target_rate()
        reward = rate * (1 - self.rho) * (1 + self.rho if self.has_center else 1)
        return {"rho": Signal(rate - target, reward=reward, slack=rate - 0.3 * target)}

    def tuned(self, dials: dict[str, Dial]) -> "CrankNicolson":
        return trees.replace(self, rho=jnp.exp(-0.5 * jnp.log1p(jnp.exp(2 * dials["rho"].value))))
