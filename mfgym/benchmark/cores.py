"""How many cores this process may use, which on a cluster is seldom the machine's number."""

import math
import os
from pathlib import Path

CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """The fewer of those that it is pinned to and those that its container may keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)  # Linux alone has it
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    try:
        quota, period = map(int, CONTAINER_QUOTA.read_bytes().split())
    except (OSError, ValueError):  # there is none, or it is "max"
        return cores
    return min(cores, math.ceil(quota / period))
