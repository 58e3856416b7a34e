"""A seeded simulator with float32 observations and actions in [-1, 1]."""

import contextlib
import copy
import importlib.util
import json
import math
import os
import random
import reprlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from envs.host.errors import UserError, suggest
from envs.simulators.observations import choose_keys, is_state, join, parts_of
from envs.simulators.seeds import seed_global_generators
from envs.simulators.spaces import Spaces, are_usable_bounds
from envs.simulators.task import DOMAINS, ROBOMIMIC, ROBOMIMIC_KEYS, Task

MOST_STEPS = 100_000  # of an episode with no time limit
SET_A_LIMIT = "Set one, as in --env_kwargs=max_episode_steps=1000"


class Step(NamedTuple):
    observation: np.ndarray
    reward: float
    terminated: bool
    truncated: bool
    success: float | None  # None where the environment reports none

    @property
    def done(self) -> bool:
        return self.terminated or self.truncated


def sparse_reward(reward: Any) -> Any:
    return np.where(reward != 0, np.float32(-1), np.float32(0))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hides Gymnasium's remarks on how OGBench declares its spaces, and the renderers' on a missing display."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(gymnasium|glfw|ogbench|dm_control|mujoco)")
        yield


def make_gym(gym_id: str, *, graphics: str = "disable", **options: Any) -> Any:
    """`graphics` counts only on the first call in a process: MuJoCo picks its backend as it is imported."""
    users_choice = os.environ.get("MUJOCO_GL")
    os.environ["MUJOCO_GL"] = graphics
    try:
        with quietly():
            import gymnasium
            import mujoco  # noqa: F401
            import ogbench  # noqa: F401  (registers its environments)

            if gym_id in ROBOMIMIC:
                from envs.simulators import robomimic  # noqa: F401
            elif gym_id not in gymnasium.registry and importlib.util.find_spec("gymnasium_robotics"):
                import gymnasium_robotics  # noqa: F401  (where most of Minari's environments are)
            seed_global_generators(0)  # for one that draws as it is built
            try:
                env = gymnasium.make(gym_id, disable_env_checker=True, **options)
            except gymnasium.error.UnregisteredEnv:
                names = [*DOMAINS, *(name for name in gymnasium.registry if not name.islower())]
                other = f"If a package registers it, install that and pass --env=PACKAGE:{gym_id}."
                raise UserError(
                    f"Unknown environment {gym_id!r}. {f'{suggest(gym_id, names)} {other}'.strip()}"
                ) from None
            except TypeError as error:
                if "keyword argument" not in str(error):
                    raise
                raise UserError(f"Can't make {gym_id}: {str(error).splitlines()[0]}. Check --env_kwargs.") from None
            except ValueError as error:
                if not gym_id.startswith("humanoidmaze-teleport"):
                    raise
                raise UserError(f"OGBench can't build {gym_id} ({error}). Choose another maze.") from None
            except (gymnasium.error.Error, ModuleNotFoundError) as error:
                raise UserError(f"Can't make the environment {gym_id}: {error}") from None
            if gym_id not in ROBOMIMIC:
                env.reset(seed=0)  # builds the model, which imports the renderers
    finally:
        del os.environ["MUJOCO_GL"]
        if users_choice is not None:
            os.environ["MUJOCO_GL"] = users_choice
    if type(env.unwrapped).__module__.startswith("ogbench."):
        _settle_ogbench(env.unwrapped)
    return env


def is_installed(task: Task) -> bool:
    try:
        make_gym(task.gym_id).close()
    except UserError:
        return False
    return True


def _settle_ogbench(simulator: Any) -> None:
    # The arms build a new, unseeded action space on each access, and draw from it while they reset.
    with quietly():
        space = simulator.action_space
    if isinstance(getattr(type(simulator), "action_space", None), property):
        simulator.__class__ = type(type(simulator).__name__, (type(simulator),), {"action_space": None})
        simulator.action_space = space
    # The mazes leave their model's XML in the temporary folder.
    model_file = Path(getattr(simulator, "fullpath", ""))
    if model_file.parent == Path(tempfile.gettempdir()):
        model_file.unlink(missing_ok=True)


