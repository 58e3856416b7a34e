"""Robomimic's tasks on robosuite, as Gymnasium environments, by the recipe of QC (Li, Zhou and Levine, 2025)."""

import logging
from importlib import metadata
from typing import Any

import gymnasium
import mujoco
import numpy as np

from envs.host.errors import UserError
from envs.simulators.task import ROBOMIMIC

INSTALL = "pip install --no-deps -r requirements-robomimic.txt"
_STATES_ONLY = {"has_renderer": False, "has_offscreen_renderer": False, "use_camera_obs": False, "ignore_done": True}


def installed_robosuite() -> str:
    try:
        return metadata.version("robosuite")
    except metadata.PackageNotFoundError:
        raise UserError(f"Robomimic's tasks need robosuite. In QAM's source folder, run: {INSTALL}") from None


def _import_robosuite() -> Any:
    installed_robosuite()
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)  # about robots and controllers that these tasks don't use
    try:
        import robosuite
    finally:
        logging.disable(before)
    logging.getLogger("robosuite_logs").setLevel(logging.ERROR)
    return robosuite


class Robomimic(gymnasium.Env[dict[str, np.ndarray], np.ndarray]):
    """A success pays 1 and ends the episode. `options` are robosuite's, as a dataset's `env_args` has them."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}

    def __init__(self, task: str, render_mode: str | None = None, **options: Any) -> None:
        self.render_mode = render_mode
        self._renderer: Any = None
        self._suite = _import_robosuite().make(task, **{"robots": "Panda"} | options | _STATES_ONLY)
        self.action_space = gymnasium.spaces.Box(-1, 1, (self._suite.action_dim,))
        shapes = {key: x.shape for key, x in self._named(self._suite.observation_spec()).items()}
        boxes: dict[str, Any] = {
            key: gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float64) for key, shape in shapes.items()
        }
        self.observation_space = gymnasium.spaces.Dict(boxes)  # type: ignore[assignment]

    @staticmethod
    def _named(observation: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """As in robomimic's files."""
        robot = {key: np.asarray(x) for key, x in observation.items() if key.startswith("robot")}
        return robot | {"object": observation["object-state"]}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if seed is not None:  # in place, as the placement samplers keep the generator
            self._suite.rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
        self._close_renderer()  # a reset builds the model anew
        return self._named(self._suite.reset()), {}

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        observation, reward, _, _ = self._suite.step(action)
        success = bool(self._suite._check_success())
        return self._named(observation), reward, success, False, {"success": success}

    def render(self) -> Any:
        renderer = self._renderer = self._renderer or mujoco.Renderer(self._suite.sim.model._model, 256, 256)
        shown = mujoco.MjvOption()
        shown.geomgroup[0], shown.sitegroup[:] = 0, 0  # the collision shapes, and the markers
        renderer.update_scene(self._suite.sim.data._data, "agentview", shown)
        return renderer.render()

    def _close_renderer(self) -> None:
        if self._renderer:
            self._renderer.close()
        self._renderer = None

    def close(self) -> None:
        self._close_renderer()
        self._suite.close()


for _name, (_task, _limit) in ROBOMIMIC.items():
    gymnasium.register(_name, f"{__name__}:Robomimic", max_episode_steps=_limit, kwargs={"task": _task})
