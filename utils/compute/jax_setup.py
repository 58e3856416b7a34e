"""Sets JAX up for this job before its first computation, and describes the device that it uses."""

import contextlib
import gc
import logging
import logging.handlers
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax

from agents.parts.config import AgentConfig
from envs.host.errors import UserError
from envs.host.gpu_jobs import NEEDS_GPU, NO_GPU, has_gpu_build, share_gpu_memory, was_given_a_gpu
from envs.host.locks import make_lock
from envs.host.machine import nvidia_gpus, usable_cores
from utils.compute.cpu_setup import configure_cpu

CACHE_BYTES = 4 * 10**9
DETERMINISTIC = "--xla_gpu_deterministic_ops=true"
# This matches NVIDIA's B200, GB200 and related GPUs. scripts/venv.sh has the same rule.
NEEDS_CUDA_13 = re.compile(r"\bG?B[123]00\b")


def configure_jax(deterministic: bool = False, disable_jit: bool = False, keys: AgentConfig | None = None) -> None:
    """Set JAX's threads, GPU memory and compilation cache. `keys` is the config of the agent to train, if any."""
    threads = configure_cpu(keys)
    share_gpu_memory()
    if deterministic:
        _add_xla_flags(DETERMINISTIC)
    jax.config.update("jax_disable_jit", disable_jit)
    # JAX would keep XLA's autotuning results beside the compiled programs, but without its lock. Jobs that share them
    # have died while compiling, and a --deterministic run would reuse kernels that other runs chose by timing.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    with contextlib.suppress(OSError):  # If the cache can't be written, the run still works but compiles more.
        _use_compilation_cache(threads)
    make_room_to_compile()


def make_room_to_compile(most_share: float = 0.7) -> None:
    """Forget all compiled programs if this process uses over `most_share` of the memory maps that Linux allows it.

    Each kernel that XLA compiles for a CPU takes a few maps, and XLA crashes when none is left. A process that trains
    many different agents would get there. A forgotten program is compiled again when it is next called.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        in_use = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # Other systems than Linux have no such files.
        return
    if in_use > most_share * allowed:
        jax.clear_caches()
        gc.collect()


def is_deterministic() -> bool:
    """Return whether JAX is set to compute deterministically. Once it has started, JAX ignores a new flag for that."""
    return on_cpu() or DETERMINISTIC in os.environ.get("XLA_FLAGS", "")


def keep_to_cpu() -> None:
    """Make JAX use the CPU, and silence its warning about a missing GPU, as on a cluster's login node."""
    jax.config.update("jax_platforms", "cpu")
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)


def compile_quickly() -> None:
    """Turn off XLA's slow optimisations. That pays for programs that run only a few times, on a CPU."""
    _add_xla_flags("--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true")
    # XLA aborts on a flag that it doesn't know, and other versions may not have this one.
    if jax.__version_info__[:2] == (0, 10):
        _add_xla_flags("--xla_cpu_use_fusion_emitters=false")


def _add_xla_flags(flags: str) -> None:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()


