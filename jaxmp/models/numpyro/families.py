"""Each of NumPyro's distributions as a map from white noise, given its parameters.

The parameters may be earlier sites, so the maps together non-centre the whole model.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from jaxmp.measures import periodic, sticks
from jaxmp.models.numpyro import scalars, stand_ins
from jaxmp.models.numpyro.transport import Shape, Transport, corrected, exact, white
from jaxmp.support import checks
from jaxmp.support.trees import Scalar

# Most of a vague Gamma(0.001, 0.001) lies below the smallest float, where no search finds its way.
_LEAST_SHAPE = 0.25  # of its stand-in, whose draws then span a dozen powers of ten


def transport(law: Any, shape: Shape) -> Transport:
    """The map for values of this shape.

    A map of our own serves only where the density and the support are both NumPyro's own code for
    a known family. Any other law is read through its `log_prob` and NumPyro's plain transform.
    """
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    if hasattr(law, "own_transport"):  # a law of ours, for another language's variable
        return law.own_transport(shape)
    density, support = (
        next(x for x in (law, *type(law).__mro__) if name in vars(x))
        for name in ("log_prob", "support")
    )
    is_plain = isinstance(support, type) and _is_numpyros(support, law.log_prob)
    make = _KNOWN.get(getattr(density, "__name__", "")) if is_plain else None
    return (make(law, shape) if make else None) or _any(law, shape)


def _is_numpyros(*code: Any) -> bool:
    return all(x.__module__.startswith("numpyro.") for x in code)


def _located(quantile: Callable[[Array], Array]) -> Callable[[Any, Shape], Transport]:
    return lambda law, shape: exact(quantile, shape).affine(getattr(law, "loc", 0), law.scale)


def _floats(x: Any) -> Array:
    return jnp.asarray(x, float)


def _gamma(law: Any, shape: Shape) -> Transport:
    a = _floats(law.concentration)
    firm = jnp.maximum(a, _LEAST_SHAPE)
    log_mean, peak = jnp.log(firm / law.rate), a * jnp.log(firm) - firm - jax.lax.lgamma(a)
    ends = [(-2 * scalars.log_max(a) - log_mean, -a)]
    in_logs = corrected(
        scalars.log_gamma(firm), lambda u: peak + a * u - firm * jnp.expm1(u), shape, ends
    )
    in_logs = in_logs.given((law.concentration > 0) & (law.rate > 0))
    return in_logs.then(lambda u: scalars.positive(log_mean + u), lambda x: jnp.log(x) - log_mean)


def _logit_beta(a: Any, b: Any, shape: Shape, low: float, high: float) -> Transport:
    a, b = _floats(a), _floats(b)
    log_prob = functools.partial(sticks.logit_beta_logdensity, a=a, b=b)
    near = corrected(scalars.logit_beta(a, b), log_prob, shape, [(low, -a), (high, b)])
    return near._replace(point=lambda z: jnp.clip(near.point(z), low, high)).given(
        (a > 0) & (b > 0)
    )


def _next_to_one() -> float:
    """The logit of a fraction that rounding still tells from 1, to a few percent."""
    return -math.log(8 * jnp.finfo(jnp.result_type(float)).eps)


def _beta(law: Any, shape: Shape) -> Transport:
    ends = -2 * scalars.log_max(1.0), _next_to_one()
    logits = _logit_beta(law.concentration1, law.concentration0, shape, *ends)
    return logits.then(jax.nn.sigmoid, jax.scipy.special.logit)


def _dirichlet(law: Any, shape: Shape) -> Transport:
    (a, b), end = sticks.dirichlet_betas(law.concentration), scalars.log_max(1.0)
    logits = _logit_beta(a, b, (*shape[:-1], shape[-1] - 1), -end, end)
    return logits.then(sticks.simplex, sticks.simplex_logits)


def _lkj(law: Any, shape: Shape) -> Transport:
    b = sticks.lkj_betas(law.dimension, _floats(law.concentration))
    logits = _logit_beta(b, b, (*shape[:-2], b.shape[-1]), -_next_to_one(), _next_to_one())
    return logits.then(lambda u: sticks.cholesky(u, law.dimension), sticks.cholesky_logits)


def _student(law: Any, shape: Shape) -> Transport:
    standard = corrected(scalars.student(_floats(law.df)), dist.StudentT(law.df).log_prob, shape)
    return standard.affine(law.loc, law.scale).given(law.df > 0)


def _uniform(law: Any, shape: Shape) -> Transport:
    return exact(lambda z: scalars.uniform(z, law.low, law.high), shape).given(law.low <= law.high)


def _weibull(law: Any, shape: Shape) -> Transport:
    k, unit = law.concentration, exact(scalars.exponential, shape)
    return unit.then(lambda x: x ** (1 / k), lambda x: x**k).affine(0, law.scale).given(k > 0)


def _solve(lower: Array, x: Array) -> Array:
    one = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
    return jnp.vectorize(one, signature="(n,n),(n,k)->(n,k)")(lower, x)


def _under_roots(shape: Shape, *roots: Array) -> Transport:
    diagonals = [jnp.diagonal(x, axis1=-2, axis2=-1) for x in roots]
    return functools.reduce(Transport.given, [x >= 0 for x in diagonals], white(shape))


def _multivariate_normal(law: Any, shape: Shape) -> Transport:
    loc, root = law.loc, jnp.tril(law.scale_tril)
    return _under_roots(shape, root).then(
        lambda z: loc + jnp.matvec(root, z), lambda x: _solve(root, (x - loc)[..., None])[..., 0]
    )


def _matrix_normal(law: Any, shape: Shape) -> Transport:
    rows, columns = jnp.tril(law.scale_tril_row), jnp.tril(law.scale_tril_column)
    return _under_roots(shape, rows, columns).then(
        lambda z: law.loc + rows @ z @ columns.mT,
        lambda x: _solve(columns, _solve(rows, x - law.loc).mT).mT,
    )


def _wishart(law: Any, shape: Shape, is_inverse: bool = False) -> Transport:
    """Bartlett's factor has chi variables on its diagonal, and normal ones below."""
    size, eye = shape[-1], jnp.eye(shape[-1])
    lost = np.arange(size)[:: -1 if is_inverse else 1]
    squares = _gamma(dist.Chi2(jnp.expand_dims(law.concentration, -1) - lost), shape[:-1])
    below = (..., *np.tril_indices(size, -1))

    def point(z: Array) -> Array:
        factor = (
            (jnp.sqrt(squares.point(z[..., :size]))[..., None] * eye).at[below].set(z[..., size:])
        )
        return law.scale_tril @ (_solve(factor, eye) if is_inverse else factor)

    def parts(x: Array) -> tuple[Array, Array]:
        factor = _solve(x, law.scale_tril) if is_inverse else _solve(law.scale_tril, x)
        return jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2, factor[below]

    def whiten(x: Array) -> Array:
        return jnp.concatenate([squares.whiten(parts(x)[0]), parts(x)[1]], -1)

    free = (*shape[:-2], size * (size + 1) // 2)
    bartlett = _under_roots(free, law.scale_tril).given(squares.is_valid)
    return bartlett._replace(
        point=point, whiten=whiten, excess=lambda x: squares.excess(parts(x)[0])
    )


def _random_walk(law: Any, shape: Shape) -> Transport:
    steps = white(shape).affine(0, jnp.expand_dims(law.scale, -1))
    return steps.then(lambda x: jnp.cumsum(x, -1), lambda x: jnp.diff(x, prepend=0))


def _transformed(law: Any, shape: Shape) -> Transport | None:
    """Each step must be one-to-one on all that reaches it, as it is in NumPyro's named laws."""
    reaches = law.base_dist.support
    for step in (x for each in law.transforms for x in getattr(each, "parts", [each])):
        domain = stand_ins.elementwise(step.domain)
        is_onto = domain is constraints.real or domain is stand_ins.elementwise(reaches)
        is_named = type(law) is not dist.TransformedDistribution and _is_numpyros(type(law))
        if not is_named and not (is_onto and _is_numpyros(type(step))):
            return None
        reaches = step.codomain
    whole = dist.transforms.ComposeTransform(law.transforms)
    return transport(law.base_dist, tuple(whole.inverse_shape(shape))).then(whole, whole.inv)


def _folded(law: Any, shape: Shape) -> Transport | None:
    """Half of a symmetric law is its map at a half-normal variable."""
    base = law.base_dist
    is_symmetric = type(base) in (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace)
    if not is_symmetric or checks.is_traced(base.loc) or np.any(np.asarray(base.loc)):
        return None
    whole, half = transport(base, shape), exact(scalars.half_normal, shape)
    return half.then(whole.point, whole.whiten)._replace(excess=whole.excess).given(whole.is_valid)


def _any(law: Any, shape: Shape) -> Transport:
    """A rough law on the same support, for the likelihood to correct."""
    support = stand_ins.elementwise(law.support)
    if support is constraints.circular or support is constraints.sphere:
        return _direction(law, shape, is_angle=support is constraints.circular)
    to_support = stand_ins.onto(law.support)
    return through(to_support, stand_ins.unconstrained(law, law.support), law, shape)


def through(to_support: Any, near: scalars.StandIn, law: Any, shape: Shape) -> Transport:
    """With `near` for the law of the unconstrained value."""

    def log_density(x: Array) -> Scalar:
        u = to_support.inv(x)
        value = jnp.sum(near.logdensity(u)) - jnp.sum(to_support.log_abs_det_jacobian(u, x))
        return jnp.where(jnp.isfinite(u).all(), value, -jnp.inf)  # or rounded onto the boundary

    def excess(x: Array) -> Scalar:
        own = log_density(x)
        return jnp.where(own == -jnp.inf, own, jnp.sum(law.log_prob(x)) - own)

    free = Transport(
        tuple(to_support.inverse_shape(shape)), near.point, lambda u: near.whiten(u)[0]
    )
    return free.then(to_support, to_support.inv)._replace(excess=excess, log_density=log_density)


def _direction(law: Any, shape: Shape, is_angle: bool) -> Transport:
    """The direction of white noise is uniform on the circle or the sphere, and has no seam."""
    *batch, size = (*shape, 2) if is_angle else shape
    log_area = math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)

    def on_sphere(z: Array) -> Array:
        z = periodic.off_centre(z)
        return z / jnp.linalg.norm(z, axis=-1, keepdims=True)

    def excess(x: Array) -> Scalar:
        return jnp.sum(law.log_prob(x)) + math.prod(batch) * log_area

    point, whiten = (periodic.angle, periodic.direction) if is_angle else (on_sphere, lambda x: x)
    return Transport((*batch, size), point, whiten, excess, is_radial=True)


