"""Modules that JAX's caches know by identity, as they do functions."""

import types
from typing import TYPE_CHECKING, Any

import equinox as eqx


class _Example(eqx.Module):
    def method(self) -> None: ...


_BoundMethod: Any = type(_Example().method)


class BoundMethod(_BoundMethod):
    """Equinox's own compares its arrays, which fails when a cache is looked up inside a trace.

    Checkpoints record the name of this class, so it must stay that of Equinox's.
    """

    def __hash__(self) -> int:
        return hash((self.__func__, id(self.__self__)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BoundMethod):
            return False
        return self.__func__ is other.__func__ and self.__self__ is other.__self__


class Node(eqx.Module):
    """A module that hashes by identity, so that `jax.jit(node.method)` works."""

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    if not TYPE_CHECKING:  # or any attribute would pass

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            is_method = isinstance(value, types.MethodType) and value.__self__ is self
            return BoundMethod(value.__func__, self) if is_method and name[:2] != "__" else value
