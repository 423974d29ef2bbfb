"""The host's side of a black box: batches of evaluations, and who is to blame if one fails."""

import copy
import functools
import pickle
import traceback
import weakref
from collections.abc import Callable, MutableMapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.models.black_boxes import rows
from jaxmp.models.black_boxes.health import Health
from jaxmp.models.black_boxes.outputs import Outputs
from jaxmp.models.black_boxes.runners import Batch, Failure, InProcess, Runner
from jaxmp.support import host
from jaxmp.support.trees import Position

Failures = dict[int, Failure]  # by row


class Question(NamedTuple):
    """What to ask at each position of a batch.

    Attributes:
        value: the shapes of the model's value, or None if it is not wanted.
        gradient: the shapes of the position, if the user's gradient is wanted.
        others: the batches of that gradient's other arguments.
    """

    value: PyTree
    gradient: PyTree = None
    others: tuple[PyTree, ...] = ()


class Simulator:
    """A model with its runner.

    Attributes:
        name: what marks its calls in a traced program.
        gradient: a rule from `gradients`, or None.
        takes_requests: whether the runner's function is `in_worker.answer`.
        identity: a checksum of the user's function.
        listeners: each is given the positions, the values and the forecasts of every batch.
        takes_sizes: whether it is a `Program`, which checks the sizes of its outputs itself.
    """

    identity, takes_sizes = 0, False

    def __init__(
        self,
        runner: Runner,
        gradient: Any,
        *,
        raises: bool,
        is_vectorized: bool,
        takes_requests: bool,
    ) -> None:
        self.runner, self.raises, self.is_vectorized = runner, raises, is_vectorized
        self.gradient, self.takes_requests = gradient, takes_requests
        self.name, self.health = host.register(self), Health()
        self.outputs: Outputs | None = None
        self.listeners: list[Callable[[PyTree, PyTree, dict[str, np.ndarray]], None]] = []
        self._started: dict[bytes, Batch] = {}
        self._original: Simulator | None = None  # of a copy: the register holds it only weakly
        self._copies: MutableMapping[Any, Simulator] = weakref.WeakValueDictionary()

    def expecting(self, outputs: Outputs) -> "Simulator":
        """The same model and workers, whose values are read against these labels and types."""
        if outputs.is_plain and self.outputs is None:
            return self
        name = str(outputs.shapes), pickle.dumps(outputs.labels), outputs.forecasts
        other = copy.copy(self)
        other.outputs, other._original = outputs, self
        return self._copies.setdefault(name, other)  # so that new data compile nothing

    def __repr__(self) -> str:
        return self.name

    @property
    def is_cheap_to_repeat(self) -> bool:
        """A batch that fails is asked again in any case, and here no worker dies or times out."""
        return self.is_vectorized and isinstance(self.runner, InProcess)

    def start(self, value: PyTree, positions: PyTree) -> None:
        """Set the workers going on a batch whose values, of these shapes, will be asked for."""
        if (name := rows.name(positions)) not in self._started:
            requests = self._requests(Question(value), rows.split, positions)
            self._started[name] = self.runner.start(requests, stop_early=self.raises)

    def abandon(self) -> int:
        """Drop what was started and never asked for. It returns the runs that had begun."""
        return sum(self._started.pop(name).abandon() for name in list(self._started))

    def serve(
        self,
        work: Callable[[PyTree, bool], tuple[PyTree, Failures]],
        value: PyTree,
        inputs: tuple[Position, ...],
        tickets: np.ndarray,
        results: PyTree,
    ) -> None:
        """Fill the rows of `results` that are wanted and succeed, and deal with the failures.

        Args:
            work: from some rows of `inputs`, and whether to stop early, to results and failures.
            value: the shapes of the model's value.
            inputs: the positions, then any cotangents. Rows of NaN, as on a trajectory that has
                already failed, are not worth evaluating.
        """
        is_wanted = tickets != host.SKIPPED
        for batch in inputs:
            is_wanted &= ~rows.is_nan(batch)
        if not is_wanted.any():
            return
        wanted, inputs, tickets = (
            is_wanted.nonzero()[0],
            rows.take(inputs, is_wanted),
            tickets[is_wanted],
        )
        stop_early = self.raises and bool(np.all(tickets == host.REAL))
        found, failures = work(inputs, stop_early)
        for i in sorted(failures, key=lambda i: (not failures[i].is_fatal, i)):
            failure = failures[i]
            if failure.position is None:
                failure = failure._replace(position=rows.take(inputs[0], i))
            if failure.is_fatal or tickets[i] == host.REAL:
                _blame(self.raises, failure)
            else:
                traceback.clear_frames(failure.error.__traceback__)
                host.hold(int(tickets[i]), self, functools.partial(_blame, self.raises, failure))
        rows.put(results, wanted, found)
        if not stop_early:
            is_lost = rows.is_nan(found)
            good = None if is_lost.all() else (value, rows.take(inputs[0], [np.argmin(is_lost)]))
            lost = np.flatnonzero(is_lost).tolist()
            self.health.note(good, [failures.get(i, _NO_NUMBER) for i in lost])
            self.check_alive()

    def check_alive(self, least_streak: int | None = None) -> None:
        """Raise if the model has failed many times in a row, and now fails where it once worked."""

        def attempt(good: tuple[PyTree, PyTree]) -> Failure | None:
            (value, _), failures = self.ask(Question(good[0]), good[1], True)
            failure = failures.get(0, _NO_NUMBER if rows.is_nan(value)[0] else None)
            return failure and failure._replace(position=rows.take(good[1], 0))

        if (failure := self.health.check(attempt, least_streak)) is not None:
            raise _error(
                "The model has stopped answering; mend it or its workers, and run again. It now "
                "fails even where it once worked,",
                failure,
            )

    def ask(
        self, question: Question, positions: PyTree, stop_early: bool
    ) -> tuple[tuple[PyTree, PyTree], Failures]:
        """The values and the gradients, NaN where they failed, and the failures."""
        count = rows.count(positions)
        answers = rows.blank((question.value, question.gradient), count)
        run = self._in_batches if self.is_vectorized else self._one_by_one
        forecasts: dict[str, np.ndarray] = {}
        failures = run(question, positions, (*answers, forecasts), stop_early)
        for listener in self.listeners if question.value is not None else ():
            listener(positions, answers[0], forecasts)
        return answers, failures

    def _requests(
        self, question: Question, parts: Callable[[PyTree], list[Any]], positions: PyTree
    ) -> list[Any]:
        if self.takes_sizes:
            sizes = _sizes(self.outputs.shapes if self.outputs else question.value)
            return [(x, sizes) for x in parts(positions)]
        if not self.takes_requests:
            return parts(positions)
        wants_value, wants_gradient = question.value is not None, question.gradient is not None
        cotangents = [self.outputs.cotangent(x) if self.outputs else x for x in question.others]
        columns = map(parts, (positions, *cotangents))
        return [
            (x, wants_value, y if wants_gradient else None) for x, *y in zip(*columns, strict=True)
        ]

    def _one_by_one(
        self, question: Question, positions: PyTree, answers: PyTree, stop_early: bool
    ) -> Failures:
        batch = self._started.pop(rows.name(positions), None) if self._started else None
        batch = batch or self.runner.start(
            self._requests(question, rows.split, positions), stop_early=stop_early
        )
        outcomes = batch.outcomes()
        values = answers[0]
        if getattr(values, "ndim", 0) == 1 and all(type(x) is float for x in outcomes):
            rows.store("fn", values, np.arange(len(values)), outcomes)  # the usual case, quickly
            return {}
        return _take_in(self.outputs, answers, range(len(outcomes)), outcomes, stop_early)

    def _in_batches(
        self, question: Question, positions: PyTree, answers: PyTree, stop_early: bool
    ) -> Failures:
        """One call for each worker. A call that fails is halved until the culprits are alone."""
        count = rows.count(positions)
        shares = np.array_split(np.arange(count), min(count, self.runner.width))
        failures: Failures = {}
        unexplained: Failures = {}
        while shares:
            requests = self._requests(question, functools.partial(_shared_out, shares), positions)
            outcomes = self.runner.map(requests, stop_early=stop_early)
            failed = _take_in(self.outputs, answers, shares, outcomes, stop_early)
            shares, whole = [], shares
            for k, failure in failed.items():
                first = int(whole[k][0])
                if len(whole[k]) == 1:
                    failures[first] = failure
                    continue
                failure = failure._replace(position=rows.take(positions, whole[k]))
                if failure.is_fatal or isinstance(failure.error, rows.WrongValue):
                    failures |= dict.fromkeys(whole[k].tolist(), failure)
                else:
                    unexplained = {first: failure}
                    shares += np.array_split(whole[k], 2)
            if any(stop_early or x.is_fatal for x in failures.values()):
                break
        return failures or (unexplained if stop_early else {})


