"""The Laplace approximation of a posterior, with no d × d matrix."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.measures import noise, roots
from jaxmp.measures.gaussian import Gaussian, check_gaussian
from jaxmp.moves.weighing import evaluate
from jaxmp.support import checks, freshness, trees
from jaxmp.support.trees import LogDensity, Position, Scalar

_OVERSAMPLING = 10
_NEAR_ENOUGH = 0.5  # the most that a Newton step from the mode may gain in log density


def laplace(
    loglikelihood_fn: LogDensity,
    prior: Gaussian,
    *,
    rank: int = 50,
    position: Position = None,
    max_steps: int = 1000,
) -> "Laplace":
    """A Gaussian at the posterior mode, for `mpcn(..., reference=...)`.

    L-BFGS finds the mode in the coordinates z that make the prior white. There the precision
    is I + H, and H, the likelihood's curvature, is cut to its largest positive eigenvalues by
    a randomised method (Halko et al. 2011) on 3 (`rank` + 10) Hessian-vector products.

    Args:
        rank: the most directions to keep. Use at least the number that the data inform.
        position: where the search starts; by default the prior's mean.
        max_steps: the most steps of L-BFGS.

    Returns:
        A `Gaussian` that also has the kept `eigenvalues` and the fit's `num_evaluations`, in
        gradients and Hessian-vector products.

    Raises:
        RuntimeError: if the search fails, or ends at a saddle or a minimum.

    Example:
        >>> prior = jaxmp.Gaussian(jnp.zeros(100), 1.0)
        >>> fit = jaxmp.laplace(lambda q: -0.5 * (q[0] - 2) ** 2, prior)
        >>> round(float(fit.mean[0]), 2)
        1.0
    """
    fn, prior = (
        trees.as_function("loglikelihood_fn", loglikelihood_fn),
        check_gaussian("prior", prior),
    )
    rank, max_steps = checks.count("rank", rank), checks.count("max_steps", max_steps)
    start = jnp.zeros(prior.root.size, trees.dtype(prior.mean))
    if position is not None:
        start = prior.whiten(prior.conform("position", position, "prior")).astype(start.dtype)
    fn = freshness.stamped(fn, evaluate, prior.mean)
    mode, num_gradients = _search(fn, prior, start, max_steps)
    width = min(rank + _OVERSAMPLING, prior.root.size)
    fit, gain, lowest = _expand(fn, prior, mode, min(rank, width), width)
    if not jnp.isfinite(gain + lowest):
        raise RuntimeError(
            "The search for the mode met a log likelihood or a derivative that is not finite: "
            "give another position."
        )
    if gain > _NEAR_ENOUGH:
        raise RuntimeError(
            f"The search for the mode stopped about {gain:.2g} in log density short of it: raise "
            "max_steps or rank, give a nearer position, or use float64."
        )
    if lowest <= -1:
        raise RuntimeError(
            "The search for the mode ended at a saddle or a minimum, where the posterior's "
            f"curvature is {1 + lowest:.2g}: give another position."
        )
    return trees.replace(fit, num_evaluations=num_gradients + 3 * width + 1)


@jax.jit
def _search(fn: LogDensity, prior: Gaussian, start: Array, max_steps: int) -> tuple[Array, Array]:
    """The mode in white coordinates, and the gradients that it took."""
    import optax

    def cost(z: Array) -> Scalar:
        return 0.5 * z @ z - evaluate(fn, prior.point(z)).astype(z.dtype)

    solver = optax.lbfgs(memory_size=30)

    def step(carry: Any) -> Any:
        z, state, count, stalls = carry
        value, grad = optax.value_and_grad_from_state(cost)(z, state=state)
        change, state = solver.update(grad, state, z, value=value, grad=grad, value_fn=cost)
        count += optax.tree.get(state, "info").num_linesearch_steps.astype(count.dtype)
        gains = optax.tree.get(state, "value") < value
        return z + change, state, count, jnp.where(gains, 0, stalls + 1)

    def goes_on(carry: Any) -> Array:
        _, state, _, stalls = carry
        steps, slope = (
            optax.tree.get(state, "count"),
            jnp.linalg.norm(optax.tree.get(state, "grad")),
        )
        return (steps == 0) | ((steps < max_steps) & (slope > 1e-3) & (stalls < 3))

    first = (start, solver.init(start), jnp.int32(1), jnp.int32(0))
    mode, _, count, _ = jax.lax.while_loop(goes_on, step, first)
    return mode, count


@jax.jit(static_argnames=("rank", "width"))
def _expand(
    fn: LogDensity, prior: Gaussian, z: Array, rank: int, width: int
) -> tuple["Laplace", Scalar, Scalar]:
    """The fit around z, what its Newton step gains, and the lowest eigenvalue of H."""
    root, mode = prior.root, trees.ravel(prior.point(z))
    flat_fn = lambda x: evaluate(fn, trees.cast(trees.unravel(x, prior.mean), prior.mean))  # noqa: E731
    (value, slope), linear = jax.linearize(jax.value_and_grad(flat_fn), mode)
    bend = jax.vmap(lambda v: -linear(root.color(v))[1])  # rows of Hessian · L
    pull = jax.vmap(root.transpose)

    with jax.default_matmul_precision("highest"):
        basis = jax.vmap(lambda j: noise.normal(jax.random.key(0), j, z.size, z.dtype))(
            jnp.arange(width)
        )
        for _ in range(2):
            basis = jnp.linalg.qr(pull(bend(basis)).T)[0].T
        bent = bend(basis)
        values, vectors = jnp.linalg.eigh(pull(bent) @ basis.T)
        # Eigenvalues at the level of rounding carry no direction, and small ones change nothing.
        floor = jnp.maximum(1e-3, 10 * jnp.finfo(z.dtype).eps * values[-1])
        scales = jnp.where(values > floor, jax.lax.rsqrt(jnp.maximum(values, floor)), 0)
        factor = ((vectors * scales).T @ bent)[-rank:]  # Nyström: Hessian ≈ factorᵀ factor
        _, singular, directions = jnp.linalg.svd(pull(factor), full_matrices=False)
        update = LowRankUpdate(root, directions, singular**2)
        residual = root.transpose(slope) - z
        newton = update.shrink(residual, 1.0)
    tilt = Tilt(mode, slope, factor)
    fit = Laplace(prior.point(z + newton), update, prior, tilt)
    lowest = jnp.where(values[0] < -floor, values[0], 0)
    return fit, 0.5 * residual @ newton + 0 * value, lowest


class LowRankUpdate(roots.Root):
    """L (I + Vᵀ Λ V)^−½, for orthonormal rows V."""

    base: roots.Root
    directions: Float[Array, "r n"]
    eigenvalues: Float[Array, " r"]

    @property
    def size(self) -> int:
        return self.base.size

    def shrink(self, z: Array, power: float) -> Array:
        """(I + Vᵀ Λ V)^−power z."""
        v, factors = self.directions.astype(z.dtype), (1 + self.eigenvalues) ** -power
        along = jnp.matmul(v, z, precision="highest") * (factors - 1).astype(z.dtype)
        return z + jnp.matmul(along, v, precision="highest")

    def color(self, white: Array) -> Array:
        return self.base.color(self.shrink(white, 0.5))

    def whiten(self, x: Array) -> Array:
        return self.shrink(self.base.whiten(x), -0.5)

    def log_det(self) -> Scalar:
        return self.base.log_det() - 0.5 * jnp.sum(jnp.log1p(self.eigenvalues))


class Tilt(eqx.Module):
    """Minus the quadratic that stands in for the log likelihood: log prior / fit."""

    mode: Float[Array, " d"]
    slope: Float[Array, " d"]
    factor: Float[Array, "r d"]

    def __call__(self, q: Position) -> Scalar:
        x = trees.ravel(q) - self.mode
        curved = jnp.matmul(self.factor, x, precision="highest")
        return 0.5 * jnp.sum(curved**2) - jnp.sum(self.slope * x)


class Laplace(Gaussian):
    """The prior times exp(−tilt). So the weights' correction needs no inverse of the prior."""

    prior: Gaussian
    tilt: Tilt
    num_evaluations: Array

    def __init__(self, mean: Position, root: LowRankUpdate, prior: Gaussian, tilt: Tilt) -> None:
        self.mean, self.root, self.prior, self.tilt = mean, root, prior, tilt
        self.num_evaluations = jnp.int32(0)

    @property
    def eigenvalues(self) -> Array:
        return self.root.eigenvalues  # type: ignore[attr-defined]

    def log_ratio_of(self, other: Gaussian) -> LogDensity:
        is_own = not checks.is_traced((other, self.prior)) and eqx.tree_equal(other, self.prior)
        return self.tilt if is_own else super().log_ratio_of(other)
