"""The cores, memory and GPUs that this job may use. On a cluster, that is less than the node has."""

import contextlib
import math
import os
import re
import resource
import subprocess
from collections.abc import Iterator
from pathlib import Path

import psutil


def _cgroup_values(name: str) -> Iterator[list[str]]:
    """Yield the fields of the control file `name`, for this process's cgroup and for each cgroup above it."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for level in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError):
                    yield Path(f"/sys/fs/cgroup/{controller}/{level}/{name}").read_text().split()


def usable_cores() -> int:
    """Return the number of cores that the CPU affinity, QAM_CORES, Slurm and the cgroups' quotas all allow."""
    if hasattr(os, "sched_getaffinity"):
        limits = [len(os.sched_getaffinity(0))]
    else:
        limits = [os.cpu_count() or 1]
    for variable in ("QAM_CORES", "SLURM_CPUS_PER_TASK"):
        if os.environ.get(variable, "").isdigit():
            limits.append(int(os.environ[variable]))
    for quota, period in _cgroup_values("cpu.max"):
        if quota != "max":
            limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


def _cgroup_memory_limits() -> list[int]:
    limits = []
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(value) for (value,) in _cgroup_values(name) if value.isdigit()]
    return limits


def usable_memory() -> int:
    """Return the machine's available memory in bytes, capped by any cgroup's limit and by `ulimit -v`."""
    limits = [psutil.virtual_memory().available, *_cgroup_memory_limits()]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(max(0, address_space - psutil.Process().memory_info().vms))
    return int(min(limits))


def memory_limit() -> int:
    """Return the bytes that the cgroups, Slurm and QAM_MEMORY_MB allow this process and its children in all."""
    # Each variable is in megabytes, and is multiplied by the number beside it.
    factors = {"QAM_MEMORY_MB": 1, "SLURM_MEM_PER_NODE": 1, "SLURM_MEM_PER_CPU": _variable("SLURM_CPUS_ON_NODE")}
    named = [2**20 * _variable(name) * factor for name, factor in factors.items()]
    # To Slurm, a limit of 0 means all of the node's memory.
    return int(min([psutil.virtual_memory().total, *_cgroup_memory_limits(), *filter(None, named)]))


def _variable(name: str) -> int:
    """Return the whole number in an environment variable, or 0 if it has none."""
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0


def private_memory(process: int | None = None) -> int:
    """Return the bytes that the process with this id holds, apart from shared libraries. The default is this one."""
    usage = psutil.Process(process).memory_info()
    return int(usage.rss - getattr(usage, "shared", 0))


def spare_memory() -> int:
    """Return the bytes that are left for new child processes, after what this process and its children hold."""
    taken = private_memory()
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):  # It may have ended just now.
            taken += private_memory(child.pid)
    return int(min(psutil.virtual_memory().available, memory_limit() - taken))


def nvidia_gpus() -> list[str]:
    """Return the names of the GPUs that `nvidia-smi` lists, or an empty list if it can't run."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return re.findall(r"^GPU \d+: (.+?)(?: \(UUID.*)?$", listed, re.MULTILINE)
