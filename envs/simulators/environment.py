"""Wraps a Gymnasium environment so that it is seeded, gives float32 observations and takes actions in [-1, 1]."""

import copy
import json
import math
import reprlib
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from envs.host.errors import UserError
from envs.host.hang_watch import watched
from envs.host.progress import say
from envs.simulators import wrappers
from envs.simulators.cameras import as_stored, is_image, packed

# `is_installed` and `quietly` are also part of this module's released names.
from envs.simulators.gym_setup import is_installed, make_gym, quietly, seeded_reset  # noqa: F401
from envs.simulators.gym_spaces import read_action_space, read_observation_space, spaces_in_use
from envs.simulators.observations import KeyPair, join, left_out_warning, other_images_warning, part_at
from envs.simulators.seeds import seed_global_generators
from envs.simulators.spaces import Spaces as Spaces
from envs.simulators.task import PIXEL_PENDULUM, Task

MOST_STEPS = 100_000  # An episode with no time limit raises an error after this many steps.
SET_A_LIMIT = "Set one, as in --env_kwargs=max_episode_steps=1000"

# The attributes of a simulator that OGBench reads to compute rewards and masks. Each simulator has only some of them.
_GOAL_ATTRIBUTES = (
    "_reward_task_id",
    "cur_goal_xy",
    "_goal_tol",
    "_num_cubes",
    "_num_buttons",
    "_target_button_states",
    "_target_drawer_pos",
    "_target_window_pos",
)


class Step(NamedTuple):
    """The result of taking one action in an `Environment`."""

    observation: np.ndarray
    reward: float  # The reward to train on, after --sparse, --reward_scale and --reward_shift.
    terminated: bool  # Whether the episode had a true end, such as a success or a fall.
    truncated: bool  # Whether the episode was cut off, as by a time limit.
    success: float | None  # The episode's success so far, as --success counts it. None if the environment gives none.

    @property
    def done(self) -> bool:
        return self.terminated or self.truncated


class OverriddenStep(Step):
    """A `Step` at which a person's action was taken in place of the policy's."""

    action: np.ndarray  # The person's action, scaled to [-1, 1].


def sparse_reward(reward: Any) -> Any:
    """Return 0 where an OGBench reward is 0, which means that the task is solved, and -1 everywhere else."""
    return np.where(reward != 0, np.float32(-1), np.float32(0))


def _copy_goal(simulator: Any) -> SimpleNamespace:
    """Return a copy of everything that OGBench reads from a simulator to compute rewards and masks.

    A copy is needed because the simulator's own goal moves for a while during each reset.
    """
    goal = {name: copy.copy(getattr(simulator, name)) for name in _GOAL_ATTRIBUTES if hasattr(simulator, name)}
    return SimpleNamespace(**goal, _data=SimpleNamespace(mocap_pos=simulator.data.mocap_pos.copy()))


