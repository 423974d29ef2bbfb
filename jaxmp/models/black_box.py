"""A plain Python function as a JAX function, by one host call for each cloud."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmp.models import runners
from jaxmp.support import checks, host, trees
from jaxmp.support.trees import Position


def black_box(
    fn: Callable[[PyTree], Any],
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    timeout: float | None = None,
) -> "BlackBox":
    """Make a Python function of NumPy arrays a log density for the gradient-free samplers.

    As the `forward` of an `InverseProblem`, it returns arrays shaped like the data instead.
    `fn` gets one position at a time, and must give the same value for it every time.

    Args:
        workers: run `fn` in this many processes, each with one BLAS thread. They end with the
            program, on `close()`, or at the end of a `with` block.
        executor: run it on any `concurrent.futures.Executor`, such as Dask's or mpi4py's.
        on_error: if `fn` raises, its worker dies or it times out, "raise" stops the run with
            a `ModelError`. "reject" gives that proposal no weight and counts it in
            `num_nonfinite`: the chain then samples the target cut down to where `fn` works.
        timeout: the most seconds for one evaluation. It needs `workers` or `executor`.

    Example:
        >>> target = jaxmp.black_box(lambda x: -np.sum(x**2))
        >>> sampler = jaxmp.random_walk(target, num_proposals=8)
        >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(jnp.ones(2)))
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}.")
    if on_error not in ("raise", "reject"):
        raise ValueError(f'on_error must be "raise" or "reject", got {on_error!r}.')
    if workers is not None and executor is not None:
        raise ValueError("Give workers or executor, not both.")
    checks.positive("timeout", timeout)
    runner: runners.Runner
    if workers is not None:
        from jaxmp.models.workers import Workers

        runner = Workers(fn, checks.count("workers", workers), timeout)
    elif executor is not None:
        if not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor.")
        runner = runners.OnExecutor(fn, executor, timeout)
    elif timeout is not None:
        raise ValueError("timeout cannot stop a function in this process: give workers=1.")
    else:
        runner = runners.InProcess(fn)
    return BlackBox(runner, on_error == "raise", None)


class BlackBox(trees.Node):
    runner: runners.Runner = eqx.field(static=True)
    raises: bool = eqx.field(static=True, metadata={"changes_chain": False})
    output: trees.Opaque | None  # shapes, if not those of a log density

    def returning(self, example: PyTree) -> "BlackBox":
        """The same model, declared to return arrays like those of `example`."""
        return BlackBox(self.runner, self.raises, trees.Opaque(trees.shapes(example)))

    def __call__(self, position: Position) -> PyTree:
        position = trees.as_arrays("position", position, floating=False)
        number = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        shapes = number if self.output is None else self.output.value
        like = trees.shapes(position)
        if not checks.is_traced(position):
            return jax.tree.map(jnp.asarray, self._evaluate(shapes, like, position))

        # Values cross as bytes: on JAX's callback thread, `with jax.enable_x64()` does not hold,
        # and float64 would be rounded.
        def on_host(raw: PyTree) -> PyTree:
            batch = jax.tree.map(lambda x, y: np.array(x).view(y.dtype)[..., 0], raw, like)
            return _as_bytes(self._evaluate(shapes, like, batch))

        @jax.custom_jvp
        def call(x: Position) -> PyTree:
            raw_shapes = jax.eval_shape(_as_bytes, shapes)
            raw = jax.pure_callback(on_host, raw_shapes, _as_bytes(x), vmap_method="broadcast_all")
            return jax.tree.map(lambda x, y: x.view(y.dtype)[..., 0], raw, shapes)

        @call.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise TypeError(
                "A black_box has no gradient: use a gradient-free sampler, such as mpcn or "
                "random_walk, or write the model in JAX."
            )

        return call(position)

    def _evaluate(self, shapes: PyTree, like: PyTree, batch: PyTree) -> PyTree:
        """The values at a batch of positions shaped `like`, on any number of leading axes."""
        first, own = jax.tree.leaves(batch)[0], jax.tree.leaves(like)[0]
        axes = first.shape[: first.ndim - own.ndim]
        count = math.prod(axes)
        leaves, structure = jax.tree.flatten(batch)
        leaves = [np.asarray(x).reshape(count, *x.shape[len(axes) :]) for x in leaves]

        def position(i: int) -> Position:
            return jax.tree.unflatten(structure, [x[i].copy() for x in leaves])

        outcomes = self.runner.map(list(map(position, range(count))), stop_early=self.raises)
        failed = [i for i, outcome in enumerate(outcomes) if isinstance(outcome, runners.Failure)]
        for i in failed:
            if self.raises or outcomes[i].is_fatal:
                raise _error(outcomes[i].error, position(i))
            host.rejections.append(_reason(outcomes[i].error))
        results = jax.tree.map(lambda x: np.full((count, *x.shape), np.nan, x.dtype), shapes)
        with np.errstate(over="ignore"):
            for i in sorted(set(range(count)) - set(failed)):
                try:
                    if isinstance(results, np.ndarray):
                        _store(i, results, outcomes[i])
                    else:
                        jax.tree.map(functools.partial(_store, i), results, outcomes[i])
                except (ValueError, TypeError) as error:  # a mistake in the model: never rejected
                    raise _error(error, position(i)) from error
        return jax.tree.map(lambda x: x.reshape(axes + x.shape[1:]), results)

    def close(self) -> None:
        """End the workers. They start again if the model is used again."""
        self.runner.close()

    def __enter__(self) -> "BlackBox":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _as_bytes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., None].view(np.uint8), tree)


def _store(i: int, results: np.ndarray, value: Any) -> None:
    array, shape = np.asarray(value), results.shape[1:]
    if array.shape != shape or array.dtype.kind not in "fiub":
        got = f"shape {array.shape}" if array.dtype.kind in "fiub" else type(value).__name__
        raise ValueError(f"fn must return real numbers of shape {shape}, got {got}")
    results[i] = array


def _reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _error(cause: BaseException, position: Position) -> host.ModelError:
    with np.printoptions(threshold=12):
        error = host.ModelError(f"The model failed at {position!r} with {_reason(cause)}")
    error.position, error.__cause__ = position, cause
    return host.send(error)
