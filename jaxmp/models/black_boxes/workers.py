"""A model in loky's worker processes, which may die or hang."""

import contextlib
import importlib
import multiprocessing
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

from jaxmp.models.black_boxes import in_worker
from jaxmp.models.black_boxes.runners import Batch, Failure, Runner, timed_out

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# Left alone, loky replaces a worker that has grown by 300 MB, and so loses the model's tables.
_ENVIRONMENT = dict.fromkeys(_THREAD_LIMITS, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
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
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()  # so none starts before its need
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="jaxmp-worker")
        self._timeout, self.width = timeout, count
        weakref.finalize(self, _stop, self._workers)

    def start(self, positions: list[Any], *, stop_early: bool) -> Batch:
        size, seconds = 1, max(worker.seconds_each for worker in self._workers)
        if self._timeout is None and seconds:
            share = -(-len(positions) // len(self._workers))
            size = max(1, min(int(_TASK_SECONDS / seconds), share))
        failed, abandoned = threading.Event(), threading.Event()
        begun: list[Any] = []

        def task(first: int) -> list[Any]:
            share = positions[first : first + size]
            if failed.is_set() or abandoned.is_set():
                return [None] * len(share)
            begun.extend(share)
            worker = self._idle.get()
            try:
                outcomes = worker.evaluate(share, stop_early, abandoned)
            except Exception as error:  # the model could not be loaded
                outcomes = [Failure(error, is_fatal=True)]
            finally:
                self._idle.put(worker)
            if any(isinstance(x, Failure) and (stop_early or x.is_fatal) for x in outcomes):
                failed.set()
            return outcomes + [None] * (len(share) - len(outcomes))

        def outcomes() -> list[Any]:
            try:
                return [x for future in futures for x in future.result()]
            except BaseException:  # a signal: no one will wait for the evaluations under way
                abandon()
                raise

        def abandon() -> int:
            abandoned.set()
            self.close()
            return len(begun)

        futures = [self._threads.submit(task, i) for i in range(0, len(positions), size)]
        return Batch(outcomes, abandon)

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
    """A PyTree may be of a class from a notebook's cell, which only cloudpickle can send."""
    is_plain = isinstance(positions[0], np.ndarray | np.generic)
    return pickle.dumps(positions) if is_plain else cloudpickle.dumps(positions)


class _Worker:
    def __init__(self, model: bytes, timeout: float | None) -> None:
        self._model, self._timeout = model, timeout
        self._executor: Any = None
        self._lock = threading.RLock()
        self.seconds_each = 0.0

    def _start(self, abandoned: threading.Event) -> Any:
        """Start the process and load the model, which no timeout counts."""
        handle, path = tempfile.mkstemp(prefix="jaxmp-")
        os.close(handle)
        self._marker = np.memmap(path, np.int32, "w+", shape=(1,))
        self._marker[0] = -1  # no evaluation has begun
        try:
            with self._lock:
                if abandoned.is_set():
                    raise InterruptedError
                self._lifeline = multiprocessing.Pipe(duplex=False)
                executor = self._executor = loky.ProcessPoolExecutor(
                    1,
                    initializer=in_worker.end_with_parent,
                    initargs=(os.getpid(), self._lifeline[0]),
                    env=_ENVIRONMENT,
                )
                loading = executor.submit(in_worker.load, self._model, path)
            loading.result()
        except BaseException:
            self.stop()
            raise
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
        return executor

    def stop(self) -> None:
        with self._lock:
            if self._executor is not None:
                self._executor.shutdown(kill_workers=True)
                self._executor = None
                for end in self._lifeline:
                    end.close()

    def evaluate(
        self, positions: list[Any], stop_early: bool, abandoned: threading.Event
    ) -> list[Any]:
        """A position is blamed for a death only if it kills a new process too."""
        outcomes: list[Any] = []
        suspects: list[int] = []
        while len(outcomes) < len(positions):
            first = len(outcomes)
            share = positions[first : min((i for i in suspects if i > first), default=None)]
            is_retrial = first in suspects
            try:
                outcomes += self._trip(share[:1] if is_retrial else share, stop_early, abandoned)
            except TimeoutError:  # with a timeout, positions travel one at a time
                self.stop()
                outcomes.append(timed_out(self._timeout))
            except loky.BrokenProcessPool as error:
                self.stop()
                if is_retrial:
                    outcomes.append(Failure(error, is_fatal=self._marker[0] < 0, is_silence=True))
                else:
                    suspects.append(first + max(int(self._marker[0]), 0))
            if stop_early and outcomes and isinstance(outcomes[-1], Failure):
                break
        return outcomes

    def _trip(self, positions: list[Any], stop_early: bool, abandoned: threading.Event) -> Any:
        executor = self._executor or self._start(abandoned)
        self._marker[0] = -1
        call = operator.methodcaller("evaluate", _pickled(positions), stop_early)
        pairs, seconds = executor.submit(call, _Home()).result(self._timeout)
        self.seconds_each = seconds / len(pairs)
        return [value if trace is None else _failure(value, trace) for value, trace in pairs]


def _failure(error: Exception, trace: str) -> Failure:
    error.add_note(f"In the worker:\n{trace}")
    return Failure(error)
