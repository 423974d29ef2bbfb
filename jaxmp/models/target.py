"""A model as one call sees it: in the precision of the work, and traced once.

The traced programs take the model's arrays as arguments, and are equal if their operations are.
So other data of the same shapes compile nothing, and a later change to a closure changes nothing.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmp.measures.references import WhiteNoiseMap, check_prior, is_same
from jaxmp.models.programs import Program, Trace
from jaxmp.moves.weighing import evaluate
from jaxmp.samplers.whitened import InWhite
from jaxmp.support import checks, compiled, constants, conversion, densities, host, trees
from jaxmp.support.trees import LogDensity, Position

_BATCH_NUMBERS = 2**14


class Traced(trees.Holder):
    """A function as it was when it was traced. Checkpoints and pickles know it by its `value`."""

    program: Program
    source: trees.Unseen = eqx.field(static=True)

    @property
    def value(self) -> Any:
        return self.source.value

    def __call__(self, x: PyTree) -> PyTree:
        return self.program(x)


class TracedPrior(Traced, WhiteNoiseMap):
    """Compiled code sees only its map. The rest is for the host, and is the source's."""

    white_size = property(lambda self: self.program.code.inputs.size)
    dtype = property(lambda self: self.program.code.inputs.dtype)
    shapes = property(lambda self: self.program.code.shapes)
    is_invertible = property(lambda self: False)
    is_proper = property(lambda self: self.value.is_proper)
    circles = property(lambda self: self.value.circles)
    rays = property(lambda self: self.value.rays)

    def point(self, white: Any) -> Position:
        return self.program(white)

    def whiten(self, x: Position) -> Array:
        raise NotImplementedError("Only the source of a traced prior can be undone.")

    def is_fixed(self) -> Position:
        return self.value.is_fixed()

    def doubts(self, white: np.ndarray) -> list[str]:
        return self.value.doubts(white)


@dataclasses.dataclass(frozen=True)
class Target:
    """What the stages of a call work on.

    Attributes:
        model: what the likelihood belongs to, or None. It is converted, but not traced.
        fn, prior: traced, but for a black box, which must know which of its calls are wanted.
        given: the caller's own log likelihood and prior.
        was_wide: whether the caller has float64 enabled.
    """

    model: Any
    fn: LogDensity
    prior: TracedPrior
    given: tuple[Any, WhiteNoiseMap]
    was_wide: bool

    @property
    def source(self) -> tuple[LogDensity, WhiteNoiseMap]:
        """The log likelihood and the prior that were traced."""
        return self.fn.value if isinstance(self.fn, Traced) else self.fn, self.prior.value

    def of(self, model: Any) -> "Target":
        """The target of another form of the model, made in the precision of the work."""
        dtype = self.given[1].dtype
        with self._at_home():
            given = conversion.converted((model.loglikelihood, model.prior), dtype)
        return Target(model, *_traced(model.loglikelihood, model.prior), given, self.was_wide)

    def function(self, name: str, fn: Any) -> Any:
        """Another of the user's functions of a position, if there is one, in this precision."""
        if fn is None:
            return None
        fn = trees.as_function(name, conversion.converted(fn, self.prior.dtype))
        with checks.written_in_jax(name):
            constants.traced(fn, self.prior.shapes)
        return fn

    def log_priors(self, draws: Position) -> np.ndarray:
        """At draws shaped (chain, draw, ...), in batches of one size, which is compiled once."""
        prior, shapes = self.prior.value, self.prior.shapes
        density = Trace(lambda q, prior: prior.logdensity(q), shapes, prior).whole(False)
        rows = jax.tree.map(lambda x, y: x.reshape(-1, *y.shape), draws, shapes)
        leading, size = jax.tree.leaves(draws)[0].shape[:2], _BATCH_NUMBERS // trees.size(shapes)
        found = compiled.at_rows(density, max(size, 1), rows)
        return np.zeros(leading) if found is None else found.reshape(leading)

    def as_given(self, tree: PyTree) -> PyTree:
        """A sampler or a fit, with the caller's prior and in its precision, for the kernels."""
        fn, prior = self.given

        @functools.cache
        def own_fn() -> Any:
            if prior.dtype == self.prior.dtype and self.was_wide == (prior.dtype == np.float64):
                return self.fn
            with contextlib.suppress(TypeError, ValueError):
                return _frozen(fn, prior.shapes)
            return fn

        def is_prior(node: Any) -> bool:
            source = self.prior.value
            return isinstance(node, TracedPrior) or (
                type(node) is type(source) and is_same(node, source)
            )

        def one(node: Any) -> Any:
            if isinstance(node, InWhite) and isinstance(node.prior, TracedPrior):
                return InWhite("loglikelihood_fn", own_fn(), prior)
            if is_prior(node):
                return prior
            return conversion.converted(node, prior.dtype)

        with self._at_home(), warnings.catch_warnings(action="ignore"):  # it may never be used
            whole = InWhite | trees.Opaque
            return jax.tree.map(one, tree, is_leaf=lambda x: isinstance(x, whole) or is_prior(x))

    def _at_home(self) -> Any:
        """Nothing that is traced there may get the float64 copies of this call's arrays."""
        return constants.precision(self.was_wide)


def parts(name: str, model: Any, fn: Any, prior: Any) -> tuple[Any, Any, WhiteNoiseMap]:
    """The model, if there is one, the log likelihood and the prior, from a call's arguments."""
    if model is None and hasattr(fn, "loglikelihood") and hasattr(fn, "prior"):
        model, fn = fn, None
    if model is None and prior is None:
        raise TypeError(
            f"{name} needs a model, or a log likelihood and a prior. Wrap a NumPyro model in "
            "jaxmp.from_numpyro, and a bare log density in jaxmp.from_logdensity."
        )
    if model is not None:
        if fn is not None or not (prior is None or prior is model.prior):
            raise TypeError(f"A model has its own likelihood and prior: call {name}(key, model).")
        if not (hasattr(model, "loglikelihood") and hasattr(model, "prior")):
            raise TypeError(f"model needs a loglikelihood and a prior, got {type(model).__name__}.")
        fn, prior = model.loglikelihood, model.prior
    elif (known := densities.declared(fn)) is not None and known.model.prior is prior:
        model = known.model
    densities.check_likelihood("loglikelihood_fn", fn)
    trees.check_function("loglikelihood_fn", fn)
    return model, fn, check_prior("prior", prior)


def precisions(wanted: Any, own: Any) -> list[np.dtype]:
    """The precisions to try, in turn."""
    if wanted is None:
        return list(dict.fromkeys([np.dtype(np.float64), np.dtype(own)]))
    with contextlib.suppress(TypeError):
        if np.dtype(wanted) in (np.float32, np.float64):
            return [np.dtype(wanted)]
    raise ValueError(f'dtype must be "float64" or "float32", got {wanted!r}.')


@contextlib.contextmanager
def opened(model: Any, fn: Any, prior: WhiteNoiseMap, dtype: Any = None) -> Iterator[Target]:
    """The target, with JAX in its precision: by default float64, if the model can be traced so."""
    was_wide, dtypes = constants.is_wide(), precisions(dtype, prior.dtype)
    for each in dtypes:
        with constants.precision(each == np.float64):
            try:
                new = conversion.converted((model, fn, prior), each)
                traced = _traced(*new[1:])
            except (TypeError, ValueError):  # as when a loop's carry is of the other type
                if each == dtypes[-1]:
                    raise
                continue
            yield Target(new[0], *traced, (fn, prior), was_wide)
            return


def _traced(fn: Any, prior: WhiteNoiseMap) -> tuple[LogDensity, TracedPrior]:
    white = jax.ShapeDtypeStruct((prior.white_size,), prior.dtype)
    point = Trace(lambda z, prior: prior.point(z), white, prior).whole()
    return _frozen(fn, point.code.shapes), TracedPrior(point, trees.Unseen(prior))


def _frozen(fn: Any, shapes: PyTree) -> LogDensity:
    fn = trees.as_function("loglikelihood_fn", fn)
    program = Trace(lambda q, fn: evaluate(fn, q), shapes, fn).whole()
    return fn if host.has_host_model(program.code.jaxpr) else Traced(program, trees.Unseen(fn))


def has_float32(target: Target) -> bool:
    """Whether any step of the log likelihood is rounded to single precision."""
    if not isinstance(target.fn, Traced):
        return target.prior.dtype == np.float32
    programs = target.fn.program, target.prior.program
    values = (y.aval for x in programs for z in host.equations(x.code.jaxpr) for y in z.outvars)
    return any(getattr(x, "dtype", None) in (jnp.float32, jnp.complex64) for x in values)
