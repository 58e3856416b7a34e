"""Fits XLA's CPU backend to the job's cores and the networks' size. This must happen before JAX first computes."""

import ctypes
import importlib.util
import os
import sys

from agents.parts.config import AgentConfig
from envs.host.machine import usable_cores

# An agent's size is the number of multiplications that its largest layer makes on a batch. The quickstart has 2**21,
# and the paper's networks have over 2**29.
SMALL, LARGE = 2**22, 2**27
KEPT_BYTES = 2**30  # For a large agent, glibc keeps up to this much freed memory.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # These option numbers come from glibc's malloc.h.


def configure_cpu(keys: AgentConfig | None = None) -> str:
    """Set and return the number of threads that XLA will start. `keys` is the config of the agent to train, if any."""
    threads = usable_cores()  # By default XLA would count all the machine's cores, and not only this job's.
    if keys is not None and _has_only_cpu():
        actor_layer = max(keys.actor_hidden_dims) ** 2
        critic_layer = keys.num_qs * max(keys.value_hidden_dims) ** 2
        size = keys.batch_size * max(actor_layer, critic_layer)
        if size <= SMALL:
            # Splitting so small a product among threads costs as much as it saves, and simulators can use the cores.
            threads = 1
        elif size >= LARGE:
            _keep_freed_memory()
    return os.environ.setdefault("PJRT_NPROC", str(threads))


def _has_only_cpu() -> bool:
    """Return whether JAX is sure to use the CPU, without starting JAX."""
    return os.environ.get("JAX_PLATFORMS") == "cpu" or importlib.util.find_spec("jax_plugins") is None


def _keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, and not give it back to the system.

    XLA allocates new scratch memory for each call, and memory from the system costs a page fault for every page.
    Only glibc's first arena (pool of memory) can keep a block of over 64 MB, so all threads are made to use that one.
    This slows small allocations down, and so is done only for large agents.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt and mallopt(M_MMAP_THRESHOLD, KEPT_BYTES):
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(M_ARENA_MAX, 1)
