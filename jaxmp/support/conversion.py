"""A model in another precision than the one that it was made in.

With JAX's default settings a prior or a problem holds float32 arrays, for the kernels. To cast
those up would not bring the user's digits back. So its constructor's arguments are remembered for
as long as it lives, and it is made again from them. Any other PyTree has its leaves cast.
"""

import contextlib
import copy
import dataclasses
import functools
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmp.support import checks, constants, trees

Maker = TypeVar("Maker", bound=Callable[..., Any])


@dataclasses.dataclass
class _Recipe:
    make: Callable[..., Any]
    arguments: tuple[Any, Any]
    was_wide: bool  # whether float64 was enabled
    made: dict[np.dtype, Any] = dataclasses.field(default_factory=dict)  # a value, or an error

    def prepare(self, dtype: np.dtype) -> Any:
        for release in () if dtype in self.made else (lambda: None, jax.clear_caches):
            release()  # the fault may be an array that JAX holds in the other precision
            quiet = warnings.catch_warnings(action="ignore")  # it has warned once already
            with quiet, constants.precision(dtype == np.float64), jax.core.eval_context():
                try:
                    args, kwargs = converted(self.arguments, dtype)
                    self.made[dtype] = self.make(*args, **kwargs)
                    break
                except (TypeError, ValueError) as error:
                    self.made[dtype] = error.with_traceback(None)
        return self.made[dtype]


_recipes: weakref.WeakKeyDictionary[Any, tuple[_Recipe, str | None]] = weakref.WeakKeyDictionary()


def convertible(make: Maker, *, at_once: bool = False) -> Maker:
    """Decorates a constructor or an `__init__`.

    Args:
        at_once: whether to make the float64 form now, since it reads what may change later.
    """

    @functools.wraps(make)
    def remembering(*args: Any, **kwargs: Any) -> Any:
        node = value = make(*args, **kwargs)
        maker: Any = remembering
        if make.__name__ == "__init__":
            node, args, maker = args[0], args[1:], type(args[0])
            if maker.__init__ is not remembering:  # a subclass that takes other arguments
                return value
        if not checks.is_traced(node):
            arguments = jax.tree.map(_copy, (args, kwargs), is_leaf=_is_whole)
            recipe = _Recipe(maker, arguments, constants.is_wide())
            _recipes[node] = recipe, None
            prior = getattr(node, "prior", None)
            if isinstance(prior, trees.Node) and _is_new(prior, arguments):
                _recipes.setdefault(prior, (recipe, "prior"))
            if at_once and not recipe.was_wide:
                recipe.prepare(np.dtype(np.float64))
        return value

    return remembering  # type: ignore[return-value]


def converted(tree: PyTree, dtype: Any) -> PyTree:
    """`tree` in float32 or float64. The latter must be enabled."""
    dtype = np.dtype(dtype)

    def one(node: Any) -> Any:
        if isinstance(node, trees.Opaque):
            return trees.Opaque(converted(node.value, dtype))
        if not _has_recipe(node):
            return cast(node, dtype)
        recipe, part = _recipes[node]
        if recipe.was_wide == (dtype == np.float64) and _is_in(node, dtype):
            return node
        if isinstance(new := recipe.prepare(dtype), Exception):
            raise type(new)(*new.args)
        new = new if part is None else getattr(new, part)
        return new if _is_in(new, dtype) else jax.tree.map(lambda x: cast(x, dtype), new)

    return jax.tree.map(one, tree, is_leaf=lambda x: isinstance(x, trees.Opaque) or _has_recipe(x))


@contextlib.contextmanager
def following(draws: PyTree, value: Any, use: Callable[[Any], Any]) -> Iterator[Any]:
    """`value` in float64, and JAX too, if the draws are and `use(value)` can be traced so."""
    if any(x.dtype == np.float64 for x in jax.tree.leaves(draws)):
        with constants.precision(True):
            new = None
            with contextlib.suppress(TypeError, ValueError, IndexError):
                constants.traced(lambda: use(converted(value, np.float64)))
                new = converted(value, np.float64)
            if new is not None:
                yield new
                return
    yield value


def widened(node: Any) -> Any:
    """Where float64 is enabled, the float64 form of what was made without it."""
    if not (constants.is_wide() and _has_recipe(node)) or _recipes[node][0].was_wide:
        return node
    return converted(node, np.float64)


def cast(x: Any, dtype: np.dtype) -> Any:
    """An array with its real or complex numbers in that precision, and integers that JAX takes."""
    if not (eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct)) or trees.is_key(x):
        return x
    wanted = jax.dtypes.canonicalize_dtype(x.dtype)
    if jnp.issubdtype(x.dtype, jnp.inexact):
        wanted = np.promote_types(dtype, np.complex64) if x.dtype.kind == "c" else dtype
    if wanted == x.dtype:
        return x
    if isinstance(x, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(x.shape, wanted)
    if isinstance(x, jax.Array) and not checks.is_traced(x) and not x.committed:
        with jax.core.eval_context(), np.errstate(over="ignore"):  # which compiles nothing
            return jax.device_put(np.asarray(x).astype(wanted))
    return x.astype(wanted)


def _is_in(tree: PyTree, dtype: np.dtype) -> bool:
    reals = (x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x))
    return all(jnp.finfo(x.dtype).dtype == dtype for x in reals)


def _has_recipe(node: Any) -> bool:
    return isinstance(node, trees.Node) and node in _recipes


def _is_new(node: Any, arguments: Any) -> bool:
    """If the arguments held it, its recipe would keep it alive."""
    return all(x is not node for x in jax.tree.leaves(arguments, _is_whole))


def _is_whole(node: Any) -> bool:
    return not isinstance(node, dict | list | tuple)


def _copy(x: Any) -> Any:
    """The user may write to an array, a table or a series afterwards."""
    return copy.deepcopy(x) if hasattr(x, "__array__") and not isinstance(x, jax.Array) else x
