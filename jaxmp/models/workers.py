"""A model in loky's worker processes, which may die or hang."""

import contextlib
import importlib
import operator
import os
import pickle
import queue
import tempfile
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import loky
import numpy as np

from jaxmp.models import in_worker
from jaxmp.models.runners import Failure, Runner

cloudpickle.register_pickle_by_value(in_worker)

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_TASK_SECONDS = 0.01  # quick evaluations travel together, up to this much work


class Workers(Runner):
    """One single-process executor a worker: when one breaks, the others' work is untouched."""

    def __init__(self, fn: Callable[[Any], Any], count: int, timeout: float | None) -> None:
        try:
            model = cloudpickle.dumps(fn)
        except Exception as error:
            raise TypeError(
                f"fn cannot be sent to workers ({error}): open files and connections inside it."
            ) from None
        self._workers = [_Worker(model, timeout) for _ in range(count)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="jaxmp-worker")
        self._timeout = timeout
        weakref.finalize(self, _stop, self._workers)

    def map(self, positions: list[Any], *, stop_early: bool) -> list[Any]:
        size, seconds = 1, max(worker.seconds_each for worker in self._workers)
        if self._timeout is None and seconds:
            share = -(-len(positions) // len(self._workers))
            size = max(1, min(int(_TASK_SECONDS / seconds), share))
        failed = threading.Event()

        def task(first: int) -> list[Any] | None:
            if failed.is_set():
                return None
            worker = self._idle.get()
            try:
                outcomes = worker.evaluate(positions[first : first + size], stop_early)
            finally:
                self._idle.put(worker)
            if stop_early and isinstance(outcomes[-1], Failure):
                failed.set()
            return outcomes

        tasks = list(self._threads.map(task, range(0, len(positions), size)))
        return [x for xs in tasks for x in ([None] * size if xs is None else xs)]

    def close(self) -> None:
        _stop(self._workers)


def _stop(workers: list["_Worker"]) -> None:
    for worker in workers:
        worker.stop()


class _Home:
    """Unpickles as the worker's own module, so that a task carries no code."""

    def __reduce__(self) -> Any:
        return importlib.import_module, (in_worker.HOME,)


def _pickled(positions: list[Any]) -> bytes:
    is_plain = isinstance(
        positions[0], np.ndarray | np.generic
    )  # a PyTree may be of a cell's class
    return pickle.dumps(positions) if is_plain else cloudpickle.dumps(positions)


class _Worker:
    def __init__(self, model: bytes, timeout: float | None) -> None:
        self._model, self._timeout = model, timeout
        self._executor: Any = None
        self.seconds_each = 0.0

    def _start(self) -> None:
        """Start the process and load the model, which no timeout counts."""
        handle, path = tempfile.mkstemp(prefix="jaxmp-")
        os.close(handle)
        self._marker = np.memmap(path, np.int32, "w+", shape=(1,))
        self._executor = loky.ProcessPoolExecutor(1, env=dict.fromkeys(_THREAD_LIMITS, "1"))
        try:
            self._executor.submit(in_worker.start, self._model, path, os.getpid()).result()
        except BaseException:
            self.stop()
            raise
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    def evaluate(self, positions: list[Any], stop_early: bool) -> list[Any]:
        if not positions:
            return []
        if self._executor is None:
            self._start()
        self._marker[0] = 0
        try:
            call = operator.methodcaller("evaluate", _pickled(positions), stop_early)
            task = self._executor.submit(call, _Home())
            pairs, seconds = task.result(self._timeout)
        except (TimeoutError, loky.BrokenProcessPool) as error:
            self.stop()
            culprit = int(self._marker[0])
            if isinstance(error, TimeoutError):
                error = TimeoutError(f"no answer within the timeout of {self._timeout} s")
            before = self.evaluate(positions[:culprit], stop_early)
            after = [] if stop_early else self.evaluate(positions[culprit + 1 :], stop_early)
            return [*before, Failure(error), *after]
        self.seconds_each = seconds / len(pairs)
        return [value if trace is None else _failure(value, trace) for value, trace in pairs]


def _failure(error: Exception, trace: str) -> Failure:
    error.add_note(f"In the worker:\n{trace}")
    return Failure(error)
