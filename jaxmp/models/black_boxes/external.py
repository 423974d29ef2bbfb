"""A program that reads and writes files, as a black box."""

import contextlib
import dataclasses
import os
import pathlib
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import cloudpickle
from jaxtyping import PyTree

from jaxmp.models.black_boxes import program, runners
from jaxmp.models.black_boxes.black_box import BlackBox, black_box
from jaxmp.support import checks

cloudpickle.register_pickle_by_value(program)

_MOST_KEPT = 10  # folders of failed runs, and one more for each worker


def external(
    command: Sequence[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    write: Callable[[PyTree, pathlib.Path], Any],
    read: Callable[[pathlib.Path], Any],
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    gradient: Literal["finite"] | None = None,
    env: Mapping[str, str] | None = None,
) -> BlackBox:
    """Make a program a `black_box`: the forward map of an `InverseProblem`, or a log density.

    Each run gets a new copy of `folder` at `path`, in the system's temporary folder. It calls
    `write(q, path)`, runs `command` there with no shell, and returns `read(path)`.

    A run fails if the exit status is not 0, or if `read` raises or finds too few numbers. Its error
    shows the status and the end of the output, and names the copy, which is then kept.

    Args:
        command: the program and its arguments, as a list. It may lie in `folder`.
        folder: the program's input files. It is never changed.
        write: puts the parameters, which are NumPy arrays, into files under `path`.
        read: returns the outputs. What the program printed is in `path / "jaxmp-output.txt"`.
        workers, executor, on_error: as for `black_box`. An executor's workers must see `folder`.
        timeout: the most seconds for the program. Then all its processes are ended.
        gradient: "finite", for central differences.
        env: environment variables to add.

    Examples:
        >>> import sys, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = jaxmp.external(
        ...         [sys.executable, "-c", "print(-float(open('in.txt').read()) ** 2)"],
        ...         folder,
        ...         write=lambda q, path: (path / "in.txt").write_text(str(q)),
        ...         read=lambda path: np.loadtxt(path / "jaxmp-output.txt"),
        ...     )
        ...     float(model(3.0))
        -9.0
    """
    if not isinstance(command, list | tuple) or not command:
        raise TypeError(
            'command must be a list of the program and its arguments, such as ["mf6", "-s"], '
            f"since no shell splits it; got {command!r}."
        )
    if not isinstance(folder, str | os.PathLike) or not os.path.isdir(os.path.expanduser(folder)):
        raise ValueError(f"folder must be the folder of the program's input files, got {folder!r}.")
    for name, fn, call in (("write", write, "(q, path)"), ("read", read, "(path)")):
        if not callable(fn):
            raise TypeError(f"{name} must be a function {name}{call}, got {type(fn).__name__}.")
    if callable(gradient):
        raise ValueError('gradient must be "finite" or None. For an adjoint, use black_box.')
    checks.positive("timeout", timeout)
    path, (name, *arguments) = pathlib.Path(folder).expanduser().resolve(), map(str, command)
    added = {str(key): str(value) for key, value in (env or {}).items()}
    if executor is None and not shutil.which(path / name):  # a cluster has programs of its own
        if (found := shutil.which(os.path.expanduser(name), path=added.get("PATH"))) is None:
            raise ValueError(
                f"command[0] is {name!r}, which is no program on the PATH or in folder: give its "
                "whole path, see that it may be executed, and give each argument apart."
            )
        name = os.path.abspath(found)
    most_kept = _MOST_KEPT + (0 if workers is None else checks.count("workers", workers))
    run = program.Program([name, *arguments], path, write, read, timeout, added, most_kept)
    with run.copied() as copy, contextlib.suppress(Exception):
        run = dataclasses.replace(run, stale=read(copy))
    box = black_box(
        run if executor is None else runners.ByValue(run),
        gradient=gradient,
        workers=workers,
        executor=executor,
        on_error=on_error,
    )
    box.simulator.takes_sizes = True
    return box
