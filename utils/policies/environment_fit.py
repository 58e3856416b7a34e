"""Whether a stored policy fits the environment where it is now to act."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from envs.host.errors import UserError
from envs.host.values import show
from envs.simulators.environment import Environment
from envs.simulators.physics import physics_warning
from envs.simulators.task import Task
from envs.simulators.trial import try_environment
from utils.settings.task_setup import stored_spaces, stored_task
from utils.storage.run_records import mujoco_versions


def in_place_of_own(record: Mapping[str, Any], other: Task, env_kwargs: str | None = None) -> Task:
    """Another task, taken as the run took its own."""
    own = stored_task(record)
    if env_kwargs is None:
        env_kwargs = own.setup.env_kwargs if other.data_name == own.data_name else ""
    return replace(other, setup=replace(own.setup, env_kwargs=env_kwargs))


def check_fit(record: dict[str, Any], task: Task) -> list[str]:
    """Raises if the policy can't act there, and returns any warnings."""
    spaces = stored_spaces(record["data"])
    warnings = [physics_warning(mujoco_versions(record))] if task.domain else []
    if not (task.domain and task.name == record["config"]["env"]):
        with contextlib.closing(Environment(task, record["config"]["sparse"])) as env:
            if env.spaces != spaces:
                raise UserError(
                    f"{task.name} has other observations or actions than this policy. "
                    f"Choose a task like {record['config']['env']}."
                )
            warnings += try_environment(env)
        if env.own_spaces != spaces and not record["config"].get("action_bounds"):
            warnings.append(
                f"Warning: the action bounds of {task.name} are {show(env.own_spaces.bounds)}, and this policy's "
                f"{show(spaces.bounds)}. It keeps its own units, clipped to the environment's bounds."
            )
    return list(filter(None, warnings))