def _use_compilation_cache(threads: str) -> None:
    """Keep compiled programs in a folder that all of this user's runs share, unless the user has chosen a folder."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qam" / "jax"
    folder /= f"{threads}-cores"  # A CPU program is split among as many threads as it was compiled with.
    folder.mkdir(parents=True, exist_ok=True)
    # JAX writes an entry in place and then its time stamp, and never replaces one. So an entry with no stamp is from
    # a killed job, and would stay broken for ever.
    with make_lock(folder / ".lockfile").acquire(timeout=10):
        for entry in folder.glob("*-cache"):
            time_stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
            if not time_stamp.exists():
                entry.unlink()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)  # A size limit also makes JAX take the lock above.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def is_jit_off() -> bool:
    return bool(jax.config.values["jax_disable_jit"])


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def uses_gpu_form() -> bool:
    """Return whether to compute as on a GPU: one update in each call, with the forms in agents/parts/gpu_forms.py.

    QAM_BLOCKS=1 or 0 selects the GPU's or the CPU's form on any device.
    """
    choice = os.environ.get("QAM_BLOCKS")
    if choice in ("0", "1"):
        return choice == "1"
    return not on_cpu()


def require_given_gpu() -> None:
    """Raise `UserError` if this job was given a GPU but JAX is on the CPU.

    JAX falls back to the CPU after any error in a plugin, and the job would then waste its GPU hours.
    """
    if not was_given_a_gpu():
        return
    jax_logger = logging.getLogger("jax")
    captured = logging.handlers.BufferingHandler(capacity=1000)
    jax_logger.addHandler(captured)
    raised: list[BaseException | None] = []
    try:
        if not on_cpu():
            return
        jax.devices("cuda")  # This raises the error that kept CUDA from starting.
    except (RuntimeError, AssertionError) as error:
        raised.append(error)
    finally:
        jax_logger.removeHandler(captured)
    logged = [record.exc_info[1] for record in captured.buffer if record.exc_info]
    raise UserError(f"{NO_GPU}: {_why_no_gpu(logged + raised)}\n  To train on the CPU all the same, set {NEEDS_GPU}=0.")


def _why_no_gpu(errors: list[Any]) -> str:
    """Return the likeliest reason that JAX has no GPU, with its remedy."""
    for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
        if os.environ.get(name, "").startswith("cpu"):
            return f"{name}={os.environ[name]} is set, perhaps by the shell that submitted it. Unset that."
    if not has_gpu_build(sys.executable):
        install = f"{sys.executable} -m {_cuda_install_command(nvidia_gpus())}"
        return f"this Python has no CUDA build of JAX. Run scripts/venv.sh --cuda, or: {install}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides every card. Leave that variable to Slurm."
    reason = " ".join(str(errors[0]).split())[:500] if errors else "it gave no reason"
    return (
        f"CUDA did not start on {platform.node()} ({reason}). Check nvidia-smi there, and that LD_LIBRARY_PATH or a "
        "loaded module brings no other CUDA than pip's."
    )


def describe_device() -> str:
    return f"CPU, {usable_cores()} cores" if on_cpu() else str(jax.devices()[0].device_kind)


def unused_gpu_warning() -> str:
    """Return a warning if JAX can't use an NVIDIA GPU here and the user didn't ask for the CPU, or else nothing."""
    asked_for_cpu = os.environ.get("JAX_PLATFORMS") == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not on_cpu() or asked_for_cpu:
        return ""
    gpus = nvidia_gpus()
    if not gpus:
        return ""
    return (
        f"This machine has a GPU ({gpus[0]}) that JAX can't use, so the run is on the CPU. "
        f"Install JAX's CUDA build: {_cuda_install_command(gpus)}"
    )


def _cuda_install_command(gpus: list[str]) -> str:
    build = "cuda13" if any(NEEDS_CUDA_13.search(gpu) for gpu in gpus) else "cuda12"
    return f"pip install 'jax[{build}]=={jax.__version__}'"


def old_cuda_warning(card: str, platform_version: str) -> str:
    """Return a warning if this card is run by JAX's CUDA 12 build and needs the CUDA 13 one, or else nothing."""
    if not NEEDS_CUDA_13.search(card) or not re.search(r"cuda 12", platform_version, re.IGNORECASE):
        return ""
    return (
        f"Warning: on this card ({card}), the cuBLAS of JAX's CUDA 12 build can give wrong numbers without an error. "
        "Run scripts/venv.sh --cuda13, or: pip uninstall jax-cuda12-plugin jax-cuda12-pjrt && "
        f"{_cuda_install_command([card])}"
    )


def describe_computation() -> dict[str, str]:
    """Return the facts about this process that change how a run rounds. config.json records them."""
    return {
        "device": describe_device(),
        "loop": "gpu" if uses_gpu_form() else "cpu",
        "matmul_precision": str(jax.config.values["jax_default_matmul_precision"] or "default"),
    }


def free_device_memory() -> int | None:
    """Return the number of free bytes on the device, or None if it reports no limit. A CPU reports none."""
    stats = jax.devices()[0].memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else None
