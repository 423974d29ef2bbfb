"""What the rest of the package must know of models that run outside JAX."""

import collections
import contextlib
import contextvars
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, Bool, Int, PyTree

from jaxmp.support import dispatcher
from jaxmp.support.errors import ModelError, last_rejection, original_errors, rejections

__all__ = ["ModelError", "last_rejection", "original_errors", "rejections"]

SKIPPED, REAL = -1, 0  # the tickets of evaluations that are not speculative
_BOOKKEEPING = "jaxmp_tickets"
_MOST_HELD = 2**16

_numbers, _tickets = itertools.count(1), itertools.count()
_black_boxes: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_held: collections.OrderedDict[int, tuple[Any, Callable[[], None]]] = collections.OrderedDict()


def register(model: Any) -> str:
    """A name that no other black box has. Its calls are traced as a `jit` of that name."""
    name = f"jaxmp_black_box_{next(_numbers)}"
    _black_boxes[name] = model
    return name


def forget_failures() -> None:
    """At the start of a run: a model may have been mended or edited since the last one."""
    rejections.clear()
    for model in list(_black_boxes.values()):
        model.health.reset()


def callback(name: str, fn: Callable[..., PyTree], shapes: PyTree, *args: PyTree) -> PyTree:
    """One call of `fn` on the host, however many `vmap`s surround it, marked by `name`."""

    def call(*args: PyTree) -> PyTree:
        return jax.pure_callback(fn, shapes, *args, vmap_method="broadcast_all")

    call.__name__ = name
    return jax.jit(call)(*args)


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of a traced function's operations, however deeply nested."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def black_boxes(jaxpr: Jaxpr) -> list[Any]:
    """The host's side of each black box that a traced function calls."""
    names = dict.fromkeys(map(_name, equations(jaxpr))) if _black_boxes else {}
    return [_black_boxes[name] for name in names if name in _black_boxes]


def has_host_model(jaxpr: Jaxpr, in_branch: bool = False) -> bool:
    """Whether it calls a black box, or a model that the user wrapped in a callback by hand.

    Other callbacks are harmless. They return nothing, as a logger does; or they lie in a branch
    and are told only the number of a message, as `equinox.error_if`'s is, and end the program.
    """
    for equation in jaxpr.eqns:
        if _name(equation) in _black_boxes:
            return True
        if equation.primitive.name in ("pure_callback", "io_callback") and equation.outvars:
            return not (in_branch and all(_is_one_integer(x.aval) for x in equation.invars))
        inner = () if _name(equation) == _BOOKKEEPING else jaxprs_in_params(equation.params)
        if any(has_host_model(x, equation.primitive.name == "cond") for x in inner):
            return True
    return False


def _name(equation: Any) -> str:
    return str(equation.params.get("name"))


def _is_one_integer(value: Any) -> bool:
    return value.shape == () and jnp.issubdtype(value.dtype, jnp.integer)


def calls_host(fn: Callable[..., Any], *args: Any) -> bool:
    return has_host_model(jax.make_jaxpr(lambda *args: fn(*args))(*args).jaxpr)


def num_workers(fn: Callable[..., Any], *args: Any) -> int:
    """How many evaluations its black boxes make side by side."""
    jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(*args).jaxpr
    return max((box.runner.width for box in black_boxes(jaxpr)), default=1)


def run(jitted: Any, *args: Any) -> PyTree:
    """`jitted(*args)`, with its black boxes run on this thread, and their errors raised here."""
    models = black_boxes(jitted.trace(*args).jaxpr.jaxpr) if _black_boxes else []
    with original_errors():
        return dispatcher.attend(models, lambda: jax.block_until_ready(jitted(*args)))


class _Terms(NamedTuple):
    """On what terms black boxes are called by the code that is being traced."""

    is_wanted: Any = None
    ticket: Any = None
    on_use: Callable[[], None] = lambda: None


_terms = contextvars.ContextVar("terms", default=_Terms())  # noqa: B039
_trace_key = jax.make_user_context(None)


@contextlib.contextmanager
def _on_terms(**changes: Any) -> Iterator[None]:
    """A model under the user's own `jax.jit` is traced again, or it would keep earlier terms."""
    token = _terms.set(_terms.get()._replace(**changes))
    try:
        with _trace_key(next(_numbers) if _black_boxes else None):
            yield
    finally:
        _terms.reset(token)


def ticket() -> Int[Array, ""] | None:
    """For a black box that is being called: its evaluation's ticket, or None for `REAL`."""
    is_wanted, number, on_use = _terms.get()
    on_use()
    if is_wanted is None:
        return number
    return jnp.where(is_wanted, REAL if number is None else number, SKIPPED).astype(jnp.int32)


def only_where(mask: Bool[Array, ""]) -> contextlib.AbstractContextManager[None]:
    """Inside, black boxes evaluate nothing and give NaN where the scalar `mask` is False.

    Enter it inside the function that is vmapped, or inside the branch or the loop's body. Nested
    masks must all be True. It adds no operation to a model that is all JAX.
    """
    outer = _terms.get().is_wanted
    return _on_terms(is_wanted=mask if outer is None else outer & mask)


@contextlib.contextmanager
def speculative(fn: Callable[[PyTree], Any], position: PyTree) -> Iterator[list[Int[Array, ""]]]:
    """Inside, a black box's failure only gives NaN, and is held for `confirm`.

    A model or a cluster that has stopped answering still raises. The list that this yields gains
    a ticket if `fn(position)` calls a black box, and stays empty otherwise. Under `vmap`, each
    position gets a ticket of its own.

        def weigh(x):
            with host.speculative(fn, x) as tickets:
                return evaluate(fn, x), tickets

        values, tickets = jax.vmap(weigh)(proposals)
        is_made = host.confirm(tickets, jnp.arange(k) < num_committed, values)
        num_committed = is_made.sum()
    """
    tickets: list[Array] = []
    if not _black_boxes or not calls_host(fn, position):
        yield tickets
        return
    first = jnp.ravel(jax.lax.stop_gradient(jax.tree.leaves(position)[0]))[:1].sum() == 0
    number = callback(_BOOKKEEPING, _issue, jax.ShapeDtypeStruct((), jnp.int32), first)

    def on_use() -> None:
        tickets[:] = [number]

    with _on_terms(ticket=number, on_use=on_use):
        yield tickets


def _issue(places: np.ndarray) -> np.ndarray:
    numbers = [1 + next(_tickets) % (2**31 - 1) for _ in range(places.size)]
    return np.array(numbers, np.int32).reshape(places.shape)


def hold(number: int, model: Any, blame: Callable[[], None]) -> None:
    """Keep a speculative evaluation's failure, in case the chain makes that proposal."""
    _held.setdefault(number, (weakref.ref(model), blame))
    if len(_held) > _MOST_HELD:
        _held.popitem(last=False)


def confirm(tickets: list[Array], is_made: Array, values: Array) -> Array:
    """Raise or reject the held failures of the proposals that the chain really made.

    No model is evaluated again. It returns `is_made`, and the caller must go on with that copy,
    or the compiler drops the call. The other tickets are spent too, so confirm each only once.

    Args:
        tickets: from `speculative`, after `vmap`. If it is empty, this adds no operation.
        is_made: a flag for each ticket.
        values: what the evaluations gave, so that this comes after them.
    """
    if not tickets:
        return is_made
    shape = jax.ShapeDtypeStruct(is_made.shape, is_made.dtype)
    return callback(_BOOKKEEPING, _confirm, shape, tickets[0], is_made, jnp.isnan(values))


def _confirm(numbers: np.ndarray, is_made: np.ndarray, after: np.ndarray) -> np.ndarray:
    for number, is_real in zip(*(np.ravel(x).tolist() for x in (numbers, is_made)), strict=True):
        if (held := _held.pop(number, None)) is not None and is_real:
            dispatcher.ask(held[0](), held[1])
    return is_made