class Environment:
    """A task's simulator, which repeats from a seed, gives flat float32 observations and takes actions in [-1, 1].

    An observation with images is a row of bytes instead, as envs/simulators/cameras.py describes.

    It checks what the simulator returns, and raises `UserError` at a fault. `sparse` applies `sparse_reward` to every
    reward. `graphics` is MuJoCo's rendering backend, which `render` needs.
    """

    def __init__(self, task: Task, sparse: bool = False, graphics: str = "disable") -> None:
        self._sparse = sparse
        options = json.loads(task.setup.env_kwargs or "{}")
        if graphics != "disable" and not task.domain:
            options["render_mode"] = "rgb_array"
        if task.is_robomimic:
            names = [KeyPair.of(entry).env for entry in task.setup.observation_keys]
            options["cameras"] = [name.removesuffix("_image") for name in names if name.endswith("_image")]
        self._env = make_gym(task.gym_id, graphics=graphics, may_reset=not task.setup.robot, **options)
        with quietly():
            observation_space = self._env.observation_space
            self._action_space = wrappers.effective_action_space(self._env)
        try:
            layout = read_observation_space(task, observation_space)
            # `own_spaces` has the environment's own action bounds, and `spaces` has the bounds that are in use.
            self.own_spaces = replace(
                read_action_space(task, self._action_space, layout.state_dim), cameras=layout.cameras
            )
            self.spaces = spaces_in_use(task, self.own_spaces)
        except UserError:
            self.close()  # A robot must be free for the user's next try.
            raise
        self.key_pairs = layout.keys
        self.observation_keys = tuple(pair.env for pair in layout.keys)
        left_out = left_out_warning(task.name, layout.left_out, self.observation_keys)
        self.images_warning = left_out or other_images_warning(task.name, layout.other_images)
        self.time_limit = wrappers.time_limit_of(self._env)
        self.wrappers = wrappers.wrapper_names(self._env)
        self.statistics_warning = wrappers.running_statistics_warning(self._env, task.name)
        wrappers.rescale_overrides(self._env)

        # The task gains what the environment says about itself.
        is_robot = task.setup.robot or wrappers.says_it_is_a_robot(self._env)
        varies = is_robot or self._env.unwrapped.spec.nondeterministic or bool(self.statistics_warning)
        self.task = replace(task, setup=replace(task.setup, robot=is_robot), repeats=task.repeats and not varies)
        self.has_had_trial = False
        self._has_warned_of_override = False
        self._has_warned_of_black = False
        self._seed = 0
        self._steps = 0
        self._success: float | None = None
        self.tasks_completed: int | None = None  # The episode's count so far, which only Kitchen reports.
        self._goal = _copy_goal(self._env.unwrapped) if task.domain else None

    @property
    def is_known(self) -> bool:
        """Return whether it is OGBench's, Robomimic's or Gymnasium's own, with no wrapper. Those need no trial."""
        if self.wrappers and not self.task.domain:
            return False
        entry_point = getattr(self._env.unwrapped.spec, "entry_point", None)
        is_gymnasiums = isinstance(entry_point, str) and entry_point.startswith("gymnasium.envs.")
        return bool(self.task.domain) or self.task.is_robomimic or is_gymnasiums or self.task.name == PIXEL_PENDULUM

    def reset(self, seed: int) -> np.ndarray:
        """Start the episode that this seed determines, and return its first observation."""
        self._seed = seed
        self._steps = 0
        self._success = None
        with watched(f"A reset of the environment {self.task.name}", may_wait=self.task.setup.robot):
            result = seeded_reset(self._env, seed)
        if not (isinstance(result, tuple) and len(result) == 2):
            self._fail("gave no (observation, info) from reset, which Gymnasium requires. Return both")
        observation, _ = result
        return self._checked_observation(observation)

    def step(self, action: np.ndarray) -> Step:
        """Take one action in [-1, 1], which is first scaled to the action bounds and clipped to the environment's."""
        self._steps += 1
        # OGBench's teleporters draw from the global generator, which episodes that run side by side would otherwise
        # share.
        seed_global_generators(self._seed, self._steps)
        action = self.spaces.to_environment(np.asarray(action))
        if not self.task.domain:
            action = action.astype(self._action_space.dtype)
        with watched(f"A step of the environment {self.task.name}"):
            observation, reward, terminated, truncated, info = self._env.step(action)

        reward = self._checked_number("reward", reward)
        terminated = bool(self._checked_number("`terminated`", terminated))
        truncated = bool(self._checked_number("`truncated`", truncated))
        info = info or {}
        if terminated or truncated:
            observation, info = wrappers.before_any_reset(observation, info)
        success = info.get("success", info.get("is_success"))
        completions = info.get("episode_task_completions")
        self.tasks_completed = len(completions) if isinstance(completions, list) else None
        if self._sparse and reward > 0:
            self._fail("gave a reward above 0, which --sparse would punish. Pass --sparse=false")
        if not self.time_limit and self._steps > MOST_STEPS:
            self._fail(f"has no time limit, and doesn't end. {SET_A_LIMIT}")
        if success is not None:
            success = self._checked_number("success", success)
        # Under --success=any, the first success stands for the rest of the episode.
        if self.task.setup.success == "last" or not self._success:
            self._success = success
        if self._sparse:
            reward = float(sparse_reward(reward))
        step = Step(
            observation=self._checked_observation(observation),
            reward=self.task.setup.training_reward(reward),
            terminated=terminated,
            truncated=truncated,
            success=self._success,
        )
        if info.get(wrappers.OVERRIDE) is None:
            return step
        overridden = OverriddenStep(*step)
        overridden.action = self._checked_override(info[wrappers.OVERRIDE])
        return overridden

    def _checked_override(self, value: Any) -> np.ndarray:
        """Return a person's action in [-1, 1]. Raise unless it is one finite action."""
        try:
            action = np.asarray(value, np.float32).reshape(self.spaces.action_dim)
        except (ValueError, TypeError):
            action = np.array([np.nan])
        if not np.isfinite(action).all():
            self._fail(
                f"gave an {wrappers.OVERRIDE} of {reprlib.repr(value)}. "
                f"Make it {self.spaces.action_dim} finite numbers, or leave it out"
            )
        unscaled = self.spaces.from_units(action)
        if np.abs(unscaled).max() > 1.01 and not self._has_warned_of_override:
            self._has_warned_of_override = True
            say(
                f"Warning: {self.task.name} gave an {wrappers.OVERRIDE} of {action}, beyond the action bounds, so "
                "it is stored clipped. Give it in the units of the action space, or widen --action_bounds.",
                to_stderr=True,
            )
        return self.spaces.clip_unscaled(unscaled)

    def _checked_observation(self, value: Any) -> np.ndarray:
        """Return an observation as a flat float32 array. Raise if it doesn't fit its space or isn't finite."""
        cameras = dict(self.spaces.cameras)
        state_keys = [key for key in self.observation_keys if key not in cameras]
        try:
            with np.errstate(over="ignore"):
                flat = join(value, state_keys) if state_keys or not cameras else np.zeros(0, np.float32)
            images = {key: np.array(part_at(value, key)) for key in cameras}
        except (ValueError, TypeError, KeyError, IndexError):
            self._fail(
                f"gave an observation that its space doesn't describe: {reprlib.repr(value)}. "
                "Fix the observation or the space"
            )
        if len(flat) != self.spaces.observation_dim:
            self._fail(f"gave an observation of {len(flat)} values, where its space has {self.spaces.observation_dim}")
        if not np.isfinite(flat).all():
            self._fail("gave an observation with NaN or infinity. Fix it, or end the episode before that")
        if not cameras:
            return flat
        return packed(flat[None], [self._checked_image(key, images[key], shape) for key, shape in cameras.items()])[0]

    def _checked_image(self, key: str, image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a camera's image as it is stored, with a first axis of length 1."""
        name = f"image `{key}`" if key else "image"
        stored = as_stored(image[None], self.task.setup.image_size) if is_image(image.shape, image.dtype) else image
        if stored.shape[1:] != shape:
            self._fail(f"gave an {name} of {image.dtype}{list(image.shape)}, unlike its space. Fix one of the two")
        if not stored.any():
            if self.task.domain or self.task.is_robomimic:
                self._fail(f"drew a black {name}, so OpenGL has failed. Try another backend, as in MUJOCO_GL=osmesa")
            if not self._has_warned_of_black:  # A user's own picture may really be black.
                self._has_warned_of_black = True
                say(f"Warning: {self.task.name} gave an {name} that is all black. Check its camera.", to_stderr=True)
        return stored

    def _checked_number(self, name: str, value: Any) -> float:
        """Return `value` as a float. Raise an error that calls it `name` unless it is one finite number."""
        try:
            number = float(np.asarray(value).item())
        except (ValueError, TypeError):
            number = math.nan
        if not math.isfinite(number):
            self._fail(f"gave a {name} of {reprlib.repr(value)}. Make it one finite number")
        return number

    def _fail(self, problem: str) -> NoReturn:
        raise UserError(f"At step {self._steps:,} of an episode, the environment {self.task.name} {problem}.")

    def clone(self) -> "Environment":
        """Return another instance of this environment.

        A robot arm takes a second and 100 MB to build, so it is copied, and the copies share what never changes.
        """
        if not self.task.is_manipulation or self.task.is_visual:  # A renderer can't be copied.
            return Environment(self.task, self._sparse)
        import mujoco

        simulator = self._env.unwrapped
        # The scene locks its drawer and window by editing the model. The others only recolour theirs.
        model = copy.copy(simulator.model) if self.task.family == "scene" else simulator.model
        # This is deepcopy's memo: where it meets an object with one of these ids, it uses the value given here.
        shared = {
            id(simulator.model): model,
            id(simulator.data): mujoco.MjData(model),
            id(simulator._ik): simulator._ik,
        }
        for element in _xml_elements(list(vars(simulator).values())):
            shared[id(element)] = element
        return copy.deepcopy(self, shared)

    @property
    def state_widths(self) -> dict[str, int]:
        """Return the name and width of each array that `label` needs. Only OGBench's tasks have them."""
        simulator = self._env.unwrapped
        widths = {"qpos": simulator.model.nq}
        if self.task.family in ("scene", "puzzle"):
            widths["button_states"] = simulator._num_buttons
        return widths

    def label(self, states: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return OGBench's rewards and masks for these states under this task.

        It reads a copy of the goal and never the simulator, so any thread may call it.
        """
        from ogbench.relabel_utils import relabel_dataset

        labelled = dict(states)
        stand_in_env = SimpleNamespace(unwrapped=self._goal, reset=lambda: None)
        relabel_dataset(self.task.gym_id, stand_in_env, labelled)
        return labelled["rewards"], labelled["masks"]

    def render(self) -> np.ndarray:
        return np.asarray(self._env.render())

    @property
    def frames_per_second(self) -> float:
        return 20.0 if self.task.is_manipulation else float(self._env.metadata.get("render_fps", 30))

    def close(self) -> None:
        for name in ("_renderer", "custom_renderer"):  # A renderer that is left open fails noisily at exit.
            renderer = getattr(self._env.unwrapped, name, None)
            if renderer is not None:
                renderer.close()
        self._env.close()


def _xml_elements(value: Any) -> Iterator[Any]:
    """Yield the dm_control objects, which describe the model's XML, in a value or in nested lists and tuples."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _xml_elements(item)
    elif type(value).__module__.startswith("dm_control."):
        yield value
