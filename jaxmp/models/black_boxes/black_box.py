"""A plain Python function as a JAX function, by one host call for each cloud."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxmp.models.black_boxes import crossing, gradients, identity, in_worker, runners
from jaxmp.models.black_boxes.executors import OnExecutor
from jaxmp.models.black_boxes.outputs import Outputs
from jaxmp.models.black_boxes.simulator import Simulator
from jaxmp.models.complex_numbers import as_real, from_real
from jaxmp.models.data import as_tree
from jaxmp.support import checks, host, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.labels import Label, label
from jaxmp.support.trees import Position


def black_box(
    fn: Callable[[PyTree], Any],
    *,
    vectorized: bool = False,
    gradient: Callable[..., Any] | Literal["finite"] | None = None,
    check_gradient: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    timeout: float | None = None,
) -> "BlackBox":
    """Make a Python function of NumPy arrays a log density.

    As the `forward` of an `InverseProblem`, it returns arrays shaped like the data instead.
    `fn` gets one position at a time, and must give the same value for it every time.

    Args:
        vectorized: `fn` and `gradient` get a batch on a leading axis instead, of any length,
            and return one. With `workers`, each gets an equal share of it.
        gradient: `gradient(x)` for a model that returns one number. For any other,
            `gradient(x, cotangent)`: the gradient of the sum of `cotangent * fn(x)`. Or "finite",
            for central differences: 2d more evaluations, all at once and in float64.
        check_gradient: compare the first gradient with differences, and raise if it is wrong.
        workers: run `fn` in this many processes, each with one BLAS thread. They end with the
            program, on `close()`, or at the end of a `with` block.
        executor: run it on any `concurrent.futures.Executor`, such as Dask's or mpi4py's. Then
            `workers` says how many evaluations it runs at once, so that they are all kept busy.
            Those two and Python's own pools are asked by default.
        on_error: if `fn` raises, kills its worker or times out, "raise" stops the run with
            a `ModelError`. "reject" gives that proposal no weight and counts it in
            `num_nonfinite`: the chain then samples the target cut down to where `fn` works.
            A model that has stopped working everywhere still stops the run.
        timeout: the most seconds for one call. It needs `workers` or `executor`.

    Examples:
        >>> target = jaxmp.black_box(lambda x: -np.sum(x**2), gradient=lambda x: -2 * x)
        >>> sampler = jaxmp.random_walk(target, num_proposals=8)
        >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> jax.grad(target)(jnp.ones(2)).tolist()
        [-2.0, -2.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}.")
    if on_error not in ("raise", "reject"):
        raise ValueError(f'on_error must be "raise" or "reject", got {on_error!r}.')
    checksum = identity.of(fn)
    rule: gradients.Adjoint | gradients.Finite | None = None
    if callable(gradient):
        rule = gradients.Adjoint(gradient, checks=bool(check_gradient))
        fn = functools.partial(runners.ByValue(in_worker.answer), fn, gradient)
    elif isinstance(gradient, str) and gradient == "finite":
        rule = gradients.Finite()
    elif gradient is not None:
        raise ValueError(f'gradient must be a function, "finite" or None, got {gradient!r}.')
    simulator = Simulator(
        _runner(fn, workers, executor, timeout),
        rule,
        raises=on_error == "raise",
        is_vectorized=bool(vectorized),
        takes_requests=callable(gradient),
    )
    simulator.identity = checksum
    return BlackBox(simulator, None)


def _runner(
    fn: Callable[[Any], Any], workers: int | None, executor: Executor | None, timeout: float | None
) -> runners.Runner:
    checks.positive("timeout", timeout)
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor.")
        width = None if workers is None else checks.count("workers", workers)
        return OnExecutor(fn, executor, timeout, width)
    if workers is not None:
        from jaxmp.models.black_boxes.workers import Workers

        return Workers(fn, checks.count("workers", workers), timeout)
    if timeout is not None:
        raise ValueError("timeout cannot stop a function in this process: give workers=1.")
    return runners.InProcess(fn)


def _shape_in_jax(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(getattr(x, "dtype", float)))


class BlackBox(trees.Node):
    simulator: Simulator = eqx.field(static=True, metadata={"changes_chain": False})
    output: trees.Opaque | None  # shapes, if not those of a log density

    @property
    def runner(self) -> runners.Runner:
        return self.simulator.runner

    @convertible
    def returning(
        self, example: PyTree, labels: list[Label] | None = None, forecasts: tuple[str, ...] = ()
    ) -> "BlackBox":
        """The same model, declared to return arrays like those of `example`, labels included."""
        example = as_tree(example)
        labels = labels or [label(x) for x in jax.tree.leaves(example)]
        shapes = jax.tree.map(_shape_in_jax, example)
        simulator = self.simulator.expecting(Outputs(shapes, labels, forecasts))
        return BlackBox(simulator, trees.Opaque(shapes))

    def __call__(self, position: Position) -> PyTree:
        position = trees.as_arrays("position", position, floating=False)
        number = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        declared = number if self.output is None else self.output.value
        shapes = trees.shapes(jax.eval_shape(as_real, declared))
        model, ticket = self.simulator, host.ticket()
        if model.gradient is None:
            value = crossing.cross(model, crossing.values, shapes, shapes, ticket, position)
        else:
            value = model.gradient.call(model, shapes, position, ticket)
        return from_real(value, declared)

    def close(self) -> None:
        """End the workers. They start again if the model is used again."""
        self.runner.close()

    def __enter__(self) -> "BlackBox":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
