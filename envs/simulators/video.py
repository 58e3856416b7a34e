"""Films episodes by replaying their seeds and actions in a worker process, so that no other process needs OpenGL."""

import os
from pathlib import Path

import numpy as np

from envs.host.errors import UserError
from envs.host.files import atomic_write
from envs.host.workers import Worker
from envs.simulators.environment import Environment
from envs.simulators.task import Task

FRAME_SKIP = 2  # A video shows one step in this many.


class Camera:
    """An environment that replays episodes and draws them with the rendering backend `graphics`."""

    def __init__(self, task: Task, graphics: str) -> None:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # Environments that draw with pygame then need no display.
        self._env = Environment(task, graphics=graphics)

    def check(self) -> None:
        """Draw one frame, which raises or crashes if the backend doesn't work."""
        self._env.reset(0)
        self._env.render()

    def frames(self, seed: int, actions: np.ndarray, skip: int = 1) -> np.ndarray:
        """Replay an episode, and return frames of its start, of one step in every `skip`, and of its last step."""
        self._env.reset(seed)
        frames = [self._env.render()]
        for index, action in enumerate(actions, start=1):
            self._env.step(action)
            if index % skip == 0 or index == len(actions):
                frames.append(self._env.render())
        return np.stack(frames)

    def film(self, seed: int, actions: np.ndarray, path: Path, skip: int = FRAME_SKIP) -> None:
        """Replay an episode, and save it to `path` as an MP4 video."""
        import imageio.v3 as imageio

        frames = self.frames(seed, actions, skip)
        rate = self._env.frames_per_second / skip
        with atomic_write(path) as file:
            video = imageio.imwrite("<bytes>", frames, extension=".mp4", plugin="FFMPEG", fps=rate, macro_block_size=2)
            file.write(video)


def open_camera(task: Task, asked_by: str = "--video_episodes") -> Worker:
    """Return a worker that holds a `Camera` with the first rendering backend that can draw a frame.

    Each backend is tried in a process of its own, because a failure can crash the process. If none works, the error
    names `asked_by` as the option to drop.
    """
    chosen = os.environ.get("MUJOCO_GL")
    backends = [chosen] if chosen else ["egl", "osmesa", "glfw"]
    for graphics in backends:
        camera = Worker(Camera, task, graphics, quiet=True)
        try:
            camera.call("check")
        except RuntimeError as error:
            camera.kill()
            reason = str(error).strip().splitlines()[-1]
        else:
            return camera
    if not task.domain:
        raise UserError(f"{task.name} can't draw a frame ({reason}). Fix that, or drop {asked_by}.")
    tried = f"MUJOCO_GL={chosen} does not work" if chosen else "neither EGL nor OSMesa works"
    raise UserError(
        f"Video needs OpenGL, and {tried} here. Install OSMesa (apt install libosmesa6, or conda install -c "
        f"conda-forge mesalib), or drop {asked_by}."
    )
