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


def usable_memory() -> int:
    """Return the machine's available memory in bytes, capped by any cgroup's limit and by `ulimit -v`."""
    limits = [psutil.virtual_memory().available]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(max(0, address_space - psutil.Process().memory_info().vms))
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(value) for (value,) in _cgroup_values(name) if value.isdigit()]
    return int(min(limits))


def nvidia_gpus() -> list[str]:
    """Return the names of the GPUs that `nvidia-smi` lists, or an empty list if it can't run."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return re.findall(r"^GPU \d+: (.+?)(?: \(UUID.*)?$", listed, re.MULTILINE)
