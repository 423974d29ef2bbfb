"""The progress bar and Ctrl-C."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any


def progress_bar(progress: bool | None, done: int, total: int) -> Any:
    """A tqdm bar. With `progress` None, it shows only in a terminal or a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm

    return tqdm(total=total, initial=done, disable=not progress, unit="step", unit_scale=True)


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, to be seen between pieces. A second one raises."""
    flag = threading.Event()

    def handle(number: int, frame: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield flag
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
