"""PyTensor's JAX backend, with its checks kept and with the operations that PyMC's laws need."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.link.utils import fgraph_to_python
from pytensor.raise_op import Assert, CheckAndRaise

# This import sets JAX's precision for the whole process, which is not ours to change.
_was_wide = jax.enable_x64.get_global()
from pytensor.link.jax.dispatch import jax_funcify, jax_typify  # noqa: E402

jax.config.update("jax_enable_x64", _was_wide)


def in_jax(graph: Any) -> Callable[..., Any]:
    """PyTensor keeps one table of its operations' JAX forms, which holds ours for this call."""
    before = {kind: jax_funcify.dispatch(kind) for kind in _FORMS}
    try:
        for kind, form in _FORMS.items():
            jax_funcify.register(kind, form)
        with jax.core.eval_context():
            return fgraph_to_python(graph, _funcify, type_conversion_fn=_typify)
    finally:
        for kind, form in before.items():
            jax_funcify.register(kind, form)


def widened(x: np.ndarray) -> np.ndarray:
    """A copy. PyTensor keeps a constant in float32 if that holds it."""
    return x.astype(float if x.dtype.kind == "f" else x.dtype)


def _typify(value: Any, **context: Any) -> Any:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return jax.device_put(widened(value)) if is_array else jax_typify(value, **context)


def _funcify(op: Any, **context: Any) -> Callable[..., Any]:
    if type(op).__name__ == "PosDefMatrix":  # PyMC has this only beside its own JAX samplers
        return lambda x: ~jnp.isnan(jnp.linalg.cholesky(x)).any()
    try:
        return jax_funcify(op, **context)
    except NotImplementedError as error:
        raise NotImplementedError(f"The operation {op} has no JAX form.") from error


def _check(op: Any, node: Any, **context: Any) -> Callable[..., Any]:
    """The backend drops every check. Here one that fails gives −inf, or NaN."""
    failed = -jnp.inf if getattr(op, "can_be_replaced_by_ninf", False) else jnp.nan

    def check(value: Any, *conditions: Any) -> Any:
        if not node.outputs[0].dtype.startswith("float"):
            return value
        return jnp.where(jnp.stack([jnp.all(x) for x in conditions]).all(), value, failed)

    return check


def _elementwise(fn: Callable[[Array], Array], pole: float | None = None) -> Callable[..., Any]:
    """PyMC computes both sides of a switch. A pole on the unused one must not reach a gradient."""

    def form(x: Any) -> Array:
        x = jnp.asarray(x, float)
        return fn(x if pole is None else jnp.where(x == pole, jax.lax.stop_gradient(x), x))

    return lambda op, **context: form


def _erfcx(x: Array) -> Array:
    """Held short of overflow on the left, where PyMC's laws do not use it."""
    x = jnp.maximum(x, -math.sqrt(math.log(jnp.finfo(x.dtype).max) - 6))
    return 2 * jnp.exp(x**2 + special.log_ndtr(-(2**0.5) * x))


def _log1mexp(x: Array) -> Array:
    is_far = x < -math.log(2)
    far, near = jnp.where(is_far, x, -1), jnp.where(is_far, -1, x)
    return jnp.where(is_far, jnp.log1p(-jnp.exp(far)), jnp.log(-jnp.expm1(near)))


_FORMS = dict.fromkeys((CheckParameterValue, CheckAndRaise, Assert), _check) | {
    scalar.Log: _elementwise(jnp.log, 0),
    scalar.Log1p: _elementwise(jnp.log1p, -1),
    scalar.Log1mexp: _elementwise(_log1mexp, 0),
    scalar.Erfcx: _elementwise(_erfcx),
    scalar.Erfcinv: _elementwise(lambda x: -special.ndtri(x / 2) / 2**0.5),
}
