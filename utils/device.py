"""Setting JAX up for this job, before its first computation."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
from filelock import FileLock

from envs.machine import nvidia_gpus, usable_cores
from utils.cpu import configure_cpu

CACHE_BYTES = 4 * 10**9


def configure_jax(deterministic: bool = False, disable_jit: bool = False, keys: Any = None) -> None:
    """`keys` are those of the agent to be trained, if any."""
    threads = configure_cpu(keys)
    if deterministic:
        _add_xla_flags("--xla_gpu_deterministic_ops=true")
    jax.config.update("jax_disable_jit", disable_jit)
    with contextlib.suppress(OSError):  # without a writable home, runs only compile more
        _share_compilations(threads)


def compile_quickly() -> None:
    """For programs that run only a few times, on a CPU."""
    _add_xla_flags("--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true")
    if jax.__version_info__[:2] == (0, 10):  # XLA aborts on a flag that it doesn't know, and this one may go
        _add_xla_flags("--xla_cpu_use_fusion_emitters=false")


def _add_xla_flags(flags: str) -> None:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()


def _share_compilations(threads: str) -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qam" / "jax"
    folder /= f"{threads}-cores"  # a CPU program is split among the threads that it was compiled with
    folder.mkdir(parents=True, exist_ok=True)
    # JAX writes an entry in place and then its time stamp, and never replaces one. So an entry with no stamp is from
    # a killed job, and would stay broken for ever.
    with FileLock(folder / ".lockfile", timeout=10):
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)  # a limit also makes JAX take that lock
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def describe_device() -> str:
    return f"CPU, {usable_cores()} cores" if on_cpu() else str(jax.devices()[0].device_kind)


def unused_gpu_warning() -> str:
    """Empty unless there is an NVIDIA GPU that JAX can't use, and the user didn't ask for the CPU."""
    hidden = os.environ.get("JAX_PLATFORMS") == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not on_cpu() or hidden or not (gpus := nvidia_gpus()):
        return ""
    return (
        f"This machine has a GPU ({gpus[0]}) that JAX can't use, so the run is on the CPU. "
        f"Install JAX's CUDA build: pip install 'jax[cuda12]=={jax.__version__}'"
    )


def free_device_memory() -> int | None:
    stats = jax.devices()[0].memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None
