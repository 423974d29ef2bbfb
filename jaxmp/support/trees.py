"""Positions and functions as PyTrees whose leaves are all arrays."""

import abc
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmp.support import checks, precision
from jaxmp.support.nodes import Node as Node

Position: TypeAlias = PyTree
Scalar: TypeAlias = Float[Array, ""]
LogDensity: TypeAlias = Callable[[Position], Scalar]
Module = TypeVar("Module", bound=eqx.Module)


def is_numbers(node: Any) -> bool:
    """Whether `node` is a list or tuple, maybe nested, of plain numbers in an array's shape."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Real) for item in node):
        return True
    return all(map(is_numbers, node)) and len({np.shape(item) for item in node}) == 1


def as_arrays(name: str, tree: PyTree, *, floating: bool = True) -> PyTree:
    """`tree` with JAX arrays for leaves. A list of numbers is one array."""

    def convert(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else _from_host(name, leaf)
        if floating and jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real: split it into real and imaginary parts.")
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return jnp.asarray(array, dtype=float if floating and not is_float else array.dtype)

    arrays = jax.tree.map(convert, tree, is_leaf=is_numbers)
    if not jax.tree.leaves(arrays):
        raise ValueError(f"{name} must hold at least one array, got {tree!r}.")
    return arrays


def _from_host(name: str, leaf: Any) -> Array:
    if np.ma.is_masked(leaf):
        raise ValueError(f"{name} has masked entries, which would be used: fill them or drop them.")
    values = np.asarray(leaf)
    if values.dtype.kind in "OSUmM":
        raise TypeError(f"{name} must hold numbers, {checks.not_numbers(leaf)}")
    dtype = jax.dtypes.canonicalize_dtype(values.dtype.newbyteorder("="))
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(dtype)
    if dtype.kind in "iu" and np.any(narrow != values):  # such as 200 GPa, typed without a point
        return _from_host(name, values.astype(float))
    lost = np.isinf(narrow) & np.isfinite(values)
    if dtype == np.float32 and values.size and 0 < np.abs(values).max() < np.finfo(dtype).tiny:
        lost = values != 0
    if np.any(lost):
        raise ValueError(
            f"{name} has {values[lost].flat[0]:g}, which float32 cannot hold: change its units, or "
            f"{checks.USE_FLOAT64}."
        )
    return jnp.asarray(narrow)


def describe(tree: PyTree) -> str:
    """The structure and shapes of `tree`, on one line."""
    return " ".join(str(jax.tree.map(jnp.shape, tree)).split())


def same_shapes(a: PyTree, b: PyTree) -> bool:
    (leaves_a, structure_a), (leaves_b, structure_b) = jax.tree.flatten(a), jax.tree.flatten(b)
    are_equal = [jnp.shape(x) for x in leaves_a] == [jnp.shape(x) for x in leaves_b]
    return are_equal and structure_a == structure_b  # type: ignore[operator]


def broadcast(name: str, values: PyTree, like: PyTree) -> PyTree:
    """`values`, a prefix of the tree `like`, spread over its structure and shapes."""
    try:
        return jax.tree.map(
            lambda value, part: jax.tree.map(lambda x: jnp.broadcast_to(value, x.shape), part),
            values,
            like,
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be one number or have shape {describe(like)}, got {describe(values)}."
        ) from None


def is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def nbytes(tree: PyTree) -> int:
    return sum(size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def zeros(like: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), like)


def dtype(tree: PyTree) -> np.dtype:
    """The widest type among the leaves."""
    return max((leaf.dtype for leaf in jax.tree.leaves(tree)), key=lambda t: t.itemsize)


def ravel(tree: PyTree) -> Float[Array, " d"]:
    return jnp.concatenate([jnp.ravel(x).astype(dtype(tree)) for x in jax.tree.leaves(tree)])


def unravel(vector: Float[Array, " d"], like: PyTree) -> PyTree:
    """`vector` in the structure and shapes of `like`. It keeps its own precision."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([size(leaf) for leaf in leaves])
    parts = zip(leaves, ends, strict=True)
    return jax.tree.unflatten(
        structure, [vector[n - size(x) : n].reshape(x.shape) for x, n in parts]
    )


def cast(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), tree, like)


