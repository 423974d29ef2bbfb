"""A model's densities say what they are, so that no sampler has to guess.

A function of the user's own says nothing, and is taken as it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxmp.support import conversion, nodes, trees


class Density(nodes.BoundMethod):
    """A method of a model: its log likelihood or, if it `has_prior`, its log posterior."""

    @property
    def model(self) -> Any:
        return self.__self__

    @property
    def has_prior(self) -> bool:
        return self.__func__.__name__ == "logdensity"

    def check_precision(self) -> None:
        """When a kernel is given it: `infer` would not compute in the model's own precision."""
        getattr(self.model, "check_precision", lambda: None)()


Density.__name__ = nodes.BoundMethod.__name__  # by which checkpoints know it


class density:
    """Decorates a model's `loglikelihood` and its `logdensity`."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method
        functools.update_wrapper(self, method)  # type: ignore[arg-type]

    def __get__(self, model: Any, kind: Any = None) -> Any:
        return self._method if model is None else Density(self._method, conversion.widened(model))


def declared(fn: Any) -> Density | None:
    """`fn`, if it is a model's own density."""
    while isinstance(fn, trees.Holder):
        fn = fn.value
    return fn if isinstance(fn, Density) else None


def _declared_or_compiled(fn: Any) -> Density | None:
    while isinstance(fn, trees.Holder | jax.stages.Wrapped):
        fn = fn.value if isinstance(fn, trees.Holder) else getattr(fn, "__wrapped__", None)
    return declared(fn)


def check_likelihood(name: str, fn: Any) -> None:
    """For a caller that adds the prior itself."""
    if (known := _declared_or_compiled(fn)) is not None and known.has_prior:
        raise ValueError(
            f"{name} is a model's logdensity, so the prior would count twice: give its "
            "loglikelihood."
        )


def log_normaliser(fn: Any) -> Any:
    """What a model's likelihood leaves out. Add it to a log evidence, for the data's density."""
    return getattr(getattr(_declared_or_compiled(fn), "model", None), "log_normaliser", 0.0)