_NO_NUMBER = Failure(ValueError("it returned NaN"))


def _sizes(shapes: PyTree) -> Any:
    if isinstance(shapes, dict):
        return {name: _sizes(x) for name, x in shapes.items()}
    return getattr(shapes, "size", None)


def _shared_out(shares: list[np.ndarray], batch: PyTree) -> list[PyTree]:
    return [rows.take(batch, share) for share in shares]


def _take_in(
    outputs: Outputs | None, answers: PyTree, places: Any, outcomes: list[Any], stop_early: bool
) -> Failures:
    """Store each outcome at its place, and return the failures by their index."""
    failures = {i: x for i, x in enumerate(outcomes) if isinstance(x, Failure)}
    if any(stop_early or x.is_fatal for x in failures.values()):
        return failures
    values, gradients, forecasts = answers
    for i, (place, outcome) in enumerate(zip(places, outcomes, strict=True)):
        if i in failures:
            continue
        try:
            if values is not None:
                value = outcome if gradients is None else outcome[0]
                value, found = outputs.read(value) if outputs else (value, {})
                rows.store("fn", values, place, value)
                for name, x in found.items():
                    if name not in forecasts:
                        shape = rows.count(values), *np.shape(x)[np.ndim(place) :]
                        forecasts[name] = np.full(shape, np.nan)
                    rows.store(f"fn's {name!r}", forecasts[name], place, x)
            if gradients is not None:
                rows.store("gradient", gradients, place, outcome[1])
        except rows.WrongValue as error:
            jax.tree.map(lambda x, place=place: x.__setitem__(place, np.nan), values)
            failures[i] = Failure(error)
    return failures


def _blame(raises: bool, failure: Failure) -> None:
    if raises or failure.is_fatal or isinstance(failure.error, rows.WrongValue):
        raise _error("The model failed", failure)
    host.rejections.append(_reason(failure.error))


def _reason(error: BaseException) -> str:
    kind = "ValueError" if isinstance(error, rows.WrongValue) else type(error).__name__
    return f"{kind}: {' '.join(str(error).split())}"


def _error(what: str, failure: Failure) -> host.ModelError:
    with np.printoptions(threshold=12):
        error = host.ModelError(f"{what} at {failure.position!r} with {_reason(failure.error)}")
    error.position, error.__cause__ = failure.position, failure.error
    return error
