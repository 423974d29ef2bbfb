"""Parts of a PyTensor graph as JAX functions of a model's variables."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, mode
from pytensor.graph import FunctionGraph, clone_replace, graph_inputs
from pytensor.tensor.random.type import RandomType

from jaxmp.models.pymc import backend


@contextlib.contextmanager
def in_python() -> Iterator[None]:
    """What PyTensor evaluates for us is too small to pay for a compiler."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


class Graph:
    """Some outputs, as a function of the variables among `known` that they read.

    `pm.Data` stay arguments, so that other data give the same program. Only if a shape depends on
    their values are they folded in.

    Args:
        owner: the variable that an error should name.
        known: for each name, the symbol that stands for its value, and that value's shape.
    """

    def __init__(self, owner: str, outputs: list[Any], known: Mapping[str, Any]) -> None:
        self.owner, self._outputs = owner, [getattr(x, "values", x) for x in outputs]
        roots = list(graph_inputs(self._outputs))
        self.reads = {name: x for name, x in known.items() if x[0] in roots}
        shared = [x for x in roots if isinstance(x, SharedVariable)]
        self._data = {x: x.get_value() for x in shared if not isinstance(x.type, RandomType)}
        self._arguments = {k: x for k, x in self._data.items() if _may_vary(x)}
        self._made: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        if not self._outputs:
            return []
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Explicitly requested dtype")
                given = [jnp.asarray(values[name]) for name in self.reads]
                # As an entry of an array, a single number is no literal of the program.
                data = [jnp.asarray(backend.widened(x[None]))[0] for x in self._arguments.values()]
                return [jnp.asarray(x) for x in self._in_jax()(*given, *data)]
        except (TypeError, IndexError, NotImplementedError) as error:
            if not self._arguments:
                reason = str(error).strip().partition("\n")[0].rstrip(".")
                raise ValueError(
                    f"{self.owner!r} cannot be computed in JAX. {reason}. Write it with other "
                    "operations, or give from_logdensity a black_box around model.compile_logp()."
                ) from error
        self._arguments, self._made = {}, {}
        return self(values)

    def at_random(self, seed: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """The one output, on the host: many of PyMC's laws can be drawn from only there."""
        if "host" not in self._made:
            inputs, outputs = self._closed({})
            with in_python():
                fn = pymc.compile(inputs, outputs[0], mode="FAST_COMPILE", on_unused_input="ignore")
            self._made["host"] = fn, [x for x in fn.get_shared() if isinstance(x.type, RandomType)]
        fn, generators = self._made["host"]
        for i, generator in enumerate(generators):
            generator.set_value(np.random.default_rng([i, *seed]), borrow=True)
        return fn(*(np.asarray(values[name], x[0].dtype) for name, x in self.reads.items()))

    def _closed(self, arguments: Mapping[Any, np.ndarray]) -> tuple[list[Any], list[Any]]:
        """Inputs of fixed shapes, and the outputs in terms of them and of constants."""
        shapes = dict(self.reads.values()) | {k: x.shape for k, x in arguments.items()}
        inputs = {x: pt.tensor(dtype=x.dtype, shape=shape) for x, shape in shapes.items()}
        fixed = {k: x for k, x in self._data.items() if k not in inputs}
        new = {k: like(k, x) for k, x in inputs.items()}
        new |= {
            k: like(k, pt.constant(x)) if _is_dense(x) else k.type.make_constant(x)
            for k, x in fixed.items()
        }
        generators = (x for x in graph_inputs(self._outputs) if isinstance(x.type, RandomType))
        new |= {x: pytensor.shared(np.random.default_rng(0)) for x in generators}
        return list(inputs.values()), clone_replace(self._outputs, new)

    def _in_jax(self) -> Callable[..., Any]:
        """After PyTensor's rewrites, which fold shapes and make a density stable."""
        if "graph" not in self._made:
            inputs, outputs = self._closed(self._arguments)
            generators = [x for x in graph_inputs(outputs) if isinstance(x.type, RandomType)]
            graph = FunctionGraph([*inputs, *generators], outputs, clone=True)
            with in_python():
                mode.JAX.excluding("fusion").optimizer.rewrite(graph)  # XLA fuses
            if any(graph.clients[x] for x in graph.inputs[len(inputs) :]):
                raise ValueError(
                    f"{self.owner!r} is computed from random numbers, as by a Minibatch, a "
                    "Simulator or a .dist() that is no variable, so the model has no one density."
                )
            self._made["graph"] = FunctionGraph(graph.inputs[: len(inputs)], graph.outputs)
        if (dtype := jnp.result_type(float)) not in self._made:
            self._made[dtype] = backend.in_jax(self._made["graph"])
        return self._made[dtype]


def like(variable: Any, tensor: Any) -> Any:
    """`tensor` with the named axes of a variable of `pymc.dims`, if that is one."""
    if not hasattr(variable.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=variable.type.dims)


def _is_dense(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic)


def _may_vary(value: Any) -> bool:
    """A mask or a single integer is likely to set a shape."""
    return _is_dense(value) and value.dtype.kind in ("fiu" if value.ndim else "f")
