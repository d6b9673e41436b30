"""The memory and the cores that a process may use, on made-up trees of control groups."""

import builtins
import io
import os
import time

import pytest

import kalmanac as km
from kalmanac.core import _resources
from kalmanac.core._resources import available_cores, available_memory
from support.problems import unit_model

GB = 10**9
HOST = 1024 * (60_000_000 + 4_000_000)
UNLIMITED = 2**63 - 4096  # how version 1 writes no limit


@pytest.fixture
def machine(monkeypatch):
    """Gives a function that sets the files of a host with 96 cores, and returns the reads of them.

    Relative names are under /sys/fs/cgroup.
    """
    files, reads, real_open = {}, [], open

    def made_up_open(path, *args, **options):
        if not (name := str(path)).startswith(("/proc/", "/sys/")):
            return real_open(path, *args, **options)
        reads.append(name)
        if name not in files:
            raise FileNotFoundError(name)
        return io.StringIO(f"{files[name]}\n")

    def describe(own_groups, contents):
        files["/proc/meminfo"] = "MemAvailable: 60000000 kB\nSwapFree: 4000000 kB"
        files["/proc/self/cgroup"] = own_groups
        files.update({os.path.join("/sys/fs/cgroup", k): v for k, v in contents.items()})
        return reads

    monkeypatch.setattr(builtins, "open", made_up_open)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(96)), raising=False)
    _resources._cores_within_quota.cache_clear()
    yield describe
    _resources._cores_within_quota.cache_clear()


MEMORY = {
    "no groups": ("", {}, HOST),
    "no limit": ("0::/a", {"a/memory.max": "max", "a/memory.current": GB}, HOST),
    "a limit above the host's memory": ("0::/", {"memory.max": 500 * GB}, HOST),
    "nested": ("0::/jobs/7", {"jobs/7/memory.max": GB, "jobs/8/memory.max": 1}, GB),
    "a parent that siblings have filled": (
        "0::/jobs/7",
        {"jobs/7/memory.max": 4 * GB, "jobs/memory.max": 9 * GB, "jobs/memory.current": 8 * GB},
        GB,
    ),
    "cache is reclaimable, and shared memory is not": (
        "0::/",
        {
            "memory.max": 1000,
            "memory.current": 900,
            "memory.stat": "file 700\nshmem 400\nactive_file 100\ninactive_file 200\n"
            "slab_reclaimable 10",
        },
        410,
    ),
    "over its limit": ("0::/", {"memory.max": GB, "memory.current": 2 * GB}, 0),
    "version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/jobs/7\n0::/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": 1,
            "memory/jobs/7/memory.limit_in_bytes": 1000,
            "memory/jobs/7/memory.usage_in_bytes": 900,
            "memory/jobs/7/memory.stat": "inactive_file 5\ntotal_inactive_file 200",
        },
        300,
    ),
    "version 1 under a parent that is not mounted": (
        "4:memory:/docker/abc",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"hierarchical_memory_limit {GB}",
        },
        GB,
    ),
    "a branch mounted in another place": (
        "4:memory:/docker/abc/job",
        {
            "/proc/self/mountinfo": "40 36 0:36 /docker/abc /sys/own rw master:9 - cgroup cgroup "
            "rw,memory\n41 36 0:37 / /sys/other rw - cgroup cgroup rw,devices",
            "/sys/own/job/memory.limit_in_bytes": GB,
            "/sys/other/memory.limit_in_bytes": 1,
        },
        GB,
    ),
    "version 2 beside version 1": (
        "1:cpu:/\n0::/a:b",
        {
            "/proc/self/mountinfo": "46 36 0:42 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw",
            "unified/a:b/memory.max": GB,
        },
        GB,
    ),
    "unreadable text": ("nonsense", {"memory.max": "", "/proc/self/mountinfo": "1 2"}, HOST),
}
CORES = {
    "no groups": ("", {}, 96),
    "no quota": ("0::/", {"cpu.max": "max 100000"}, 96),
    "a quota": ("0::/", {"cpu.max": "200000 100000"}, 2),
    "part of a core": ("0::/", {"cpu.max": "5000 50000"}, 1),
    "rounded up": ("0::/", {"cpu.max": "250000 100000"}, 3),
    "more than the affinity": ("0::/", {"cpu.max": "20000000 100000"}, 96),
    "a parent's": ("0::/a/b", {"a/b/cpu.max": "8000 1000", "a/cpu.max": "4000 1000"}, 4),
    "version 1": (
        "3:cpuset:/other\n2:cpu,cpuacct:/job",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 300000,
            "cpu/job/cpu.cfs_period_us": 50000,
        },
        6,
    ),
}


@pytest.mark.parametrize("case", MEMORY)
def test_available_memory(machine, case):
    *description, expected = MEMORY[case]
    machine(*description)
    assert available_memory() == expected


@pytest.mark.parametrize("case", CORES)
def test_available_cores(machine, case):
    *description, expected = CORES[case]
    machine(*description)
    assert available_cores() == expected


def test_a_result_is_refused_once_the_container_has_filled(machine):
    machine("0::/", {"memory.max": 4 * GB})
    assert available_memory() == 4 * GB
    machine("0::/", {"memory.current": 39 * GB // 10})
    with pytest.raises(MemoryError, match=r"0\.1 GB is available"):
        unit_model().simulate(10**7)


def test_small_calls_read_the_limits_once_a_second(machine, monkeypatch):
    kf = km.KalmanFilter(unit_model())
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    reads = machine("0::/", {"cpu.max": "2000 1000"})
    assert available_cores() == 2
    reads.clear()
    kf.filter([1, 2, 3])
    assert not reads

    machine("0::/", {"cpu.max": "5000 1000"})
    monkeypatch.setattr(time, "monotonic", lambda: 101.0)
    assert available_cores() == 5