# By name, since older versions of NumPyro lack some.
_KNOWN: dict[str, Callable[[Any, Shape], Transport | None]] = {
    "Normal": lambda law, shape: white(shape).affine(law.loc, law.scale),
    "HalfNormal": _located(scalars.half_normal),
    "Cauchy": _located(scalars.cauchy),
    "HalfCauchy": _located(scalars.half_cauchy),
    "Laplace": _located(scalars.laplace),
    "Logistic": _located(scalars.logistic),
    "Gumbel": _located(scalars.gumbel),
    "Exponential": lambda law, shape: exact(scalars.exponential, shape).affine(0, 1 / law.rate),
    "Uniform": _uniform,
    "Weibull": _weibull,
    "Gamma": _gamma,
    "Beta": _beta,
    "StudentT": _student,
    "Dirichlet": _dirichlet,
    "LKJCholesky": _lkj,
    "MultivariateNormal": _multivariate_normal,
    "LowRankMultivariateNormal": _multivariate_normal,
    "MatrixNormal": _matrix_normal,
    "WishartCholesky": _wishart,
    "InverseWishartCholesky": functools.partial(_wishart, is_inverse=True),
    "GaussianRandomWalk": _random_walk,
    "TransformedDistribution": _transformed,
    "FoldedDistribution": _folded,
    "Delta": lambda law, shape: Transport(
        (0,),
        lambda z: jnp.broadcast_to(law.v, shape),
        lambda x: jnp.zeros(0),
        lambda x: jnp.sum(law.log_prob(x)),
    ),
}
