"""A function traced once, and cut down to the outputs that are wanted.

A model in a modelling language is slow to trace, and one run of it gives much more than any one
caller needs. Whatever arrays it reads, its data among them, become the leaves of a PyTree.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from jaxmp.support import compiled, constants, freshness, host, precision, trees


class _Code:
    """Known to JAX's caches by identity. What they compile for it is freed with it."""

    def __init__(self, jaxpr: Any, inputs: PyTree, outputs: PyTree) -> None:
        self.jaxpr, self.inputs, self.outputs = jaxpr, inputs, outputs  # shapes; places in results
        self.run = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr))
        self.shapes = jax.tree.map(lambda i: _shape(jaxpr.outvars[i]), outputs)


class Program(trees.Node):
    """A function of one PyTree of fixed shapes."""

    constants: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(self, x: PyTree) -> PyTree:
        leaves = jax.tree.leaves(trees.cast(x, self.code.inputs))
        results = self.code.run(self.constants, *leaves)
        return jax.tree.map(results.__getitem__, self.code.outputs)


class Trace:
    """All that `fn(x, *others)` computes from an x of these shapes.

    Args:
        others: PyTrees whose arrays are constants, however small. JAX would make literals of some.

    Attributes:
        shapes: of its results.
        results: the same tree with a token for each array, to pick from.
    """

    def __init__(self, fn: Callable[..., PyTree], inputs: PyTree, *others: PyTree) -> None:
        arrays, rest = eqx.partition(others, eqx.is_array)
        with precision.full():
            closed, self.shapes = constants.traced(
                lambda arrays, x: fn(x, *eqx.combine(arrays, rest)), arrays, inputs
            )
        leaves, structure = jax.tree.flatten(self.shapes)
        self.results, self._inputs = jax.tree.unflatten(structure, range(len(leaves))), inputs
        jaxpr, arrays = closed.jaxpr, jax.tree.leaves(arrays)
        own, given = jaxpr.invars[: len(arrays)], jaxpr.invars[len(arrays) :]
        jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *own], invars=given)
        self._constants = [_on_device(x) for x in (*closed.consts, *arrays)]
        # A later JAX counts a variable as a constant only if it has a value, which is never read.
        self._jaxpr = ClosedJaxpr(jaxpr, [0] * len(self._constants)).jaxpr

    def program(self, picked: PyTree, steep: tuple[str, ...] = ("sqrt",)) -> Program:
        """The function that gives these of the `results`, and computes nothing else.

        The operations named in `steep` get a slope of 0 at 0, in place of an infinite one. So the
        root of a number that has underflowed, as a spectrum's does, puts no NaN in the gradient.
        """
        wanted = sorted(set(jax.tree.leaves(picked)))
        jaxpr, constants, _ = self._cut(wanted, keep=[True] * len(jax.tree.leaves(self._inputs)))
        used = [x for x, is_used in zip(self._constants, constants, strict=True) if is_used]
        places = jax.tree.map(wanted.index, picked)
        return Program(used, _Code(_levelled(jaxpr, steep), self._inputs, places))

    def whole(self, has_gradient: bool = True) -> Program:
        """The function itself, with the code of an earlier trace that has the same operations.

        Args:
            has_gradient: False if it will never be differentiated, which makes that quick to tell.
        """
        program = self.program(self.results)
        name = _name(program, has_gradient)
        return Program(program.constants, _earlier(name, trees.Unseen(program.code)))

    def reads(self, picked: PyTree) -> PyTree:
        """For each input, whether these of the `results` are computed from it."""
        keep = [False] * len(jax.tree.leaves(self._inputs))
        inputs = self._cut(jax.tree.leaves(picked), keep)[2]
        # An effect, such as a debugging print, keeps its own inputs alive whatever is picked.
        anyway = self._cut([], keep)[2]
        used = (x and not y for x, y in zip(inputs, anyway, strict=True))
        return jax.tree.unflatten(jax.tree.structure(self._inputs), used)

    def _cut(self, wanted: list[int], keep: list[bool]) -> tuple[Any, list[bool], list[bool]]:
        is_wanted = [i in wanted for i in range(len(self._jaxpr.outvars))]
        keep = [False] * len(self._constants) + keep
        return partial_eval.dce_jaxpr_consts(self._jaxpr, is_wanted, keep)


def _levelled(part: Any, steep: tuple[str, ...]) -> Any:
    """A program, or a parameter of one of its equations, with `_level_at_zero` for each `steep`."""
    if type(part) is tuple:
        return tuple(_levelled(x, steep) for x in part)
    if not isinstance(part, Jaxpr | ClosedJaxpr):
        return part
    inner = part if isinstance(part, Jaxpr) else part.jaxpr
    if not any(x.primitive.name in steep for x in host.equations(inner)):
        return part
    if not isinstance(part, Jaxpr):
        return part.replace(jaxpr=_levelled(inner, steep))

    def levelled(old: Any) -> Any:
        if (name := old.primitive.name) not in steep:
            return old.replace(params={k: _levelled(x, steep) for k, x in old.params.items()})
        (new,) = jax.make_jaxpr(lambda x: _level_at_zero(x, name))(old.invars[0].aval).eqns
        return old.replace(primitive=new.primitive, params=new.params)

    return part.replace(eqns=[levelled(x) for x in part.eqns])


@functools.partial(jax.jit, static_argnums=1)
def _level_at_zero(x: Array, name: str) -> Array:
    return getattr(jax.lax, name)(jnp.where(x == 0, jax.lax.stop_gradient(x), x))


@functools.lru_cache(2 * compiled.MOST_MODELS)
def _earlier(name: Hashable, code: trees.Unseen) -> _Code:
    return code.value


def _name(program: Program, has_gradient: bool) -> Hashable:
    """A jaxpr does not show a rule of differentiation, so one that has any is differentiated."""
    code, derivative = program.code, None
    steps = host.equations(code.jaxpr) if has_gradient else ()
    if any(x.primitive.name.startswith("custom_") for x in steps):

        def total(x: PyTree, program: Program) -> Array:
            return sum(y.sum() for y in jax.tree.leaves(program(x)) if _is_real(y)) + jnp.zeros(())

        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            derivative = freshness.stamp(jax.grad(total, allow_int=True), code.inputs, program)
    structures = map(jax.tree.structure, (code.inputs, code.outputs))
    kinds = tuple(x.aval for x in code.jaxpr.constvars)
    return freshness.of_jaxpr(code.jaxpr), derivative, kinds, *structures


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _shape(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _on_device(x: Any) -> Array:
    if not isinstance(x, np.ndarray):
        return jnp.asarray(x)
    with jax.core.eval_context():  # which compiles nothing
        return jax.device_put(np.array(x))
