"""Builds and resets Gymnasium environments, and works around the habits of OGBench's that would break seeding."""

import contextlib
import importlib.util
import os
import random
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from envs.host.errors import UserError, suggest
from envs.host.gpu_jobs import render_on_own_gpu
from envs.simulators.d4rl_names import d4rl_advice
from envs.simulators.graphics import start_graphics_when_needed, working_backend
from envs.simulators.seeds import seed_global_generators
from envs.simulators.task import DOMAINS, PIXEL_PENDULUM, ROBOMIMIC, Task
from envs.simulators.wrappers import WRAPPERS, apply_wrappers, says_it_is_a_robot

_ROBOTICS_IDS = ("AntMaze_", "PointMaze_", "AdroitHand", "FrankaKitchen")  # How ids of Gymnasium-Robotics start.


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide Gymnasium's warnings about how OGBench declares its spaces, and the renderers' about a missing display."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(gymnasium|glfw|ogbench|dm_control|mujoco)")
        yield


def make_gym(gym_id: str, *, graphics: str = "disable", may_reset: bool = True, **options: Any) -> Any:
    """Return a new Gymnasium environment. `options` are passed to `gymnasium.make`, except for a list of wrappers.

    `graphics` is MuJoCo's rendering backend. It counts only on the first call in a process, because MuJoCo picks its
    backend as it is imported. The environment is reset once, unless it is a robot or `may_reset` is false.
    """
    try:
        return _make_gym(gym_id, graphics, may_reset, dict(options))
    except RuntimeError as error:
        if graphics != "disable" or "MUJOCO_GL" not in str(error):
            raise
    # Gymnasium's own renderer has refused to draw an observation, as graphics were disabled.
    return _make_gym(gym_id, working_backend(), may_reset, dict(options))


def _make_gym(gym_id: str, graphics: str, may_reset: bool, options: dict[str, Any]) -> Any:
    render_on_own_gpu()
    with _graphics_backend(graphics), quietly():
        _register_environments(gym_id)
        start_graphics_when_needed()
        seed_global_generators(0)  # An environment may draw random numbers as it is built.
        wrappers = options.pop(WRAPPERS, [])
        env = apply_wrappers(_make_or_explain(gym_id, options), wrappers)
        is_ogbench = type(env.unwrapped).__module__.startswith("ogbench.")
        if is_ogbench or (may_reset and gym_id not in ROBOMIMIC and not says_it_is_a_robot(env)):
            env.reset(seed=0)  # The first reset builds the model, which imports the renderers.
    if is_ogbench:
        _keep_one_action_space(env.unwrapped)
        _delete_temporary_model_file(env.unwrapped)
    return env


@contextlib.contextmanager
def _graphics_backend(graphics: str) -> Iterator[None]:
    """Set MUJOCO_GL for the length of a `with` block, and then restore the user's value."""
    users_choice = os.environ.get("MUJOCO_GL")
    os.environ["MUJOCO_GL"] = graphics
    try:
        yield
    finally:
        del os.environ["MUJOCO_GL"]
        if users_choice is not None:
            os.environ["MUJOCO_GL"] = users_choice


def _register_environments(gym_id: str) -> None:
    """Import the packages that may provide `gym_id`. Importing one registers its environments with Gymnasium."""
    import gymnasium
    import mujoco  # noqa: F401
    import ogbench  # noqa: F401

    if gym_id in ROBOMIMIC:
        from envs.simulators import robomimic  # noqa: F401
    elif gym_id == PIXEL_PENDULUM:
        from envs.simulators import pixel_pendulum  # noqa: F401
    elif gym_id not in gymnasium.registry and ":" not in gym_id and importlib.util.find_spec("gymnasium_robotics"):
        # Most of the environments of Minari's datasets are in this package.
        import gymnasium_robotics  # noqa: F401


def _make_or_explain(gym_id: str, options: dict[str, Any]) -> Any:
    """Call `gymnasium.make`, and turn each failure that the user can fix into a `UserError`."""
    import gymnasium

    try:
        return gymnasium.make(gym_id, disable_env_checker=True, **options)
    except gymnasium.error.UnregisteredEnv:
        if gym_id.startswith(_ROBOTICS_IDS) and not importlib.util.find_spec("gymnasium_robotics"):
            raise UserError(
                f"{gym_id} needs Gymnasium-Robotics. Install it: pip install --no-deps -r requirements-d4rl.txt, or "
                "pip install '.[d4rl]'."
            ) from None
        # OGBench's many lower-case ids are left out, because users name its domains instead.
        names = [*DOMAINS, *(name for name in gymnasium.registry if not name.islower())]
        advice = f"If a package registers it, install that and pass --env=PACKAGE:{gym_id}."
        if suggestion := suggest(gym_id, names):
            advice = f"{suggestion} {advice}"
        raise UserError(d4rl_advice(gym_id) or f"Unknown environment {gym_id!r}. {advice}") from None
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


def _keep_one_action_space(simulator: Any) -> None:
    """Give an OGBench simulator a single action space, which can then be seeded.

    The robot arms build a new, unseeded action space on each access, and draw from it while they reset.
    """
    with quietly():
        space = simulator.action_space
    original_class = type(simulator)
    if isinstance(getattr(original_class, "action_space", None), property):
        # The property can't be assigned to, so the simulator moves to a subclass that hides it.
        simulator.__class__ = type(original_class.__name__, (original_class,), {"action_space": None})
        simulator.action_space = space


def _delete_temporary_model_file(simulator: Any) -> None:
    """Delete the XML file that each of OGBench's mazes leaves in the temporary folder."""
    model_file = Path(getattr(simulator, "fullpath", ""))
    if model_file.parent == Path(tempfile.gettempdir()):
        model_file.unlink(missing_ok=True)


def is_installed(task: Task) -> bool:
    """Return whether the task's environment can be built on this machine, by building it."""
    try:
        make_gym(task.gym_id, may_reset=False).close()
    except UserError:
        return False
    return True


def seeded_reset(env: Any, seed: int, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Reset a Gymnasium environment so that its start depends only on `seed`, and return (observation, info).

    `reset(seed=...)` alone is not enough: OGBench also draws from NumPy's global generator and from the action space.
    """
    np.random.seed(seed)
    random.seed(seed)
    env.action_space.seed(seed)
    return env.reset(seed=seed, **options)
