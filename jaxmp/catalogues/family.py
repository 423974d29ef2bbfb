"""The data sets, and their models traced once as a function of a set."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmp.models import data as reading
from jaxmp.models import target
from jaxmp.models.numpyro.model import NumPyroModel
from jaxmp.models.programs import Program, Trace
from jaxmp.results import export
from jaxmp.support import checks, constants, conversion, densities, host, trees

_RAGGED = (
    "data has sets of different lengths. Pad the short ones with NaN, and give InverseProblem "
    'missing="drop", or mask them in a NumPyro model.'
)


def read(data: Any) -> tuple[PyTree, Any]:
    """NumPy arrays with the sets on their first axis, and the sets' labels as a pandas Index."""
    import pandas

    indexes, axes = [], list[Any]()

    def array(x: Any) -> np.ndarray:
        if hasattr(x, "data_vars"):
            return {name: array(x[name]) for name in x.data_vars}  # type: ignore[return-value]
        if hasattr(x, "dims") and x.dims:
            x = x.transpose(axes[0], ...) if axes and axes[0] in x.dims else x
            axes.append(x.dims[0])
            indexes.append(x.get_index(x.dims[0]))
        elif isinstance(x, pandas.DataFrame | pandas.Series):
            indexes.append(x.index)
        if np.asarray(x).dtype == object and any(map(np.ndim, np.asarray(x).ravel()[:1])):
            raise ValueError(_RAGGED)
        is_plain = np.asarray(x).dtype.kind in "iub" and not np.ma.is_masked(x)
        return np.asarray(x if is_plain else reading.filled("data", x))

    def is_rows(x: Any) -> bool:
        return isinstance(x, list) and not any(isinstance(y, Mapping) for y in x)

    def stacked(x: Any) -> Any:
        if is_rows(x) and len({np.shape(row) for row in x}) > 1:
            raise ValueError(_RAGGED)
        return array(np.ma.array(x) if is_rows(x) else x)

    arrays = jax.tree.map(stacked, data, is_leaf=is_rows)
    counts = {
        f"data{jax.tree_util.keystr(path)}": len(x) if x.ndim else 0
        for path, x in jax.tree.leaves_with_path(arrays)
    }
    if len(set(counts.values())) != 1 or 0 in counts.values() or len(set(axes)) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(
            f"Each array in data needs the same sets on its first axis: {found or 'it has none'}"
            ". Leave what all the sets share out of data, and let model_fn read it."
        )
    if not all(x.equals(indexes[0]) for x in indexes):
        raise ValueError("The parts of data label their sets differently: align them first.")
    return arrays, indexes[0] if indexes else pandas.RangeIndex(max(counts.values()), name="set")


class Family(trees.Node):
    """A model for each data set.

    Attributes:
        loglikelihood: of white noise and a set.
        show: of those and a key's data, the position and what `keep` makes of it, if it is a
            function; and the constant that the likelihood lacks.
        about: facts for the host: `is_proper`, `dims` and `periods`.
    """

    loglikelihood: Program
    show: Program
    has_gradient: bool = eqx.field(static=True)
    about: trees.Unseen = eqx.field(static=True)

    size = property(lambda self: self.loglikelihood.code.inputs[0].size)
    dtype = property(lambda self: self.loglikelihood.code.inputs[0].dtype)


@contextlib.contextmanager
def opened(model_fn: Callable[..., Any], data: PyTree, keep: Any, dtype: Any) -> Iterator[Family]:
    """The family, with JAX in its precision: by default float64, if the model can be traced so."""
    dtypes = target.precisions(dtype, jnp.result_type(float))
    for each in dtypes:
        with constants.precision(each == np.float64):
            try:
                family = _traced(model_fn, data, keep, each)
            except (TypeError, ValueError):
                if each == dtypes[-1]:
                    raise
                continue
            yield family
            return


def _traced(model_fn: Callable[..., Any], data: PyTree, keep: Any, dtype: np.dtype) -> Family:
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)
    like, about = conversion.converted(like, dtype), dict[str, Any]()

    def model_of(one: PyTree) -> Any:
        try:
            model = model_fn(one)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "model_fn is traced once for all the sets, so it must treat its data with "
                "jax.numpy, and no shape or branch may depend on them. Prepare them beforehand. "
                "For a black box, call infer on each set."
            ) from error
        if not (hasattr(model, "loglikelihood") and hasattr(model, "prior")):
            raise TypeError(
                "model_fn must return an InverseProblem, or what from_numpyro gives; got "
                f"{type(model).__name__}."
            )
        return conversion.converted(model, dtype)

    def survey(one: PyTree) -> None:
        prior = (model := model_of(one)).prior
        periods = None if checks.is_traced(prior.circles) else export.periods(prior)
        about.update(size=prior.white_size, is_proper=prior.is_proper, periods=periods)
        about.update(dims=getattr(model, "dims", None))

    def loglikelihood(x: Any) -> Any:
        model = model_of(x[1])
        return jnp.asarray(model.loglikelihood(model.prior.point(x[0])), dtype)

    def show(x: Any) -> Any:
        q = (model := model_of(x[1])).prior.point(x[0])
        kept = conversion.converted(keep, dtype)(q) if keep else None
        if isinstance(model, NumPyroModel):
            key = jax.random.wrap_key_data(x[2], impl="threefry2x32")
            q = q | model.prior.reading.draw_discrete(key, model.prior.latent("q", q))
        return (q, kept), jnp.asarray(densities.log_normaliser(model.loglikelihood), dtype)

    constants.traced(survey, like)
    white = jax.ShapeDtypeStruct((about.pop("size"),), dtype)
    fn, has_gradient = Trace(loglikelihood, (white, like)).whole(), False
    if host.has_host_model(fn.code.jaxpr):
        raise TypeError(
            "infer_each compiles its model, and so cannot take a black box. Call infer on each "
            "set, with runs= to reuse the simulator's runs."
        )
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        jax.eval_shape(jax.grad(lambda z, one: fn((z, one))), white, like)
        has_gradient = True
    with checks.written_in_jax("keep"):
        shown = Trace(show, (white, like, jax.ShapeDtypeStruct((2,), np.uint32))).whole(False)
    return Family(fn, shown, has_gradient, trees.Unseen(about))
