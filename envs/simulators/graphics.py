"""Gives MuJoCo an OpenGL backend at the moment when an environment first draws, so that other runs never need one."""

import atexit
import importlib
import os
import subprocess
import sys
import weakref
from typing import Any

from envs.host.errors import UserError
from envs.simulators.renderers import keep_renderers_apart

FOUND = "QAM_GRAPHICS"  # This variable passes the backend that works on to worker processes.
_DRAW = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).render()"


def working_backend() -> str:
    """Return the first backend that can draw. Each is tried in another process, because a failure can crash it."""
    chosen = os.environ.get("MUJOCO_GL", "disable")
    if chosen == "disable":  # An environment is built with this value, and then `_users_choice` has the real one.
        chosen = _users_choice
    backends = [chosen] if chosen else ["egl", "osmesa", "cgl" if sys.platform == "darwin" else "glfw"]
    if os.environ.get(FOUND) in backends:
        return os.environ[FOUND]
    for backend in backends:
        trial = subprocess.run(
            [sys.executable, "-c", _DRAW], env=os.environ | {"MUJOCO_GL": backend}, capture_output=True
        )
        if trial.returncode == 0:
            os.environ[FOUND] = backend
            return backend
    raise UserError(f"This environment draws its observations with OpenGL, and {why_nothing_draws(chosen)}.")


def why_nothing_draws(chosen: str | None) -> str:
    """Return the cause and the remedy when no backend could draw. `chosen` is the user's MUJOCO_GL, if any."""
    tried = f"MUJOCO_GL={chosen} does not work" if chosen else "neither EGL nor OSMesa works"
    platform = os.environ.get("PYOPENGL_PLATFORM")
    if platform and platform.lower() != chosen:
        # Importing one of MuJoCo's backends sets this variable too, even if the import then fails.
        return (
            f"{tried} here while PYOPENGL_PLATFORM={platform} rules out every other backend. Your shell or an imported "
            "library has set that variable. Unset it, or set both it and MUJOCO_GL to egl or to osmesa"
        )
    return (
        f"{tried} here. Use a GPU with EGL, or install OSMesa (apt install libosmesa6, or conda install -c conda-forge "
        "mesalib)"
    )


_users_choice = os.environ.get("MUJOCO_GL", "")
_contexts: "weakref.WeakSet[Any]" = weakref.WeakSet()


def _make_context(width: int, height: int) -> Any:
    context = importlib.import_module(f"mujoco.{working_backend()}").GLContext(width, height)
    if not _contexts:
        atexit.register(_free_contexts)  # A context that is freed after its library has shut down fails noisily.
    _contexts.add(context)
    return context


def _free_contexts() -> None:
    for context in list(_contexts):
        context.free()


def start_graphics_when_needed() -> None:
    """Let `mujoco.Renderer` work although MuJoCo was imported with its graphics disabled.

    A program that imported MuJoCo before QAM did has its default, GLFW, which needs a display. That is replaced too.
    """
    from mujoco import gl_context

    keep_renderers_apart()
    has_default = getattr(getattr(gl_context, "GLContext", None), "__module__", "") == "mujoco.glfw"
    if not hasattr(gl_context, "GLContext") or (has_default and not _users_choice):
        gl_context.GLContext = _make_context
