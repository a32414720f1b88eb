"""The limit on memory is found on Windows, in nested control groups and under `ulimit -v`."""

import mmap
import os
import sys
import types

import pytest

from cirq_fsimgrad.simulators import memory

MIB = 2**20
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.fixture
def process(tmp_path, monkeypatch):
    """Stands in for /proc/self, on a machine with 1000 MiB and no limit on addresses."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "resource", None)
    sizes = {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": MIB}
    monkeypatch.setattr(os, "sysconf", sizes.__getitem__, raising=False)
    memory._lasting_limit.cache_clear()
    yield tmp_path
    memory._lasting_limit.cache_clear()


@pytest.mark.parametrize(
    ("groups", "kind", "root", "limits", "expected"),
    [
        ("0::/job/step/task", "cgroup2", "/", {"job": 300, "job/step": 500, "other": 1}, 300),
        ("0::/user/app", "cgroup2", "/", {"user": "max", "user/app": 200}, 200),
        ("0::/", "cgroup2", "/", {"": 400}, 400),
        ("0::/user", "cgroup2", "/", {"user": 5000}, 1000),
        ("5:cpu:/a\n4:memory:/job/step\n0::/", "cgroup", "/", {"a": 1, "job": 300}, 300),
        ("4:cpu,memory:/box/job", "cgroup", "/box", {"": 600, "job": 100}, 100),
        ("4:memory:/elsewhere", "cgroup", "/box", {"": 600}, 600),
        ("garbage", "cgroup2", "/", {"": 600}, 1000),
    ],
)
def test_the_least_limit_above_the_process_counts(process, groups, kind, root, limits, expected):
    mount = process / "mount"
    (process / "cgroup").write_text(groups + "\n")
    (process / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 /dev/sda rw\n"
        f"30 20 0:26 {root} {mount} rw shared:4 - {kind} none rw\n"
    )
    for folder, limit in limits.items():
        (mount / folder).mkdir(parents=True, exist_ok=True)
        text = limit if limit == "max" else limit * MIB
        (mount / folder / (V2 if kind == "cgroup2" else V1)).write_text(f"{text}\n")
    assert memory.machine_memory() == expected * MIB


def test_windows_is_asked_through_psutil(process, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    psutil = types.SimpleNamespace(virtual_memory=lambda: types.SimpleNamespace(total=700 * MIB))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    with pytest.raises(ValueError, match="take 1,024 MiB, and this process may use 700 MiB"):
        memory.require_memory(25, density=False, copies=2)


def test_what_is_left_of_the_address_space_counts(process, monkeypatch):
    limit = [-1]
    resource = types.SimpleNamespace(
        RLIMIT_AS=9, RLIM_INFINITY=-1, getrlimit=lambda _: (*limit, -1)
    )
    monkeypatch.setattr(memory, "resource", resource)
    (process / "statm").write_text(f"{300 * MIB // mmap.PAGESIZE} 10 10 1 0 5 0\n")
    assert memory.machine_memory() == 1000 * MIB
    limit[0] = 800 * MIB
    assert memory.machine_memory() == 500 * MIB
