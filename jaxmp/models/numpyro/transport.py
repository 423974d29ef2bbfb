"""A map from white noise to a site's law, or to one near it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmp.models.numpyro import scalars
from jaxmp.support import checks
from jaxmp.support.trees import Scalar

Shape = tuple[int, ...]
_ROUNDING = 0.1  # of a log or a logit that is computed from a value at the end of the floats


class Transport(NamedTuple):
    """`point` carries white noise of this `shape` to a law r that is the site's, or is near it.

    Attributes:
        excess: log(the site's density / r) at a value, summed; 0 if the map is exact.
        is_radial: whether the length of the noise along its last axis is of no consequence.
        log_density: that of r, summed, where the map has it at hand.
        is_valid: whether the law's parameters are such that there is a law.
    """

    shape: Shape
    point: Callable[[Array], Array]
    whiten: Callable[[Array], Array]
    excess: Callable[[Array], Scalar | float] = lambda x: 0.0
    is_radial: bool = False
    log_density: Callable[[Array], Scalar] | None = None
    is_valid: Any = True

    def given(self, holds: Any) -> "Transport":
        """A map goes on giving numbers where the law has no density, as at a negative scale."""
        is_met = (jnp if checks.is_traced(holds) else np).all(holds)
        return self._replace(is_valid=is_met if self.is_valid is True else self.is_valid & is_met)

    def then(
        self, forward: Callable[[Array], Array], back: Callable[[Array], Array]
    ) -> "Transport":
        """Both laws under one bijection, whose Jacobian cancels from their ratio."""
        return self._replace(
            point=lambda z: forward(self.point(z)),
            whiten=lambda x: self.whiten(back(x)),
            excess=lambda x: self.excess(back(x)),
            log_density=None,
        )

    def affine(self, loc: Any, scale: Any) -> "Transport":
        """A scale that has underflowed to 0 is still a small scale."""
        return self.then(lambda x: loc + scale * x, lambda x: (x - loc) / scale).given(scale >= 0)


def white(shape: Shape) -> Transport:
    return Transport(shape, lambda z: z, lambda x: x)


def exact(quantile: Callable[[Array], Array], shape: Shape) -> Transport:
    return Transport(shape, quantile, functools.partial(scalars.inverse, quantile))


def corrected(
    near: scalars.StandIn, log_prob: Callable[[Array], Array], shape: Shape, ends: Any = ()
) -> Transport:
    """At each of the `ends`, floats give out, and one value stands for all of an exponential tail.

    Each is a place with that tail's rate, which is negative on the left. The ratio there is that
    of the two laws' masses beyond it, and not of their densities.
    """

    def excess(u: Array) -> Scalar:
        terms = log_prob(u) - near.logdensity(u)
        for end, rate in ends:
            is_beyond = jnp.sign(rate) * (u - end) > -_ROUNDING
            terms += jnp.where(is_beyond, near.log_hazard(u) - jnp.log(jnp.abs(rate)), 0)
        return jnp.sum(terms)

    return Transport(shape, near.point, lambda u: near.whiten(u)[0], excess)
