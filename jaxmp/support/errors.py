"""A model's failure, and how it gets out of compiled code."""

import collections
import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from typing import Any

_raised: dict[int, "ModelError"] = {}
_serial_numbers = itertools.count()
rejections: collections.deque[str] = collections.deque(maxlen=1)  # why a black box last failed


class ModelError(RuntimeError):
    """A model raised, died or stopped answering. A black box's own exception is `__cause__`.

    Attributes:
        position: where a black box failed, as NumPy arrays.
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
    """Raise a `ModelError` in place of the runtime error that JAX makes of a model's failure."""

    def is_news(record: logging.LogRecord) -> bool:
        kind = record.exc_info[0] if record.exc_info else None
        return getattr(kind, "__name__", None) not in ("ModelError", "_EquinoxRuntimeError")

    log = logging.getLogger("jax._src.callback")  # it prints the traceback of every such failure
    log.addFilter(is_news)
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        tag = re.search(r"\[failure (\d+)\]", str(error))
        if tag and (original := _raised.pop(int(tag[1]), None)):
            original.args = (original.args[0].removesuffix(f" {tag[0]}"),)
            raise original from original.__cause__
        if check := re.search(r"_EquinoxRuntimeError: (.*?)\n\n\n", str(error), re.DOTALL):
            raise _failed_check(check[1]) from None
        raise
    finally:
        log.removeFilter(is_news)


def _failed_check(message: str) -> ModelError:
    reason = " ".join(message.strip().split("\n\n")[0].split()).removesuffix(".")
    return ModelError(
        f"The model failed: {reason}. To reject such proposals, pass throw=False to the solver "
        "(or drop the error_if), and return -inf or NaN where it did not succeed."
    )
