"""Checks of whether a job was given a GPU and whether JAX could use one, and the sharing of GPU memory."""

import os
import subprocess

NEEDS_GPU = "QAM_NEEDS_GPU"  # Set to 1 or 0, this variable overrides what Slurm says.
NO_GPU = "This job was given a GPU, but JAX can't use it"
MEMORY_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
RENDERING_GPU = "MUJOCO_EGL_DEVICE_ID"  # Without this variable, MuJoCo renders on the machine's first GPU.
_SLURM_GPUS = ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")
_LIST_PLUGINS = """
import importlib.util, pkgutil
found = importlib.util.find_spec("jax_plugins")
print(*(plugin.name for plugin in pkgutil.iter_modules(found.submodule_search_locations if found else [])))
"""


def visible_gpus() -> list[str]:
    """Return the GPUs that CUDA_VISIBLE_DEVICES names, without the values that mean none."""
    named = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return [gpu for gpu in named if gpu not in ("", "-1", "NoDevFiles")]


def render_on_own_gpu() -> None:
    """Make MuJoCo render on the GPU that this process was given, unless the user has named one for rendering."""
    gpus = visible_gpus()
    if gpus and gpus[0].isdigit():  # MuJoCo takes only an index, and CUDA also takes a GPU's unique id.
        os.environ.setdefault(RENDERING_GPU, gpus[0])


def was_given_a_gpu() -> bool:
    """Return whether this job is meant to run on a GPU, according to QAM_NEEDS_GPU or else to Slurm."""
    if os.environ.get(NEEDS_GPU):
        return os.environ[NEEDS_GPU] != "0"
    if os.environ.get("SLURM_GPUS_ON_NODE", "0") not in ("", "0"):
        return True
    if any(os.environ.get(variable) for variable in _SLURM_GPUS):
        return True
    return "SLURM_JOB_ID" in os.environ and bool(visible_gpus())


def share_gpu_memory() -> None:
    """Make JAX take GPU memory as it needs it, unless the user set a fraction. Call this before JAX starts.

    By default JAX reserves 75% of the GPU's memory. If both of MEMORY_FRACTIONS are set it falls back to the CPU, so
    the older variable is dropped.
    """
    newer, older = MEMORY_FRACTIONS
    if os.environ.get(newer):
        os.environ.pop(older, None)
    if not any(os.environ.get(variable) for variable in MEMORY_FRACTIONS):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def has_gpu_build(python: str) -> bool | None:
    """Return whether that Python interpreter has a JAX plugin for GPUs, or None if it doesn't run here.

    The check needs no GPU.
    """
    try:
        listed = subprocess.run([python, "-c", _LIST_PLUGINS], capture_output=True, text=True, timeout=120, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return "cuda" in listed.stdout or "rocm" in listed.stdout
