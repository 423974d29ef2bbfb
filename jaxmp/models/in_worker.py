"""What runs inside a worker. It is sent by value, so that no worker imports jaxmp or JAX."""

import copy
import mmap
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import types
from numbers import Real
from typing import Any

HOME = "_jaxmp_worker"  # a module that keeps the model, and `evaluate`, between tasks


def start(model: bytes, marker_path: str, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    home: Any = types.ModuleType(HOME)
    with open(marker_path, "r+b") as file:
        home.marker = memoryview(mmap.mmap(file.fileno(), 4)).cast("i")
    home.fn, home.evaluate = pickle.loads(model), evaluate
    sys.modules[HOME] = home


def evaluate(positions: bytes, stop_early: bool) -> tuple[list[Any], float]:
    """For each position (value, None) or (exception, its traceback); and the seconds taken."""
    home, outcomes, began = sys.modules[HOME], [], time.perf_counter()
    for i, position in enumerate(pickle.loads(positions)):
        home.marker[0] = i  # tells the parent where, should this process die
        try:
            value = home.fn(position)  # copied, since the model may reuse a buffer
            outcomes.append(
                (float(value) if isinstance(value, Real) else copy.deepcopy(value), None)
            )
        except Exception as error:
            outcomes.append((_portable(error), traceback.format_exc()))  # type: ignore[arg-type]
            if stop_early:
                break
    return outcomes, time.perf_counter() - began


def _portable(error: Exception) -> Exception:
    from loky.backend.reduction import dumps

    try:
        pickle.loads(dumps(error))
    except Exception:
        return RuntimeError(repr(error))
    return error