def like(name: str, value: PyTree, model: PyTree) -> PyTree:
    """What the user's function `name` returned, in the precision of `model`, or an error."""
    _check_returns(name, value, model)
    pairs = zip(jax.tree.leaves(value), jax.tree.leaves(model), strict=True)
    if any(_is_real(x) and not _is_real(y) for x, y in pairs):
        raise TypeError(f"{name} turned integers into floats: start from floats.")
    return cast(value, model)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def _check_returns(name: str, value: PyTree, model: PyTree) -> None:
    if not same_shapes(value, model):
        raise ValueError(f"{name} must return shape {describe(model)}, got {describe(value)}.")


def in_space(position: Any, kernel: Callable[[Array, Position], Position]) -> Position:
    """A start for `kernel(key, position)`: integers stay so only if it keeps them so."""
    position = as_arrays("position", position, floating=False)
    with jax.debug_key_reuse(False):
        image = jax.eval_shape(lambda x: kernel(jax.random.key(0), x), position)
    _check_returns("For this position, the proposal", image, position)
    return jax.tree.map(
        lambda x, y: x.astype(float) if _is_real(y) and not _is_real(x) else x, position, image
    )


def add(a: PyTree, b: PyTree, times: Any = 1) -> PyTree:
    """a + times * b, in the precision of `a`."""
    return jax.tree.map(lambda x, y: x + jnp.asarray(times, x.dtype) * y.astype(x.dtype), a, b)


def scale(tree: PyTree, factor: Any) -> PyTree:
    return jax.tree.map(lambda x: x * jnp.asarray(factor, x.dtype), tree)


def differ(a: PyTree, b: PyTree) -> Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(lambda x, y: jnp.any(x != y), a, b))).any()


def prepend(first: PyTree, stack: PyTree) -> PyTree:
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs.astype(x.dtype)]), first, stack)


def where(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def take(tree: PyTree, index: Any) -> PyTree:
    """Entry `index` along the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def named(tree: PyTree, name: str) -> list[Array]:
    """The leaves that lie under a field or a key of this name."""
    marks = (jax.tree_util.GetAttrKey(name), jax.tree_util.DictKey(name))
    return [x for path, x in jax.tree.leaves_with_path(tree) if any(k in marks for k in path)]


def replace(module: Module, **fields: Any) -> Module:
    """A copy of `module` with other values in some of its fields."""
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in fields],
        module,
        list(fields.values()),
        is_leaf=lambda x: x is None,
    )


class _ById:
    """Makes an unhashable object a key of JAX's compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and other.value is self.value


class Unseen:
    """A static field that JAX's caches do not see. Compiled code may get another's `value`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unseen)


class Holder(Node):
    """What stands in for a `value` of the user's."""

    @property
    @abc.abstractmethod
    def value(self) -> Any: ...

    def __reduce__(self) -> tuple[Any, ...]:
        """The structure of one of Equinox's modules does not survive a pickle."""
        return Opaque, (self.value,)


class Opaque(Holder):
    """Any object as a PyTree that `jax.jit` takes: its arrays traced, the rest static."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    stamp: Any = eqx.field(static=True)  # see `freshness`

    def __init__(self, value: Any, stamp: Any = 0) -> None:
        self.stamp = stamp
        leaves, self.structure = jax.tree.flatten(value)
        self.arrays = [jnp.asarray(x) if eqx.is_array(x) else None for x in leaves]
        self.others = tuple(None if eqx.is_array(x) else hashable(x) for x in leaves)

    @property
    def value(self) -> Any:
        others = (x.value if isinstance(x, _ById) else x for x in self.others)
        return self.structure.unflatten(
            other if array is None else array
            for array, other in zip(self.arrays, others, strict=True)
        )

    def __call__(self, *args: Any) -> Any:
        with precision.full():
            return self.value(*args)


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ById(value)
    return value


def check_function(name: str, fn: Any) -> None:
    if not callable(fn):
        method = name.removesuffix("_fn")
        cure = f": pass its .{method}" if callable(getattr(fn, method, None)) else ""
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}{cure}.")


def as_function(name: str, fn: Any) -> Any:
    """A user's function as a PyTree of arrays."""
    check_function(name, fn)
    if hasattr(fn, "check_precision"):
        fn.check_precision()
    has_only_arrays = all(isinstance(x, jax.Array) for x in jax.tree.leaves(fn))
    return fn if isinstance(fn, eqx.Module) and has_only_arrays else Opaque(fn)


def as_optional_function(name: str, fn: Any) -> Any:
    return None if fn is None else as_function(name, fn)
