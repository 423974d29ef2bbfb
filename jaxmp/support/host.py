"""What the rest of the package must know of models that run outside JAX."""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

_raised: dict[int, "ModelError"] = {}
_serial_numbers = itertools.count()
rejections: collections.deque[str] = collections.deque(maxlen=1)  # why a black box last failed


class ModelError(RuntimeError):
    """A black box raised, died or timed out. The model's own exception is `__cause__`.

    Attributes:
        position: where it failed, as NumPy arrays.
        result: inside `sample`, the `Result` with the draws so far.
    """

    position: Any = None
    result: Any = None


def last_rejection() -> str:
    """A sentence for messages about weights that are not finite."""
    return "".join(f" The black box last failed with {reason}" for reason in rejections)


def send(error: ModelError) -> ModelError:
    """Tag an error so that it can be recovered: only its text gets through compiled code."""
    number = next(_serial_numbers)
    _raised[number] = error
    _raised.pop(number - 16, None)
    error.args = (f"{error} [failure {number}]",)
    return error


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise the `ModelError` behind one of JAX's runtime errors in its place."""
    try:
        yield
    except Exception as error:
        tag = re.search(r"\[failure (\d+)\]", str(error))
        original = _raised.pop(int(tag[1]), None) if tag else None
        if original is None:
            raise
        original.args = (original.args[0].removesuffix(f" {tag[0]}"),)  # type: ignore[index]
        raise original from original.__cause__


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of a traced function's operations, however deeply nested."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def has_callback(jaxpr: Jaxpr) -> bool:
    return any(e.primitive.name in ("pure_callback", "io_callback") for e in equations(jaxpr))


def calls_host(fn: Callable[..., Any], *args: Any) -> bool:
    return has_callback(jax.make_jaxpr(lambda *args: fn(*args))(*args).jaxpr)
