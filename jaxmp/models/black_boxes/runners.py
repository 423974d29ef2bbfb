"""Ways to evaluate a Python function at a list of positions."""

import abc
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from jaxmp.models.black_boxes import in_worker

cloudpickle.register_pickle_by_value(in_worker)


class Failure(NamedTuple):
    error: BaseException
    is_fatal: bool = False  # the fault is not this position's, so rejecting it would bias the chain
    is_silence: bool = False  # a timeout or a death, which is slow to find out
    position: Any = None  # where, if not at the position that was asked for


def timed_out(seconds: float | None) -> Failure:
    return Failure(TimeoutError(f"no answer within the timeout of {seconds} s"), is_silence=True)


class Batch(NamedTuple):
    """Evaluations that have been handed out.

    Attributes:
        outcomes: waits for a value or a `Failure` for each position.
        abandon: drops them instead, and says how many had begun.
    """

    outcomes: Callable[[], list[Any]]
    abandon: Callable[[], int] = int


class Runner(abc.ABC):
    width = 1  # how many evaluations are known to run at once

    @abc.abstractmethod
    def start(self, positions: list[Any], *, stop_early: bool) -> Batch:
        """Queue these evaluations behind any others.

        With `stop_early`, a failure ends it, and only the first `Failure` has meaning. A fatal
        one always does.
        """

    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        return self.start(positions, stop_early=stop_early).outcomes()

    def close(self) -> None:  # noqa: B027
        """Free whatever the runner started."""


class InProcess(Runner):
    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self._fn, self._lock = fn, threading.Lock()  # simulators are rarely safe on two threads

    def start(self, positions: list[Any], *, stop_early: bool) -> Batch:
        return Batch(lambda: self.map(positions, stop_early=stop_early))

    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        outcomes = []
        with self._lock:
            for position in positions:
                try:
                    outcomes.append(in_worker.kept(self._fn(position)))
                except Exception as error:
                    outcomes.append(Failure(error))
                    if stop_early:
                        break
        return outcomes


class ByValue:
    """Code for a worker, which any executor's pickler sends whole rather than by name."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self._fn, self._pickled = fn, cloudpickle.dumps(fn)

    def __call__(self, *args: Any) -> Any:
        return self._fn(*args)

    def __reduce__(self) -> Any:
        return pickle.loads, (self._pickled,)
