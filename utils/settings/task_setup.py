"""From settings to the task that they describe, with its conventions; and what a dataset or a stored run says of it."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from envs.data.data_source import KINDS, locate
from envs.host.errors import UserError
from envs.host.values import show
from envs.simulators.spaces import Spaces
from envs.simulators.task import ROBOMIMIC, Task, TaskSetup, parse_task


def with_setup(task: Task, settings: Any) -> Task:
    """`settings` is a config. One that an earlier release stored lacks these, and ran with their defaults."""
    given = {key.name: settings[key.name] for key in fields(TaskSetup) if key.name in settings}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return replace(task, setup=TaskSetup(**given))


def from_dataset(given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with a Minari id turned into its path, and the dataset's own environment where none is given."""
    settings = dict(given)
    if settings.get("dataset", KINDS[0]) in KINDS or not (path := locate(settings["dataset"])):
        return settings
    from envs.data.formats.recognise import recorded_environment

    recorded = recorded_environment(path)
    if not os.path.exists(os.path.expanduser(settings["dataset"])):
        settings["dataset"] = str(path)
    if ours := next((name for name, (theirs, _) in ROBOMIMIC.items() if theirs == recorded.name), None):
        return settings | {"env": settings.get("env") or ours}
    if not recorded.action_bounds or not recorded.name:  # only Minari's names are Gymnasium's
        return settings
    if ":" in recorded.name and not settings.get("env"):
        raise UserError(f"{path} names a module to import, in {recorded.name}. If you trust it, pass that as --env.")
    settings["env"] = settings.get("env") or recorded.name
    if settings["env"].rpartition(":")[2] == recorded.name.rpartition(":")[2]:
        kwargs = recorded.kwargs | json.loads(settings.get("env_kwargs") or "{}")
        settings["env_kwargs"] = json.dumps(kwargs, sort_keys=True) if kwargs else ""
    return settings


def stored_spaces(data: Mapping[str, Any]) -> Spaces:
    """From the `data` of a run's record."""
    return Spaces(data["observation_dim"], tuple(data["action_low"]), tuple(data["action_high"]))


def stored_task(record: Mapping[str, Any]) -> Task:
    """With the run's own keys and bounds, so that its policy keeps its units whatever the environment says today."""
    data = record["data"]
    kept = {name: data[name] for name in ("observation_keys", "env_kwargs") if data.get(name)}
    settings = record["config"] | kept | {"action_bounds": stored_spaces(data).bounds}
    return with_setup(parse_task(record["config"]["env"]), settings)


def space_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Between the `data` of two records: whatever would make one's policy misread or misact in the other."""
    was, now = stored_spaces(old), stored_spaces(new)
    changes = [f"action_bounds={show(now.bounds)} (was {show(was.bounds)})"] * (was.bounds != now.bounds)
    was_keys, keys = (list(data.get("observation_keys", ())) for data in (old, new))
    if was_keys and keys and was_keys != keys:
        changes.append(f"observation_keys={show(keys)} (was {show(was_keys)})")
    return changes


def require_same_spaces(folder: Path | str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    if changes := space_changes(old, new):
        raise UserError(
            f"The policy of {folder} doesn't fit this environment and data: {'; '.join(changes)}. "
            "Pass the earlier value as that flag, or start a new run."
        )
