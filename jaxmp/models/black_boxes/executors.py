"""A model on someone else's executor, whose queue and workers cannot be seen."""

import queue
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

from jaxmp.models.black_boxes import in_worker
from jaxmp.models.black_boxes.runners import Batch, ByValue, Failure, Runner, timed_out

_LEAST_PATIENCE = 10.0  # seconds for a free worker to turn up, as after a restart


def _width(executor: Any) -> int:
    """How many tasks it says that it runs at once. The standard has no name for that."""
    if hasattr(client := getattr(executor, "_client", executor), "nthreads"):  # Dask
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or 1


class OnExecutor(Runner):
    """A timeout counts a task's own time, never its wait in the queue. It cannot end the task."""

    def __init__(
        self, fn: Callable[[Any], Any], executor: Any, timeout: float | None, width: int | None
    ) -> None:
        self.width = width or _width(executor)
        is_dask = any(x.__module__.startswith("distributed.") for x in type(executor).__mro__)
        # Unless told, Dask answers a task that it has seen before with the old value or error.
        self._options = {"pure": False} if is_dask else {}
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._fn, self._timeout, self._timed = fn, timeout, ByValue(in_worker.timed)

    def _submit(self, news: queue.SimpleQueue[Any], *call: Any) -> Future[Any]:
        future = self._executor.submit(*call, **self._options)
        future.add_done_callback(news.put)
        return future

    def start(self, positions: list[Any], *, stop_early: bool) -> Batch:
        call = (self._fn,) if self._timeout is None else (self._timed, self._fn)
        news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: dict[Future[Any], int] = {}
        found: list[Any] = [None] * len(positions)

        def abandon() -> int:
            return sum(not future.cancel() for future in pending)

        def outcomes() -> list[Any]:
            try:
                self._collect(news, pending, found, stop_early)
            except Exception as error:
                found[min(pending.values(), default=0)] = Failure(error, is_fatal=True)
            finally:
                abandon()
            return found

        try:
            for i, position in enumerate(positions):
                pending[self._submit(news, *call, position)] = i
        except BaseException as error:
            abandon()
            if not isinstance(error, Exception):
                raise
            found[0] = Failure(error, is_fatal=True)
            return Batch(lambda: found)
        return Batch(outcomes, abandon)

    def _collect(
        self,
        news: queue.SimpleQueue[Any],
        pending: dict[Future[Any], int],
        outcomes: list[Any],
        stop_early: bool,
    ) -> None:
        """Move answers from `pending` to `outcomes`. What is left there is for cancelling."""

        def take(seconds: float | None) -> bool:
            """Whether anything came in that time."""
            try:
                future = news.get(timeout=seconds)
            except queue.Empty:
                return False
            if future in pending:
                outcome = self._outcome(future)
                outcomes[pending.pop(future)] = outcome
                failures.extend([outcome] if isinstance(outcome, Failure) else [])
            return True

        def is_over() -> bool:
            return not pending or (stop_early and bool(failures))

        failures: list[Failure] = []
        while not is_over() and take(self._timeout):
            pass
        if is_over() or self._timeout is None:
            return
        # After a silence, each task either hangs or has not begun. An empty task behind them all
        # tells which, even on Dask, whose futures never say that they are running.
        if not all(future.running() for future in pending):
            probe, patience = self._submit(news, int), max(self._timeout, _LEAST_PATIENCE)
            while not probe.done() and not is_over():
                if not take(patience):
                    probe.cancel()
                    raise TimeoutError(
                        f"the executor has stopped answering: {patience} s after the timeout, its "
                        "workers are still all hung or gone. Restart them"
                    )
        deadline = time.monotonic() + self._timeout
        while not is_over() and take(max(deadline - time.monotonic(), 0)):
            pass
        if not is_over():
            for i in pending.values():
                outcomes[i] = timed_out(self._timeout)

    def _outcome(self, future: Future[Any]) -> Any:
        try:
            answer = future.result()
        except (BrokenExecutor, CancelledError):
            raise
        except (Exception, SystemExit) as error:
            return Failure(error)
        if self._timeout is None:
            return answer
        return answer[0] if answer[1] <= self._timeout else timed_out(self._timeout)
