"""`jax.jit` for functions that take a user's model, which lets go of old models' programs.

JAX keeps every program for as long as the jitted function lives. Ours live as long as the process,
so a loop over new closures would keep megabytes of machine code for each.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxmp.support import accelerator

MOST_MODELS = 12  # whose programs one function keeps: the latest


class jit:
    """Each model gets a jitted function of its own. It is known by its structure and its stamp."""

    def __init__(self, fn: Callable[..., Any], **options: Any) -> None:
        @functools.lru_cache(MOST_MODELS)
        def for_model(model: Hashable) -> Any:
            return jax.jit(functools.wraps(fn)(lambda *args: fn(*args)), **options)

        self._for_model = for_model

    def _for(self, args: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return self._for_model((structure, *(x for x in leaves if isinstance(x, bytes))))

    def __call__(self, *args: Any) -> Any:
        return self._for(args)(*args)

    def trace(self, *args: Any) -> Any:
        return self._for(args).trace(*args)

    def lower(self, *args: Any) -> Any:
        return self._for(args).lower(*args)

    def eval_shape(self, *args: Any) -> Any:
        return self._for(args).eval_shape(*args)


def jit_with(**options: Any) -> Callable[[Callable[..., Any]], jit]:
    return functools.partial(jit, **options)


def if_known(options: dict[str, Any]) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
def quickly(level: int) -> dict[str, Any]:
    """For a CPU, options that compile in half the time at level 1, and in a sixth at level 0."""
    if accelerator.is_default():
        return {}
    return {"xla_backend_optimization_level": level} | _older_generator()


@functools.cache
def _older_generator() -> dict[str, Any]:
    return if_known({"xla_cpu_use_fusion_emitters": False})


@functools.cache
def brief(fn: Callable[..., Any], **options: Any) -> jit:
    """For a function that takes far longer to compile than to run."""
    return jit(fn, compiler_options=quickly(0), **options)
