"""The limits of Linux's control groups, by which containers and Slurm share out a machine.

A limit on a group binds all those below it, so the least on the way to the root counts.
"""

import math
import os
import time
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import PurePosixPath

PROCESS = "/proc/self"
_FRESH_SECONDS = 0.1  # limits can change, but reading them for each check would slow a short fit


def cgroup_cores() -> float:
    """The quota of processor time, in cores, or infinity if there is none."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"  # version 2, then version 1
        with suppress(ValueError):  # no quota is written as "max" or -1
            quota, period = map(int, " ".join(_text(folder, name) for name in names).split())
            limits += [quota / period] if quota > 0 and period > 0 else []
    return min(limits)


def cgroup_memory() -> float:
    """The limit on memory, in bytes, or infinity if there is none."""
    names = "memory.max", "memory.limit_in_bytes"  # version 2, then version 1
    texts = (_text(folder, name).strip() for folder in _folders("memory") for name in names)
    return min(map(int, filter(str.isdecimal, texts)), default=math.inf)


def _folders(controller: str) -> list[str]:
    """The folders of the process's group and its parents, as far up as they are mounted."""
    return _mounted(PROCESS, _text(PROCESS, "cgroup"), controller)


@cache  # a cluster's node can have thousands of mounts
def _mounted(process: str, groups: str, controller: str) -> list[str]:
    paths = {}
    for line in groups.splitlines():
        _, controllers, path = line.split(":", 2)  # version 2 names no controller
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    folders = []
    for line in filter(None, _text(process, "mountinfo").split("\n")):
        words = line.split(" ")
        top, mount, kind, options = words[3], words[4], words[-3], words[-1]
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            group = paths[kind]
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            folders += [str(mount / each) for each in (below, *below.parents)]
    return folders


def _text(folder: str, name: str) -> str:
    return _text_at(folder, name, time.monotonic() // _FRESH_SECONDS)


@lru_cache(128)
def _text_at(folder: str, name: str, moment: float) -> str:
    try:
        with open(f"{folder}/{name}", "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