def _copy_goal(simulator: Any) -> SimpleNamespace:
    """All that OGBench's labelling reads. The simulator's own goal moves for a while during each reset."""
    names = ["_reward_task_id", "cur_goal_xy", "_goal_tol", "_num_cubes", "_num_buttons"]
    names += ["_target_button_states", "_target_drawer_pos", "_target_window_pos"]
    goal = {name: copy.copy(getattr(simulator, name)) for name in names if hasattr(simulator, name)}
    return SimpleNamespace(**goal, _data=SimpleNamespace(mocap_pos=simulator.data.mocap_pos.copy()))


def seeded_reset(env: Any, seed: int, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """`reset(seed=...)` alone is not enough: OGBench also draws from NumPy's global generator and the action space."""
    np.random.seed(seed)
    random.seed(seed)
    env.action_space.seed(seed)
    return env.reset(seed=seed, **options)


class Environment:
    def __init__(self, task: Task, sparse: bool = False, graphics: str = "disable") -> None:
        self.task, self._sparse = task, sparse
        options = json.loads(task.setup.env_kwargs or "{}")
        options |= {"render_mode": "rgb_array"} if graphics != "disable" and not task.domain else {}
        self._env = make_gym(task.gym_id, graphics=graphics, **options)
        with quietly():
            observations, self._actions = self._env.observation_space, self._env.action_space
        self.observation_keys, width = self._read_observations(observations)
        self.own_spaces = self._read_actions(width)
        bounds, action_dim = () if task.domain else task.setup.action_bounds, self.own_spaces.action_dim
        self.spaces = Spaces.within(bounds, width, action_dim) if bounds else self.own_spaces
        if not are_usable_bounds(self.spaces.action_low, self.spaces.action_high):
            raise UserError(
                f"{task.name} has unbounded actions, or as good as. Bound them, as in --action_bounds=-1,1."
            )
        self._centre, self._radius = self.spaces.action_centre, self.spaces.action_radius
        self.time_limit: int | None = self._env.spec.max_episode_steps
        self._seed = self._steps = 0
        self._success: float | None = None
        self._goal = _copy_goal(self._env.unwrapped) if task.domain else None

    def _read_observations(self, space: Any) -> tuple[tuple[str, ...], int]:
        parts = dict(parts_of(space))
        usable = [key for key, x in parts.items() if x.shape is not None and is_state(x.shape, x.dtype)]
        if "" in parts and (not usable or space.dtype.kind != "f" and len(space.shape) != 1):
            raise UserError(
                f"{self.task.name} has observations of {space}, not flat continuous ones. "
                "Register it with a wrapper that gives a one-dimensional Box."
            )
        try:
            wanted = self.task.setup.observation_keys or (ROBOMIMIC_KEYS if self.task.is_robomimic else ())
            keys = () if "" in parts else choose_keys(usable, wanted)
        except UserError as error:
            raise UserError(f"{self.task.name}: {error}") from None
        return keys, sum(math.prod(parts[key].shape) for key in keys or [""])

    def _read_actions(self, observation_dim: int) -> Spaces:
        from gymnasium.spaces import Box

        space = self._actions
        if not isinstance(space, Box) or len(space.shape) != 1 or space.dtype.kind != "f":
            raise UserError(
                f"{self.task.name} has actions of {space}, not flat continuous ones. "
                "Register it with a wrapper that gives a one-dimensional Box of floats."
            )
        if self.task.domain:  # OGBench's data and the paper's agents use [-1, 1] whatever the motors' ranges are
            return Spaces.unit(observation_dim, space.shape[0])
        return Spaces(observation_dim, tuple(space.low.tolist()), tuple(space.high.tolist()))

    @property
    def is_known(self) -> bool:
        """Whether it is from a library whose environments need no trial."""
        module = type(self._env.unwrapped).__module__
        return bool(self.task.domain) or self.task.is_robomimic or module.startswith("gymnasium.envs.")

    def reset(self, seed: int) -> np.ndarray:
        self._seed, self._steps, self._success = seed, 0, None
        started = seeded_reset(self._env, seed)
        if not (isinstance(started, tuple) and len(started) == 2):
            self._fail("gave no (observation, info) from reset, as Gymnasium's do. Return both")
        return self._observation(started[0])

    def step(self, action: np.ndarray) -> Step:
        # Teleporters draw from the global generator, which episodes that run side by side would otherwise share.
        self._steps += 1
        seed_global_generators(self._seed, self._steps)
        action = self._centre + self._radius * action
        if not self.task.domain:  # scaling can round past a bound
            action = np.clip(action.astype(self._actions.dtype), self._actions.low, self._actions.high)
        observation, reward, terminated, truncated, info = self._env.step(action)
        reward, success = self._number("reward", reward), (info or {}).get("success", (info or {}).get("is_success"))
        if self._sparse and reward > 0:
            self._fail("gave a reward above 0, which --sparse would punish. Pass --sparse=false")
        if not self.time_limit and self._steps > MOST_STEPS:
            self._fail(f"has no time limit, and doesn't end. {SET_A_LIMIT}")
        success = None if success is None else self._number("success", success)
        if self.task.setup.success == "last" or not self._success:
            self._success = success
        return Step(
            self._observation(observation),
            self.task.setup.training_reward(float(sparse_reward(reward)) if self._sparse else reward),
            bool(self._number("`terminated`", terminated)),
            bool(self._number("`truncated`", truncated)),
            self._success,
        )

    def _observation(self, value: Any) -> np.ndarray:
        try:
            with np.errstate(over="ignore"):
                flat = join(value, self.observation_keys)
        except (ValueError, TypeError, KeyError, IndexError):
            self._fail(f"gave an observation that its space doesn't describe: {reprlib.repr(value)}. Mend either")
        if len(flat) != self.spaces.observation_dim:
            self._fail(f"gave an observation of {len(flat)} values, where its space has {self.spaces.observation_dim}")
        if not np.isfinite(flat).all():
            self._fail("gave an observation with NaN or infinity. Mend it, or end the episode before that")
        return flat

    def _number(self, name: str, value: Any) -> float:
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
        """Another instance. An arm takes a second and 100 MB to build, so its copies share what never changes."""
        if not self.task.is_manipulation:
            return Environment(self.task, self._sparse)
        import mujoco

        simulator = self._env.unwrapped
        # The scene locks its drawer and window by editing the model. The others only recolour theirs.
        model = copy.copy(simulator.model) if self.task.family == "scene" else simulator.model
        shared = {
            id(simulator.model): model,
            id(simulator.data): mujoco.MjData(model),
            id(simulator._ik): simulator._ik,
        }
        shared |= {id(part): part for part in _xml_elements(list(vars(simulator).values()))}
        return copy.deepcopy(self, shared)

    @property
    def state_widths(self) -> dict[str, int]:
        """The arrays that `label` needs, and their widths."""
        simulator = self._env.unwrapped
        buttons = {"button_states": simulator._num_buttons} if self.task.family in ("scene", "puzzle") else {}
        return {"qpos": simulator.model.nq} | buttons

    def label(self, states: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """OGBench's rewards and masks for this task. It never reads the simulator, so any thread may call it."""
        from ogbench.relabel_utils import relabel_dataset

        labelled = dict(states)
        relabel_dataset(self.task.gym_id, SimpleNamespace(unwrapped=self._goal, reset=lambda: None), labelled)
        return labelled["rewards"], labelled["masks"]

    def render(self) -> np.ndarray:
        return np.asarray(self._env.render())

    @property
    def frames_per_second(self) -> float:
        return 20.0 if self.task.is_manipulation else float(self._env.metadata.get("render_fps", 30))

    def close(self) -> None:
        for name in ("_renderer", "custom_renderer"):  # left open, they fail noisily at exit
            if (renderer := getattr(self._env.unwrapped, name, None)) is not None:
                renderer.close()
        self._env.close()


def _xml_elements(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _xml_elements(item)
    elif type(value).__module__.startswith("dm_control."):
        yield value
