"""Lets several `mujoco.Renderer` objects live in one process, as the simulators of episodes that run together need.

A renderer that closes deletes its textures and meshes in whichever OpenGL context is current. That may be another
renderer's, whose pictures are then silently wrong. So each is made to close in its own context.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

_drawing = threading.local()  # Its `renderer` is the one that this thread is building or drawing with, if any.


@functools.cache  # It runs once in a process.
def keep_renderers_apart() -> None:
    """Change `mujoco.Renderer` so that closing one never affects another."""
    import mujoco

    close = mujoco.Renderer.close

    def close_in_own_context(renderer: Any) -> None:
        _make_current(renderer)
        close(renderer)
        # Python's garbage collector can close a forgotten renderer at any moment, even while another is drawing.
        _make_current(getattr(_drawing, "renderer", None))

    mujoco.Renderer.close = close_in_own_context
    mujoco.Renderer.__init__ = _noted_as_drawing(mujoco.Renderer.__init__)
    mujoco.Renderer.render = _noted_as_drawing(mujoco.Renderer.render)


def _noted_as_drawing(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def noted(renderer: Any, *arguments: Any, **options: Any) -> Any:
        _drawing.renderer = renderer
        try:
            return method(renderer, *arguments, **options)
        finally:
            _drawing.renderer = None

    return noted


def _make_current(renderer: Any) -> None:
    context: Any = getattr(renderer, "_gl_context", None)
    if getattr(context, "_context", None):
        with contextlib.suppress(Exception):  # At exit, the graphics library may have shut down already.
            context.make_current()
