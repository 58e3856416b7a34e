"""Makes Gymnasium environments of Robomimic's tasks on robosuite, by the recipe of QC (Li, Zhou and Levine, 2025)."""

import logging
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import gymnasium
import mujoco
import numpy as np

from envs.host.errors import UserError
from envs.simulators.task import ROBOMIMIC

INSTALL = "pip install --no-deps -r requirements-robomimic.txt"
# These options turn off robosuite's cameras and its own time limit. They override the ones that a dataset records.
_STATES_ONLY = {"has_renderer": False, "has_offscreen_renderer": False, "use_camera_obs": False, "ignore_done": True}


def installed_robosuite() -> str:
    """Return the installed version of robosuite. Raise `UserError` with the install command if there is none."""
    try:
        return metadata.version("robosuite")
    except metadata.PackageNotFoundError:
        raise UserError(f"Robomimic's tasks need robosuite. In QAM's source folder, run: {INSTALL}") from None


def _import_robosuite() -> Any:
    """Import robosuite without its warnings about robots and controllers that these tasks don't use."""
    installed_robosuite()
    previous_level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        import robosuite
    finally:
        logging.disable(previous_level)
    logging.getLogger("robosuite_logs").setLevel(logging.ERROR)
    return robosuite


def _image_size(camera: str, options: dict[str, Any]) -> tuple[int, int]:
    """Return the height and width that a dataset's `options` give this camera. Robomimic's usual size is 84."""
    names = np.atleast_1d(options.get("camera_names", ())).tolist()
    index = names.index(camera) if camera in names else 0
    heights, widths = (np.atleast_1d(options.get(name, 84)) for name in ("camera_heights", "camera_widths"))
    return int(heights[index % len(heights)]), int(widths[index % len(widths)])


class Robomimic(gymnasium.Env[dict[str, np.ndarray], np.ndarray]):
    """A Robomimic task, in which a success gives a reward of 1 and ends the episode.

    `task` is robosuite's name for it. `options` are robosuite's arguments, as a dataset's `env_args` records them.
    Each of `cameras` adds an image to the observation, under the key NAME_image.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}

    def __init__(self, task: str, render_mode: str | None = None, cameras: Sequence[str] = (), **options: Any) -> None:
        self.render_mode = render_mode
        self._renderers: dict[tuple[int, int], Any] = {}  # There is one for each height and width.
        self._image_sizes = {name: _image_size(name, options) for name in cameras}
        suite_options = {"robots": "Panda"} | options | _STATES_ONLY
        self._suite = _import_robosuite().make(task, **suite_options)
        self.action_space = gymnasium.spaces.Box(*self._action_bounds())
        boxes: dict[str, Any] = {}
        for key, example in self._with_dataset_keys(self._suite.observation_spec()).items():
            boxes[key] = gymnasium.spaces.Box(-np.inf, np.inf, example.shape, np.float64)
        known = self._suite.sim.model.camera_names
        for name, size in self._image_sizes.items():
            if name not in known:
                raise UserError(f"{task} has no camera {name}. Choose from {', '.join(f'{x}_image' for x in known)}.")
            boxes[f"{name}_image"] = gymnasium.spaces.Box(0, 255, (*size, 3), np.uint8)
        self.observation_space = gymnasium.spaces.Dict(boxes)  # type: ignore[assignment]

    def _action_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the low and the high bound of each action dimension, as the robots' controllers apply them."""
        bounds = []
        for robot in self._suite.robots:
            low, high = np.array(robot.action_limits, np.float32)
            is_wide = (low < -1) | (high > 1)  # A controller's stiffness, for example, is not within ±1.
            low, high = np.where(is_wide, low, -1), np.where(is_wide, high, 1)
            composite = robot.composite_controller
            for part, (start, end) in composite._action_split_indexes.items():
                # An absolute controller reports bounds of ±1, but takes any pose. A whole-body one reports none.
                is_absolute = getattr(composite.part_controllers[part], "input_type", "") == "absolute"
                if is_absolute and not composite.name.startswith("WHOLE_BODY"):
                    low[start:end], high[start:end] = -np.inf, np.inf
            bounds.append((low, high))
        low, high = np.concatenate(bounds, axis=1)
        return low, high

    @staticmethod
    def _with_dataset_keys(observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the robot's and the object's parts of an observation, under the keys that robomimic's files use."""
        robot = {key: np.asarray(part) for key, part in observation.items() if key.startswith("robot")}
        return robot | {"object": observation["object-state"]}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if seed is not None:
            # The generator is reseeded in place, because the samplers that place the objects keep a reference to it.
            self._suite.rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
        self._close_renderer()  # A reset builds a new model, which needs a new renderer.
        self._suite.reset()
        # The sensors of the object's pose relative to the hand read a cache that the reset has just emptied, and give
        # zeros. So all sensors are read again. No time may pass for them, or every later reading would come too early.
        for sensor in self._suite._observables.values():
            sensor.update(timestep=0, obs_cache=self._suite._obs_cache, force=True)
        return self._with_dataset_keys(self._suite._get_observations()) | self._images(), {}

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        observation, reward, _, _ = self._suite.step(action)
        success = bool(self._suite._check_success())
        return self._with_dataset_keys(observation) | self._images(), reward, success, False, {"success": success}

    def _images(self) -> dict[str, np.ndarray]:
        return {f"{name}_image": self._draw(name, size) for name, size in self._image_sizes.items()}

    def render(self) -> Any:
        return self._draw("agentview", (256, 256))

    def _draw(self, camera: str, size: tuple[int, int]) -> np.ndarray:
        """Return the camera's picture, upright as in robomimic's files."""
        if size not in self._renderers:
            self._renderers[size] = mujoco.Renderer(self._suite.sim.model._model, *size)
        shown = mujoco.MjvOption()
        shown.geomgroup[0] = 0  # This hides the collision shapes.
        shown.sitegroup[:] = 0  # This hides the markers.
        self._renderers[size].update_scene(self._suite.sim.data._data, camera, shown)
        return self._renderers[size].render()

    def _close_renderer(self) -> None:
        while self._renderers:
            self._renderers.popitem()[1].close()

    def close(self) -> None:
        self._close_renderer()
        self._suite.close()


for _name, (_task, _limit) in ROBOMIMIC.items():
    gymnasium.register(_name, f"{__name__}:Robomimic", max_episode_steps=_limit, kwargs={"task": _task})
