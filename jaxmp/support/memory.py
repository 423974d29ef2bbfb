"""How much memory this job may use."""

import contextlib
import math
import os
import pathlib
from collections.abc import Iterator

_MEMBERSHIP, _GROUPS = pathlib.Path("/proc/self/cgroup"), pathlib.Path("/sys/fs/cgroup")


def host_limit() -> float:
    """The bytes of this machine, or fewer if a scheduler or a container has set a limit."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[pathlib.Path]:
    """Of our control group and all above it: Slurm limits the job, not the task."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield _GROUPS / each / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _GROUPS / "memory" / each / "memory.limit_in_bytes"
