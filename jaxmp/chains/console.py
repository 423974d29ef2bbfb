"""The progress bar, Ctrl-C and SIGTERM."""

import contextlib
import contextvars
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_shared: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, done: int, total: int | None, unit: str = "step"
) -> Iterator[Any]:
    """A tqdm bar. With `progress` None, it shows only in a terminal or a notebook."""
    if (bar := _shared.get()) is not None:
        bar.unit = unit
        bar.reset()
        bar.n = bar.last_print_n = bar.initial = done
        yield bar
        return
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm

    with tqdm(total=total, initial=done, disable=not progress, unit=unit, unit_scale=True) as bar:
        yield bar


@contextlib.contextmanager
def one_bar(progress: bool | None) -> Iterator[Any]:
    """A bar with no end, which every `progress_bar` within the block takes over in turn."""
    with progress_bar(progress, 0, None) as bar:
        token = _shared.set(bar)
        try:
            yield bar
        finally:
            _shared.reset(token)


class Terminated(SystemExit):
    """Ends the process in order, with the status that a shell gives one killed by SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Interrupt:
    """Whether the work has been told to stop. `signal` is SIGINT, SIGTERM, or else 0."""

    def __init__(self) -> None:
        self.signal, self._may_raise = 0, False

    def is_set(self) -> bool:
        return self.signal != 0

    def set(self, number: int) -> None:
        """Take note of a signal, perhaps one that only another process got."""
        self.signal = max(self.signal, int(number))

    @contextlib.contextmanager
    def abandoning(self) -> Iterator[None]:
        """Around work that can be dropped at any point: there, SIGTERM raises `Terminated` at once.

        A scheduler kills a job soon after its warning, so a long step cannot be waited for.
        """
        before, self._may_raise = self._may_raise, True
        try:
            if self.signal == signal.SIGTERM:
                raise Terminated
            yield
        finally:
            self._may_raise = before

    def _handle(self, number: int, frame: Any) -> None:
        is_repeat = self.signal == signal.SIGTERM  # a scheduler may send it by several routes
        self.set(number)
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        elif self._may_raise and not is_repeat:
            raise Terminated


_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_in_force: list[Interrupt] = []


@contextlib.contextmanager
def deferred_interrupt(*, ctrl_c: bool = True) -> Iterator[Interrupt]:
    """Turn SIGTERM and the first Ctrl-C into a flag, so that a loop can stop and save.

    A second Ctrl-C raises. After SIGTERM, leaving the block raises `Terminated`. Nested blocks
    share one flag. A signal for which the program has a handler of its own is left to that.
    """
    if threading.current_thread() is not threading.main_thread():
        yield Interrupt()
        return
    interrupt = _in_force[-1] if _in_force else Interrupt()
    ours = [n for n, default in _DEFAULTS.items() if signal.getsignal(n) is default]
    ours = [n for n in ours if n == signal.SIGTERM or (ctrl_c and not interrupt.is_set())]
    may_raise, interrupt._may_raise = interrupt._may_raise, False
    _in_force.append(interrupt)
    try:
        for number in ours:
            signal.signal(number, interrupt._handle)
        yield interrupt
    finally:
        _in_force.pop()
        interrupt._may_raise = may_raise
        for number in ours:
            signal.signal(number, _DEFAULTS[number])
        if interrupt.signal == signal.SIGTERM:
            raise Terminated
