"""Running chains, as a task for the driver."""

import contextlib
import dataclasses
import math
import time
from typing import Any, NamedTuple

from jaxmp.chains import doubts, stopping
from jaxmp.chains.checkpoints import resuming
from jaxmp.chains.checkpoints.saver import Contents
from jaxmp.chains.doubts import Doubts
from jaxmp.chains.driver import Session, Task
from jaxmp.chains.processes import Team
from jaxmp.chains.progress import Status
from jaxmp.chains.run import Run
from jaxmp.chains.stopping import Goal
from jaxmp.diagnostics.mixing import Worst
from jaxmp.support import host

_PIECE_SECONDS = 0.4  # between looks at the bar, the checkpoint and Ctrl-C
_MOST_STEPS = 2**20


class Stage(NamedTuple):
    """A run between two pieces."""

    run: Run
    doubts: Doubts
    mixing: Worst = stopping.UNKNOWN  # at the last look
    size: int = 1  # the steps that fit in a piece
    step_cost: float = 0.0  # in evaluations, lately


@dataclasses.dataclass(frozen=True)
class Stepping(Task[Stage]):
    goal: Goal | None
    team: Team
    warming: Session  # the share of the time that warm-up may take
    identity: dict[str, Any]  # what tells this run from another, for its checkpoint

    def first(self, run: Run) -> Stage:
        return self._looked(Stage(run, Doubts.none(run)))

    def advance(self, stage: Stage) -> Stage:
        began, size = time.perf_counter(), int(min(stage.size, max(self._room(stage), 1)))
        room = math.inf if self.goal is None else self.goal.evaluations_left(stage.run) / 4
        run = stage.run.advance(size, room)
        taken = run.done - stage.run.done
        fits = int(taken * _PIECE_SECONDS / (time.perf_counter() - began))
        votes = self.team.gather(max(1, min(fits, _MOST_STEPS)), not self._must_hurry(run))
        size, has_time = votes.min(axis=0).tolist()
        cost = (run.work[0].sum() - stage.run.work[0].sum()) / taken
        run = run if has_time else run.hurried()
        return self._looked(Stage(run, stage.doubts.after(stage.run), stage.mixing, size, cost))

    def _must_hurry(self, run: Run) -> bool:
        """Warm-up may take half of what the chains have, so that a limit leaves draws."""
        if self.goal is None or run.done >= run.num_warmup - 1:
            return False
        return self.warming.seconds_left <= 0 or run.work[0].sum() > self.goal.evaluations_left(run)

    def _looked(self, stage: Stage) -> Stage:
        if self.goal is None:
            return stage
        return stage._replace(mixing=self.goal.look(stage.run, stage.mixing))

    def _room(self, stage: Stage) -> float:
        """The steps that it may take before it must decide again."""
        run = stage.run
        if self.goal is None:
            return run.total - run.done
        look = run.num_warmup + min(stopping.next_look(run.steps), run.num_steps)
        return min(look - run.done, self.goal.affordable(run, stage.step_cost))

    def is_finished(self, stage: Stage) -> bool:
        run, goal = stage.run, self.goal
        if goal is None or run.done == run.total:
            return run.done == run.total
        is_spent = self._room(stage) == 0 and self.may_pause(stage)
        return is_spent or goal.is_met(stage.mixing) or goal.is_hopeless(run, stage.mixing)

    def may_pause(self, stage: Stage) -> bool:
        return stage.run.num_kept > 0

    def status(self, stage: Stage) -> Status:
        run = stage.run
        label = "warm-up" if run.done < run.num_warmup else "sampling"
        if self.goal is None:
            return Status(label, run.done, "step", run.total)
        return Status(
            label, run.done, "step", note=f"ESS {stage.mixing.ess:.0f} of {self.goal.ess}"
        )

    def contents(self, stage: Stage) -> Contents:
        run = stage.doubts.sound(stage.run)
        is_complete = run is stage.run and self.is_finished(stage)
        return resuming.contents(run, self.identity, is_complete=is_complete)

    def settled(self, stage: Stage) -> Stage:
        """A signal that stops a run may have stopped its model too."""
        if not self.is_finished(stage):
            return stage._replace(run=stage.doubts.sound(stage.run))
        doubts.check_alive(stage.run)
        return stage._replace(doubts=Doubts.none(stage.run))

    def salvaged(self, stage: Stage, error: Exception) -> Stage:
        """A piece that fails returns nothing, so halving finds the steps before the failure."""
        run, left = stage.run, 1
        if isinstance(error, host.ModelError):
            run, known = stage.doubts.sound(run), stage.doubts
            if self.team.is_alone and not self.is_finished(stage):
                left = int(min(stage.size, self._room(stage), run.engine.room(run.chains)))
            while left > 1:
                try:
                    with host.original_errors():
                        further = run.advance(left // 2)
                    run, known, left = further, known.after(run), left - (further.done - run.done)
                except host.ModelError:
                    left //= 2
            run = known.sound(run)
        with contextlib.suppress(AttributeError):
            error.result = run.result(is_complete=run.done == run.total)  # type: ignore[attr-defined]
        error.add_note("The draws so far are in this exception's `result`.")
        return Stage(run, Doubts.none(run))
