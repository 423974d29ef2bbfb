"""For a distribution with no map of its own: a rough law of its unconstrained value.

It decides only where chains start and how well they are scaled at first, never the posterior.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxmp.models import flat
from jaxmp.models.numpyro import scalars
from jaxmp.support import checks

_LOG_SPREAD = 3.0  # of a log or a logit of which nothing is known: a factor of 20 each way
_STUDENT_DF = 4.0  # tails that are heavier than most laws', with a variance


def elementwise(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds(support: Any) -> tuple[Any, Any]:
    """Of each coordinate."""
    support = elementwise(support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def has_bounds(support: Any) -> bool:
    return any(hasattr(elementwise(support), x) for x in ("lower_bound", "upper_bound"))


def onto(support: Any) -> Any:
    """NumPyro's bijection from free numbers, unless a bound may be infinite, where that is NaN."""
    ends = [getattr(elementwise(support), x, 0) for x in ("lower_bound", "upper_bound")]
    if not checks.is_traced(ends) and all(np.isfinite(x).all() for x in ends):
        return dist.biject_to(support)
    return _Between(*bounds(support))


class _Between(dist.transforms.Transform):
    """A logistic function between two finite bounds, and an exponential away from one."""

    def __init__(self, low: Any, high: Any) -> None:
        self.has_low, self.has_high = jnp.isfinite(low), jnp.isfinite(high)
        self.low, self.high = jnp.where(self.has_low, low, 0), jnp.where(self.has_high, high, 0)
        self.width = jnp.where(self.has_low & self.has_high, self.high - self.low, 1)

    def _by_ends(self, both: Any, low: Any, high: Any, neither: Any) -> Any:
        has_low, has_high = self.has_low, self.has_high
        return jnp.where(
            has_low, jnp.where(has_high, both, low), jnp.where(has_high, high, neither)
        )

    def __call__(self, u: Any) -> Any:
        gap = jnp.exp(self._by_ends(0, u, u, 0))
        inside = self.low + self.width * jax.nn.sigmoid(u)
        return self._by_ends(inside, self.low + gap, self.high - gap, u)

    def _inverse(self, x: Any) -> Any:
        above = jnp.log(jnp.where(self.has_low, x - self.low, 1))
        below = jnp.log(jnp.where(self.has_high, self.high - x, 1))
        return self._by_ends(above - below, above, below, x)

    def log_abs_det_jacobian(self, u: Any, x: Any, intermediates: Any = None) -> Any:
        inside = jnp.log(self.width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        return self._by_ends(inside, u, u, 0)

    def tree_flatten(self) -> Any:
        return tuple(vars(self).values()), (tuple(vars(self)), {})


def unconstrained(law: Any, support: Any) -> scalars.StandIn:
    return with_moments(moments(law), support)


def with_moments(moments: Any, support: Any) -> scalars.StandIn:
    support = elementwise(support)
    is_real = support is constraints.real
    if moments is None:
        return _wide(flat.SPREAD if is_real else _LOG_SPREAD)
    mean, sd = moments
    if is_real:
        t = scalars.student(jnp.asarray(_STUDENT_DF))

        def whiten(u: Any) -> tuple[Any, Any]:
            z, log_slope = t.whiten((u - mean) / sd)
            return z, log_slope - jnp.log(sd)

        return scalars.StandIn(lambda z: mean + sd * t.point(z), whiten)
    # The delta method, where the mean lies inside the support.
    mode = onto(support).inv(mean)
    slope = sum(1 / jnp.abs(mean - x) for x in bounds(support))
    spread = jnp.where(slope == 0, sd, jnp.minimum(sd * slope, _LOG_SPREAD))
    spread = jnp.where(jnp.isfinite(mode), spread, _LOG_SPREAD)
    mode = jnp.where(jnp.isfinite(mode), mode, 0)
    rate = 1 / (spread * jnp.minimum(spread, 1))  # as for the log of a gamma variable
    return scalars.hyperbolic(mode, spread, rate, rate)


def _wide(spread: float) -> scalars.StandIn:
    def whiten(u: Any) -> tuple[Any, Any]:
        return flat.whiten(u, spread), flat.log_slope(u, spread)

    return scalars.StandIn(lambda z: flat.point(z, spread), whiten)


def moments(law: Any) -> tuple[Any, Any] | None:
    """About the mean and deviation of each coordinate, if the distribution tells them."""
    if elementwise(law.support) is not constraints.real and not has_bounds(law.support):
        return None
    parent = getattr(law, "base_dist", law)
    if hasattr(law, "transforms") and not isinstance(law, dist.FoldedDistribution):
        if not law.event_shape and (base := moments(parent)) is not None:  # the delta method
            whole = dist.transforms.ComposeTransform(law.transforms)
            mean, sd = (jnp.broadcast_to(jnp.asarray(x, float), law.shape()) for x in base)
            mean, step = jax.jvp(lambda x: whole(x), (mean,), (sd,))
            return mean, jnp.abs(step)
    elif hasattr(parent, "loc") and hasattr(parent, "scale") and not law.event_shape:
        return _truncated(parent.loc, parent.scale, law.support)
    try:
        mean, variance = (jnp.asarray(x, float) for x in (law.mean, law.variance))
    except NotImplementedError:
        return None
    is_known = jnp.isfinite(mean + variance) & (variance > 0)
    return jnp.where(jnp.isfinite(mean), mean, 0), jnp.sqrt(jnp.where(is_known, variance, 1))


def _truncated(loc: Any, scale: Any, support: Any) -> tuple[Any, Any]:
    """A normal law that is cut off α deviations past its mean spreads over 1 / (1 + α) of one."""
    low, high = bounds(support)
    depth = jnp.abs(jnp.clip(loc, low, high) - loc) / scale
    sd = jnp.minimum(scale / (1 + depth), (high - low) / 2)
    return jnp.clip(loc, low + sd, high - sd), sd
