"""What the rest of the package must know of models that run outside JAX."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

_raised: dict[int, "ModelError"] = {}
_serial_numbers = itertools.count()


class ModelError(RuntimeError):
    """A black box raised, died or timed out. The model's own exception is `__cause__`.

    Attributes:
        position: where it failed, as NumPy arrays.
        result: inside `sample`, the `Result` with the draws so far.
    """

    position: Any = None
    result: Any = None


def send(error: ModelError) -> ModelError:
    """Tag an error so that it can be recovered: only its text gets through compiled code."""
    number = next(_serial_numbers)
    _raised[number] = error
    _raised.pop(number - 16, None)
    error.args = (f"{error} [failure {number}]",)
    return error


def recover(error: BaseException) -> BaseException:
    """The `ModelError` behind one of JAX's runtime errors, or else that error."""
    tag = re.search(r"\[failure (\d+)\]", str(error))
    return _raised.pop(int(tag[1]), error) if tag else error


def calls_host(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether `fn` leaves compiled code to compute something, however deep inside."""
    return has_callback(jax.make_jaxpr(lambda *args: fn(*args))(*args).jaxpr)


def has_callback(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name in ("pure_callback", "io_callback")
        or any(map(has_callback, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
