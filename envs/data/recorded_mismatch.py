"""Warns where a run's environment differs from the one that its dataset records."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from envs.data.formats.raw_dataset import RecordedEnvironment
from envs.data.formats.recognise import recorded_environment
from envs.simulators.environment import Environment
from envs.simulators.requirements import unmet_requirements_warning
from envs.simulators.task import Task
from envs.simulators.wrappers import WRAPPERS, mismatch_warning


def mismatch_warnings(env: Environment, path: Path, reference_returns: Sequence[float]) -> list[str]:
    """Return the warnings for the dataset at `path`. `reference_returns` are those by which the run is scored."""
    recorded = recorded_environment(path)
    warnings = [
        wrapper_warning(env, path),
        unmet_requirements_warning(recorded.requirements),
        _other_version_warning(recorded, env.task),
        _references_warning(recorded, env.task, reference_returns),
    ]
    return [warning for warning in warnings if warning]


def wrapper_warning(env: Environment, path: Path) -> str:
    """Return a warning if the dataset was recorded through other wrappers than the environment has."""
    recorded = recorded_environment(path).wrappers
    return "" if recorded is None else mismatch_warning(recorded, env.wrappers, env.task.name)


def _changed_arguments(recorded: RecordedEnvironment, task: Task) -> list[str]:
    """Return the recorded arguments that the task lacks, or sets to another value. Wrappers have their own warning."""
    in_use = json.loads(task.setup.env_kwargs or "{}")
    return sorted(name for name, value in recorded.kwargs.items() if name != WRAPPERS and in_use.get(name) != value)


def _other_version_warning(recorded: RecordedEnvironment, task: Task) -> str:
    """Warn that another version of the recorded environment doesn't get the recorded arguments."""
    ours, theirs = (name.rpartition(":")[2] for name in (task.name, recorded.name))
    is_other_version = ours != theirs and re.sub(r"-v\d+$", "", ours) == re.sub(r"-v\d+$", "", theirs)
    changed = _changed_arguments(recorded, task)
    if not (is_other_version and changed):
        return ""
    return (
        f"Warning: the data was recorded in {theirs}, so {ours} is not given its recorded {', '.join(changed)}. "
        "Pass those that still apply in --env_kwargs."
    )


def _references_warning(recorded: RecordedEnvironment, task: Task, reference_returns: Sequence[float]) -> str:
    """Warn if the run is scored by the dataset's reference returns, although its environment was changed."""
    changed = _changed_arguments(recorded, task)
    if not (changed and reference_returns and tuple(reference_returns) == recorded.reference_returns):
        return ""
    return (
        f"Warning: normalized_return uses the dataset's reference returns, but --env_kwargs changes "
        f"{', '.join(changed)}. If that changes an episode's return, pass --reference_returns=LOW,HIGH."
    )
