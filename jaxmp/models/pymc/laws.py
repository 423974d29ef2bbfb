"""Each variable of a PyMC model as a NumPyro law, given the values of the variables before it."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from warnings import catch_warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc
import pytensor.tensor as pt
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints
from pymc.distributions import moments
from pymc.exceptions import UndefinedMomentException

from jaxmp.models.black_boxes.black_box import black_box
from jaxmp.models.numpyro import families, stand_ins
from jaxmp.models.numpyro.transport import Shape, Transport, white
from jaxmp.models.pymc.graphs import Graph

Values = Mapping[str, Any]
_NUM_DRAWS = 32
_FREE = "/free"  # an unconstrained value, under a name that no variable can have


def _flat(support: Any) -> Callable[[], Any]:
    return lambda: dist.ImproperUniform(support, (), ())


# By the name of PyTensor's operation, in the order of its parameters.
_TWINS: dict[str, Callable[..., Any]] = {
    "NormalRV": dist.Normal,
    "HalfNormalRV": lambda loc, scale: dist.HalfNormal(scale),
    "LogNormalRV": dist.LogNormal,
    "ExponentialRV": lambda scale: dist.Exponential(1 / scale),
    "GammaRV": lambda shape, scale: dist.Gamma(shape, 1 / scale),
    "InvGammaRV": dist.InverseGamma,
    "BetaRV": dist.Beta,
    "UniformRV": dist.Uniform,
    "CauchyRV": dist.Cauchy,
    "HalfCauchyRV": dist.HalfCauchy,
    "LaplaceRV": dist.Laplace,
    "LogisticRV": dist.Logistic,
    "GumbelRV": dist.Gumbel,
    "StudentTRV": dist.StudentT,
    "HalfStudentTRV": lambda df, scale: dist.FoldedDistribution(dist.StudentT(df, 0.0, scale)),
    "WeibullBetaRV": lambda shape, scale: dist.Weibull(scale, shape),
    "DirichletRV": dist.Dirichlet,
    "MvNormalRV": lambda loc, root: dist.MultivariateNormal(loc, scale_tril=root),
    "VonMisesRV": dist.VonMises,
    "TruncatedNormalRV": lambda loc, scale, low, high: dist.TruncatedNormal(
        loc, scale, low=low, high=high
    ),
    "FlatRV": _flat(constraints.real),
    "HalfFlatRV": _flat(constraints.positive),
}


def family(variable: Any) -> str:
    """The name of its operation, if that is PyTensor's or PyMC's own."""
    kind = type(variable.owner.op)
    return kind.__name__ if kind.__module__.startswith(("pytensor.tensor.", "pymc.")) else ""


def parameters(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


class Twin:
    """A latent variable of a family that NumPyro has too, and so of the same map from noise."""

    def __init__(self, variable: Any, shape: Shape, graph: Callable[[list[Any]], Graph]) -> None:
        self.family, self.shape, given = family(variable), shape, parameters(variable)
        if self.family == "MvNormalRV":
            given[1] = pt.linalg.cholesky(given[1])
        if self.family == "ZeroSumNormalRV":
            given, self.num_axes = given[:1], variable.owner.op.ndim_supp
        self.parameters = graph([x.astype(variable.dtype) for x in given])
        self.parents, self.is_discrete = list(self.parameters.reads), False

    @staticmethod
    def exists(variable: Any) -> bool:
        return family(variable) in (*_TWINS, "ZeroSumNormalRV")

    def law(self, values: Values) -> Any:
        given = self.parameters(values)
        if self.family == "ZeroSumNormalRV":
            onto = dist.transforms.ZeroSumTransform(self.num_axes)
            free = dist.Normal(0.0, *given).expand(onto.inverse_shape(self.shape))
            return dist.TransformedDistribution(free.to_event(self.num_axes), onto)
        law = _TWINS[self.family](*given)
        return law.expand(self.shape[: len(self.shape) - law.event_dim])


class Variable:
    """Any variable, through PyMC's own density and draws.

    Attributes:
        transport: for a latent one, its map from noise, given its `Law`.
    """

    transport: Any = None

    def __init__(
        self, variable: Any, shape: Shape, term: Any, graph: Callable[[list[Any]], Graph]
    ) -> None:
        self.name, self.shape = variable.name, shape
        self.is_discrete = not variable.dtype.startswith("float")
        fresh = variable.owner.clone().outputs[variable.index]  # which stands for no value
        self.term, self.draw, self.mean = graph([term]), graph([fresh]), None
        with contextlib.suppress(NotImplementedError, UndefinedMomentException):
            self.mean = graph([moments.mean(fresh)])
        self.parents = sorted({*self.term.reads, *self.draw.reads} - {self.name})
        inputs = {k: np.empty(x[1], x[0].dtype) for k, x in self.term.reads.items()}
        own = jax.eval_shape(lambda x: self.term(x), inputs)[0].shape
        self.rank = len(own) if own == shape[: len(own)] else 0

    def law(self, values: Values) -> "Law":
        return Law(self, {name: values[name] for name in self.parents})


class Law(dist.Distribution):
    pytree_data_fields = ("parents",)
    pytree_aux_fields = ("variable",)

    def __init__(self, variable: Variable, parents: Values) -> None:
        self.variable, self.parents = variable, dict(parents)
        shape, rank = variable.shape, variable.rank
        super().__init__(shape[:rank], shape[rank:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.nonnegative_integer if self.variable.is_discrete else constraints.real

    @property
    def mean(self) -> Any:
        with contextlib.suppress(ValueError):
            return self.variable.mean(self.parents)[0] if self.variable.mean else jnp.nan
        return jnp.nan

    def log_prob(self, value: Array) -> Array:
        (terms,) = self.variable.term(self.parents | {self.variable.name: value})
        if self.variable.transport is not None:  # far out in its map, PyMC's sums lose all digits
            terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
        return terms if terms.shape == self.batch_shape else terms.sum()

    def sample(self, key: PRNGKeyArray, sample_shape: Shape = ()) -> Array:
        draw = self.variable.draw
        on_host = black_box(lambda x: draw.at_random(*x)).returning(np.zeros(self.shape()))
        parents = {name: self.parents[name] for name in draw.reads}
        value = on_host((jax.random.bits(key, (4,), jnp.uint32), parents))
        return value.astype(int if self.variable.is_discrete else float)

    def own_transport(self, shape: Shape) -> Transport:
        return self.variable.transport(self)


class Walk:
    """The map of a Gaussian random walk, from its steps."""

    def __init__(self, variable: Any, graph: Callable[[list[Any]], Graph]) -> None:
        parts = variable.owner.inputs[:2]
        along = [[pt.broadcast_to(p, x.shape) for p in parameters(x)] for x in parts]
        self.steps = graph(
            [pt.moveaxis(pt.concatenate(x), 0, -1) for x in zip(*along, strict=True)]
        )

    @staticmethod
    def exists(variable: Any) -> bool:
        is_walk = family(variable) == "RandomWalkRV"
        return is_walk and all(family(x) == "NormalRV" for x in variable.owner.inputs[:2])

    def __call__(self, law: Law) -> Transport:
        steps = white(law.shape()).affine(*self.steps(law.parents))
        return steps.then(lambda x: jnp.cumsum(x, -1), lambda x: jnp.diff(x, prepend=0))


class Unconstrained:
    """The map through PyMC's transform, from a Student law around the variable's initial value.

    A few draws from the prior tell how wide that must be, in whatever units.
    """

    def __init__(
        self, variable: Any, value: Any, transform: Any, start: Any, graph: Callable[..., Graph]
    ) -> None:
        self.name, inputs = variable.name, variable.owner.inputs
        forward = (lambda x: x) if transform is None else lambda x: transform.forward(x, *inputs)
        u = forward(value).type()
        backward = u if transform is None else transform.backward(u, *inputs)
        log_det = pt.zeros(()) if transform is None else transform.log_jac_det(u, *inputs)
        own = {_FREE: (u, np.shape(start))}
        self.pieces = [graph([x], own) for x in (backward, forward(value), log_det)]

        start, spread = np.where(np.isfinite(start), start, 0), np.full(np.shape(start), np.nan)
        # A flat prior has no draws, and those of an ordered variable are not in order.
        with contextlib.suppress(NotImplementedError, ValueError), catch_warnings(action="ignore"):
            draws = pymc.draw(forward(variable), _NUM_DRAWS, random_seed=0)
            spread = np.nanquantile(abs(draws - start), 0.7, axis=0)
        self.moments = np.stack([start, np.where((spread > 0) & (spread < np.inf), spread, 3)])

    def __call__(self, law: Law) -> Transport:
        near = stand_ins.with_moments(tuple(jnp.asarray(self.moments, float)), constraints.real)
        return families.through(_Bijection(self, law.parents), near, law, law.shape())


class _Bijection(NamedTuple):
    """PyMC's transform, under the names that NumPyro's have."""

    own: Unconstrained
    parents: dict[str, Any]

    def __call__(self, u: Array) -> Array:
        return self.own.pieces[0](self.parents | {_FREE: u})[0]

    def inv(self, x: Array) -> Array:
        return self.own.pieces[1](self.parents | {self.own.name: x})[0]

    def log_abs_det_jacobian(self, u: Array, x: Array) -> Array:
        return self.own.pieces[2](self.parents | {_FREE: u})[0]

    def inverse_shape(self, shape: Shape) -> Shape:
        return self.own.moments.shape[1:]
