"""Leaves a run at its last sound step when its model fails or its process is told to end."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from jaxmp.chains.console import Interrupt, Terminated
from jaxmp.chains.run import Run
from jaxmp.support import host

_SHARED = ("engine", "chains", "records")  # never changed in place, or only beyond `done`
_LAST_STREAK = 4  # failures at the very end of a run that make its model worth a check


class Recovery:
    """Steps in which a black box rejected proposals are in doubt until it answers again.

    The model may have died during them. They are never saved, and are taken back if it has.
    """

    def __init__(self, run: Run, *, is_alone: bool) -> None:
        self._run, self._is_alone = run, is_alone
        self._models = [model for model in run.engine.black_boxes if not model.raises]
        self._counts = [(x.health.successes, x.health.failures) for x in self._models]
        self._before_doubt: dict[int, dict[str, Any]] = {}  # the run as it was, by model
        run.engine.after_piece = self._take_note

    def _take_note(self) -> None:
        for i, model in enumerate(self._models):
            successes, failures = self._counts[i]
            self._counts[i] = (model.health.successes, model.health.failures)
            if model.health.successes > successes:
                self._before_doubt.pop(i, None)
            if model.health.failures > failures and i not in self._before_doubt:
                self._before_doubt[i] = _copied(vars(self._run))

    def _roll_back(self) -> None:
        if self._before_doubt:
            earliest = min(self._before_doubt.values(), key=lambda x: x["done"])
            vars(self._run).update(_copied(earliest))

    def advance(self, most_steps: int, interrupt: Interrupt) -> int:
        """`Run.advance`, but SIGTERM does not wait for a step, and a failure loses no step."""
        engine = self._run.engine
        most_steps = min(most_steps, engine.room(self._run.chains))
        if self._is_alone:  # processes that share a mesh can only stop together
            engine.while_waiting = interrupt.abandoning
        try:
            with host.original_errors():
                return self._run.advance(most_steps)
        except Terminated:
            return 0
        except host.ModelError:
            self._roll_back()
            self._close_in(most_steps if self._is_alone else 1)
            self._roll_back()
            raise

    def _close_in(self, num_steps: int) -> None:
        """Take those of the next `num_steps` that come before the one that fails."""
        while num_steps > 1 and self._run.done < self._run.total:
            try:
                with host.original_errors():
                    num_steps -= self._run.advance(num_steps // 2)
            except host.ModelError:
                num_steps //= 2

    @contextlib.contextmanager
    def undoubted(self) -> Iterator[None]:
        """Inside, the run stands before the steps that are in doubt."""
        now = dict(vars(self._run))
        self._roll_back()
        try:
            yield
        finally:
            vars(self._run).update(now)

    def settle(self) -> None:
        """End all doubt. A signal that stops a run may have stopped its model too."""
        if self._run.done < self._run.total:
            return self._roll_back()
        try:
            for model in self._models:
                model.check_alive(_LAST_STREAK)
        except host.ModelError:
            self._roll_back()
            raise


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: x if name in _SHARED else copy.deepcopy(x) for name, x in attributes.items()}
