"""Films episodes by replaying their seeds and actions, in a worker: nothing else ever needs OpenGL."""

import os
from pathlib import Path

import numpy as np

from envs.host.errors import UserError
from envs.host.files import atomic_write
from envs.host.workers import Worker
from envs.simulators.environment import Environment
from envs.simulators.task import Task

FRAME_SKIP = 2


class Camera:
    def __init__(self, task: Task, graphics: str) -> None:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # for the Gymnasium environments that draw with pygame
        self._env = Environment(task, graphics=graphics)

    def check(self) -> None:
        self._env.reset(0)
        self._env.render()

    def frames(self, seed: int, actions: np.ndarray, skip: int = 1) -> np.ndarray:
        self._env.reset(seed)
        frames = [self._env.render()]
        for index, action in enumerate(actions, start=1):
            self._env.step(action)
            if index % skip == 0 or index == len(actions):
                frames.append(self._env.render())
        return np.stack(frames)

    def film(self, seed: int, actions: np.ndarray, path: Path, skip: int = FRAME_SKIP) -> None:
        import imageio.v3 as imageio

        frames = self.frames(seed, actions, skip)
        rate = self._env.frames_per_second / skip
        with atomic_write(path) as file:
            file.write(
                imageio.imwrite("<bytes>", frames, extension=".mp4", plugin="FFMPEG", fps=rate, macro_block_size=2)
            )


def open_camera(task: Task, asked_by: str = "--video_episodes") -> Worker:
    """With the first backend that draws a frame. Each is tried in its own process, as a failure can crash it."""
    chosen = os.environ.get("MUJOCO_GL")
    for graphics in [chosen] if chosen else ["egl", "osmesa", "glfw"]:
        camera = Worker(Camera, task, graphics, quiet=True)
        try:
            camera.call("check")
        except RuntimeError as error:
            camera.kill()
            reason = str(error).strip().splitlines()[-1]
        else:
            return camera
    if not task.domain:
        raise UserError(f"{task.name} can't draw a frame ({reason}). Mend that, or drop {asked_by}.")
    tried = f"MUJOCO_GL={chosen} does not work" if chosen else "neither EGL nor OSMesa works"
    raise UserError(
        f"Video needs OpenGL, and {tried} here. Install OSMesa (apt install libosmesa6, or conda install -c "
        f"conda-forge mesalib), or drop {asked_by}."
    )
