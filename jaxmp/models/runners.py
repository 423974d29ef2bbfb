"""Ways to evaluate a Python function at a list of positions."""

import abc
import copy
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any, NamedTuple


class Failure(NamedTuple):
    error: BaseException
    is_fatal: bool = False  # the fault is not this position's, so rejecting it would bias the chain


class Runner(abc.ABC):
    @abc.abstractmethod
    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        """A value or a `Failure` for each position.

        With `stop_early`, a failure ends it, and only the first `Failure` has meaning.
        """

    def close(self) -> None:  # noqa: B027
        """Free whatever the runner started."""


class InProcess(Runner):
    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self._fn, self._lock = fn, threading.Lock()  # simulators are rarely safe on two threads

    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        outcomes = []
        with self._lock:
            for position in positions:
                try:
                    outcomes.append(copy.deepcopy(self._fn(position)))  # it may reuse a buffer
                except Exception as error:
                    outcomes.append(Failure(error))
                    if stop_early:
                        break
        return outcomes


class OnExecutor(Runner):
    """A timeout runs from when the earlier positions are done. It cannot end the task."""

    def __init__(self, fn: Callable[[Any], Any], executor: Executor, timeout: float | None) -> None:
        self._fn, self._executor, self._timeout = fn, executor, timeout
        self._hung: list[Future[Any]] = []

    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        try:
            futures, outcomes = [self._executor.submit(self._fn, x) for x in positions], []
        except Exception as error:
            return [Failure(error, is_fatal=True)]
        for future in futures:
            try:
                outcomes.append(future.result(self._timeout))
            except Exception as error:
                self._hung = [task for task in self._hung if not task.done()]
                is_starved = not future.done() and future.cancel() and bool(self._hung)
                self._hung.append(future)
                outcomes.append(Failure(error, is_starved or isinstance(error, BrokenExecutor)))
                if stop_early or outcomes[-1].is_fatal:
                    break
        for future in futures[len(outcomes) :]:
            future.cancel()
        return outcomes
