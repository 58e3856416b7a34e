"""Checks that a stored policy fits the environment in which it is about to act."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from envs.host.errors import UserError
from envs.host.values import show
from envs.simulators.environment import Environment
from envs.simulators.physics import physics_warning
from envs.simulators.robot import releasing_robot
from envs.simulators.task import Task
from envs.simulators.trial import try_environment
from envs.simulators.wrappers import WRAPPERS
from utils.settings.task_setup import stored_spaces, stored_task
from utils.storage.run_records import mujoco_versions


def in_place_of_own(record: Mapping[str, Any], other: Task, env_kwargs: str | None = None) -> Task:
    """Return the task `other`, with the setup of the run's own task.

    Unless `env_kwargs` is given, the run's own are kept if both tasks use the same dataset, and dropped otherwise.
    The same environment keeps its wrappers in either case, unless `env_kwargs` lists others.
    """
    own = stored_task(record)
    own_kwargs = own.setup.env_kwargs if other.data_name == own.data_name else ""
    wrappers = json.loads(own_kwargs or "{}").get(WRAPPERS)
    if env_kwargs is None:
        env_kwargs = own_kwargs
    elif wrappers:
        env_kwargs = json.dumps({WRAPPERS: wrappers} | json.loads(env_kwargs or "{}"))
    references = own.setup.reference_returns if other.name == own.name else ()  # They hold for one task only.
    return replace(other, setup=replace(own.setup, env_kwargs=env_kwargs, reference_returns=references))


class Fit(NamedTuple):
    """A task that a stored policy fits."""

    task: Task  # It includes what the environment and its trial have shown.
    robot: Environment | None  # The one open instance, if the environment is a physical machine.
    warnings: list[str]


@contextlib.contextmanager
def open_fit(record: dict[str, Any], task: Task) -> Iterator[Fit]:
    """Raise a `UserError` if the run's policy can't act in the task. A robot stays open for the `with` block."""
    warning = physics_warning(mujoco_versions(record)) if task.domain else ""
    warnings = [warning] if warning else []
    is_own_ogbench_task = task.domain and task.name == record["config"]["env"]
    if is_own_ogbench_task and not task.setup.robot:
        yield Fit(task, None, warnings)
        return
    env = Environment(task, record["config"]["sparse"])
    if env.task.setup.robot:
        with releasing_robot(env):
            yield Fit(env.task, env, warnings + _check_environment(record, env))
    else:
        with contextlib.closing(env):
            warnings += _check_environment(record, env)
        yield Fit(env.task, None, warnings)


def _check_environment(record: dict[str, Any], env: Environment) -> list[str]:
    spaces, name = stored_spaces(record["data"]), env.task.name
    if not env.spaces.has_same_scale(spaces):
        raise UserError(
            f"{name} has other observations or actions than this policy. Choose a task like {record['config']['env']}."
        )
    warnings = try_environment(env)
    if not env.own_spaces.has_same_scale(spaces) and not record["config"].get("action_bounds"):
        warnings.append(
            f"Warning: the action bounds of {name} are {show(env.own_spaces.bounds)}, and this policy's "
            f"{show(spaces.bounds)}. It keeps its own units, clipped to the environment's bounds."
        )
    return warnings


def check_fit(record: dict[str, Any], task: Task) -> list[str]:
    """Raise a `UserError` if the run's policy can't act in the task. Otherwise return any warnings for the user."""
    with open_fit(record, task) as fit:
        return fit.warnings
