"""The limits of control groups, on made-up files."""

import math
import os

import pytest

from ebgmm_fast.support import cgroups
from ebgmm_fast.support.memory import memory_limit
from ebgmm_fast.support.threads import thread_count

V2 = "30 23 0:26 / {0}/two rw shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "37 36 0:33 ROOT {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "38 36 0:34 ROOT {0}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "40 36 0:36 ROOT {0}/memory rw - cgroup cgroup rw,memory\n"
    "41 36 0:37 / /home rw - ext4  rw"
)


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 50_000}


# The mounts, the process's groups, their files, and the cores and bytes that those allow.
MACHINES = {
    "a container": (
        V2,
        "0::/",
        {"two/cpu.max": "250000 100000", "two/memory.max": 7000},
        2.5,
        7000,
    ),
    "a step of a job, beside another job": (
        V2,
        "0::/slurm/job:1/step",
        {"two/slurm/job:1/step/cpu.max": "max 100000", "two/slurm/job:1/step/memory.max": "max"}
        | {"two/slurm/job:1/cpu.max": "300000 100000", "two/slurm/job:1/memory.max": 5000}
        | {"two/slurm/cpu.max": "900000 100000", "two/slurm/memory.max": 9000}
        | {"two/slurm/job:2/cpu.max": "1000 100000", "two/slurm/job:2/memory.max": 1},
        3,
        5000,
    ),
    "version 1 beside version 2": (
        V1.replace("ROOT", "/") + "\n" + V2,
        "4:memory:/a/b\n3:cpuset:/other\n2:cpu,cpuacct:/c/d\n0::/",
        {"memory/a/memory.limit_in_bytes": 6000, "memory/a/b/memory.limit_in_bytes": 2**63 - 4096}
        | quota("cpu/c/d", -1)
        | quota("cpu/c", 25_000)
        | quota("cpu/other", 1000),
        0.5,
        6000,
    ),
    "a group within a container that sees its host's paths": (
        V1.replace("ROOT", "/docker/1f"),
        "4:memory:/docker/1f/inner\n2:cpu,cpuacct:/docker/1f",
        {"memory/memory.limit_in_bytes": 8000, "memory/inner/memory.limit_in_bytes": 4000}
        | quota("cpu", 200_000),
        4,
        4000,
    ),
    "no limits": (V2, "0::/user", {"two/user/cpu.max": "max 100000"}, math.inf, math.inf),
    "no groups": ("", "", {}, math.inf, math.inf),
}


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such groups")
@pytest.mark.parametrize("machine", MACHINES)
def test_the_least_limit_on_the_way_to_the_root_counts(machine, tmp_path, monkeypatch):
    mounts, groups, files, cores, memory = MACHINES[machine]
    for name, text in (files | {"mountinfo": mounts.format(tmp_path), "cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n".lstrip())
    monkeypatch.setattr(cgroups, "PROCESS", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})
    assert (cgroups.cgroup_cores(), cgroups.cgroup_memory()) == (cores, memory)
    assert thread_count(None) == math.ceil(min(cores, 64))
    assert memory_limit() == memory if memory < math.inf else memory_limit() > 1e8

    for name in files:  # a scheduler resizes the job
        (tmp_path / name).write_text("max")
    monkeypatch.setattr(cgroups, "_FRESH_SECONDS", 1e-6)
    assert thread_count(None) == 64
    assert memory_limit() > 1e8
