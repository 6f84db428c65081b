"""The cores and the memory that this process may use.

Neither Python nor psutil follows a Linux control group that lies within others,
as a SLURM job's does, so that is done here.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

#: Where Linux lists this process's control groups, and where it mounts them.
MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def cores() -> int:
    """Return the number of threads that can run at once."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return max(1, min([allowed, *(math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2)]))


@cache
def memory_bytes() -> int:
    """Return the machine's memory, or the least limit on this process."""
    import psutil

    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits), *_address_space()])


def _address_space() -> Iterator[int]:
    """Yield the limit of ``ulimit -v``, if there is one."""
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield limit


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """Yield the numbers in some files, for this process's group and each around it that sets a limit.

    Version 2 of control groups has one hierarchy, whose `controller` is empty.
    """
    innermost = PurePosixPath("/")
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()):
            innermost = PurePosixPath(path) if controller in controllers.split(",") else innermost
    for group in (innermost, *innermost.parents):
        folder = CGROUPS / controller / str(group).lstrip("/")
        with suppress(OSError, ValueError):  # "max" means no limit, and so does -1
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers
