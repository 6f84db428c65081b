"""Limits on cores and memory, against stand-ins for each system's answers; and the check before the demo."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from cfimp.base import machine
from cfimp.forest import Runner

GB = 10**9
SYSTEMS = {
    "macOS or Windows": (None, {}, 64, 256 * GB),
    "no limit": ("0::/a", {"a/cpu.max": "max 100000", "a/memory.max": "max"}, 64, 256 * GB),
    "a container": ("0::/", {"cpu.max": "150000 100000", "memory.max": 4 * GB}, 2, 4 * GB),
    "a SLURM job": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/job_7/cpu.max": "400000 100000",
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/job_7/step_0/memory.max": "max",
        },
        4,
        8 * GB,
    ),
    "version 1": (
        "4:memory:/slurm/job\n2:cpu,cpuacct:/docker/hidden\n0::/",
        {
            "cpu/cpu.cfs_quota_us": 300000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/slurm/job/memory.limit_in_bytes": GB,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
        },
        3,
        GB,
    ),
    "version 1, no limit": (
        "2:cpu:/",
        {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
        64,
        256 * GB,
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_least_limit_holds(system, tmp_path, monkeypatch):
    membership, files, cores, memory = SYSTEMS[system]
    for name, content in (files | ({"own": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GB))
    assert (machine.cores.__wrapped__(), machine.memory_bytes.__wrapped__()) == (cores, memory)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_the_memory_heeds_a_limit_on_the_address_space():
    code = "from cfimp.base.machine import memory_bytes; print(memory_bytes())"
    call = ["sh", "-c", 'ulimit -v 1000000; exec "$0" -c "$1"', sys.executable, code]
    assert int(subprocess.run(call, capture_output=True, check=True).stdout) == 1000000 * 1024


def test_a_fit_takes_the_cores_that_it_may(monkeypatch):
    monkeypatch.setattr("cfimp.forest.runner.cores", lambda: 3)
    assert Runner().threads == 3


@pytest.mark.skipif(sys.platform == "win32", reason="the Makefile is for POSIX systems")
def test_make_demo_says_what_to_install_before_it_builds(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes.util; ctypes.util.find_library = lambda name: None"
    )
    result = subprocess.run(
        ["make", "demo", f"VENV={tmp_path / 'venv'}", f"PYTHON={sys.executable}"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"CC": "no-such-compiler", "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode != 0 and not (tmp_path / "venv").exists()
    assert "needs a C compiler" in result.stderr and "Pango was not found" in result.stderr
