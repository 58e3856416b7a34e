"""Films episodes in a worker process, so that no other process needs OpenGL."""

import os
from pathlib import Path

import numpy as np

from envs.host.errors import UserError
from envs.host.files import atomic_write
from envs.host.workers import Worker
from envs.simulators.environment import Environment, Step
from envs.simulators.graphics import why_nothing_draws
from envs.simulators.spaces import Spaces
from envs.simulators.task import Task

FRAME_SKIP = 2  # A video shows one step in this many.


class Camera:
    """An environment that draws its episodes with the rendering backend `graphics`."""

    def __init__(self, task: Task, graphics: str, sparse: bool = False) -> None:
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # Environments that draw with pygame then need no display.
        self._env = Environment(task, sparse, graphics)
        self._frames: list[np.ndarray] = []

    def check(self) -> None:
        """Draw one frame, which raises or crashes if the backend doesn't work."""
        self._env.reset(0)
        self._env.render()

    def spaces(self) -> Spaces:
        return self._env.spaces

    def reset(self, seed: int) -> np.ndarray:
        """Start an episode and its film, and return the first observation."""
        observation = self._env.reset(seed)
        self._frames = [self._env.render()]
        return observation

    def step(self, action: np.ndarray, draw: bool) -> Step:
        """Take an action. Add a frame to the film if `draw` is true, or if the episode ends."""
        step = self._env.step(action)
        if draw or step.done:
            self._frames.append(self._env.render())
        return step

    def frames_so_far(self) -> np.ndarray:
        return np.stack(self._frames)

    def save(self, path: Path, skip: int) -> None:
        """Save the film, which shows one step in every `skip`, as an MP4 video."""
        import imageio.v3 as imageio

        frames, rate = self.frames_so_far(), self._env.frames_per_second / skip
        with atomic_write(path) as file:
            video = imageio.imwrite("<bytes>", frames, extension=".mp4", plugin="FFMPEG", fps=rate, macro_block_size=2)
            file.write(video)

    def frames(self, seed: int, actions: np.ndarray, skip: int = 1) -> np.ndarray:
        """Replay an episode, and return frames of its start, of one step in every `skip`, and of its last step."""
        self.reset(seed)
        for index, action in enumerate(actions, start=1):
            self.step(action, draw=index % skip == 0 or index == len(actions))
        return self.frames_so_far()

    def film(self, seed: int, actions: np.ndarray, path: Path, skip: int = FRAME_SKIP) -> None:
        """Replay an episode, and save it to `path` as an MP4 video."""
        self.frames(seed, actions, skip)
        self.save(path, skip)


class FilmedEnvironment:
    """The environment in a camera's worker. A policy acts in it, and it draws one step in every `skip`."""

    def __init__(self, camera: Worker, skip: int = 1) -> None:
        self._camera, self._skip, self._steps = camera, skip, 0
        self.spaces: Spaces = camera.call("spaces")

    def reset(self, seed: int) -> np.ndarray:
        self._steps = 0
        return self._camera.call("reset", seed)

    def step(self, action: np.ndarray) -> Step:
        self._steps += 1
        return self._camera.call("step", action, self._steps % self._skip == 0)


def open_camera(task: Task, asked_by: str = "--video_episodes", sparse: bool = False) -> Worker:
    """Return a worker that holds a `Camera` with the first rendering backend that can draw a frame.

    Each backend is tried in a process of its own, because a failure can crash the process. If none works, the error
    names `asked_by` as the option to drop.
    """
    if task.setup.robot:
        raise UserError(
            f"{task.name} is a robot, and filming needs a second instance. Drop {asked_by}, and record inside the "
            "environment, as Gymnasium's RecordVideo wrapper does."
        )
    chosen = os.environ.get("MUJOCO_GL")
    backends = [chosen] if chosen else ["egl", "osmesa", "glfw"]
    for graphics in backends:
        camera = Worker(Camera, task, graphics, sparse, quiet=True, name=f"The worker that films {task.name}")
        try:
            camera.call("check")
        except RuntimeError as error:
            camera.kill()
            reason = str(error).strip().splitlines()[-1]
        else:
            return camera
    if not task.domain:
        raise UserError(f"{task.name} can't draw a frame ({reason}). Fix that, or drop {asked_by}.")
    raise UserError(f"Video needs OpenGL, and {why_nothing_draws(chosen)}, or drop {asked_by}.")
