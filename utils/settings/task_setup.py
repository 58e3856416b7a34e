"""Building a task and its `TaskSetup` from a run's settings, from a dataset, or from a stored run's record."""

import json
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from configs.run import SETTINGS
from envs.data.data_source import KINDS, DataSource, locate, split_datasets
from envs.data.formats import minari
from envs.data.formats.raw_dataset import RecordedEnvironment, UnreadableFile
from envs.data.minari_hub import is_minari_id
from envs.host.errors import UserError
from envs.host.values import show
from envs.simulators.cameras import describe_cameras
from envs.simulators.observations import KeyPair
from envs.simulators.spaces import Spaces
from envs.simulators.task import NO_ENVIRONMENT, ROBOMIMIC, Task, TaskSetup, parse_task
from envs.simulators.wrappers import WRAPPERS


def with_setup(task: Task, settings: Any) -> Task:
    """Return the task with the `TaskSetup` that a run's config, `settings`, describes.

    A config that an earlier release stored may lack some of these settings. They take their defaults, which is how that
    run trained.
    """
    given = {key.name: settings[key.name] for key in fields(TaskSetup) if key.name in settings}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return replace(task, setup=TaskSetup(**given))


def from_dataset(given: Mapping[str, Any], inherited: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the settings, completed with what the dataset's file records.

    The id of a dataset in Minari's own folder becomes a path. If no environment is given, the dataset's own is used.
    `inherited` has the settings of a run that is resumed or fine-tuned, which `given` overrides.
    """
    inherited = inherited or {}
    env = given.get("env") or ""
    if env.count("/") > 1 and is_minari_id(env):  # A Gymnasium id has one slash at most.
        if given.get("dataset", env) != env:
            raise UserError(f"--env={env} names a Minari dataset, and --dataset names another. Leave one out.")
        given = {**given, "env": "", "dataset": env}
    settings = {**inherited, **given}
    if "dataset" not in settings:
        return settings
    datasets = []
    # An environment that an earlier dataset of a mixture records counts as given for the later ones.
    for dataset in split_datasets(settings["dataset"]):
        settings = _from_one_dataset(settings | {"dataset": dataset}, inherited)
        datasets.append(settings["dataset"])
    return settings | {"dataset": ",".join(datasets)}


def default_data_dir() -> str:
    return os.environ.get("QAM_DATA_DIR") or SETTINGS["data_dir"].default


def _recorded(dataset: str, settings: Mapping[str, Any]) -> RecordedEnvironment:
    """Return what a dataset records about its environment. Of a Minari id, only the metadata are downloaded."""
    if dataset in KINDS:
        return RecordedEnvironment()
    if path := locate(dataset):
        from envs.data.formats.recognise import recorded_environment

        return recorded_environment(path)
    data_dir = Path(settings.get("data_dir") or default_data_dir()).expanduser()
    folder = DataSource(Task(NO_ENVIRONMENT), dataset, data_dir).fetch_minari_metadata()
    if not folder:
        return RecordedEnvironment()
    try:
        return minari.recorded(folder)
    except UnreadableFile as error:
        raise UserError(f"{folder}: {error}") from None


def minari_id_of(settings: Any) -> str:
    """Return the Minari id of the first dataset in these settings, or "" if it has none."""
    return _recorded(split_datasets(settings.get("dataset") or "official")[0], settings).dataset_id


def _from_one_dataset(settings: dict[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    dataset = settings["dataset"]
    recorded = _recorded(dataset, settings)
    path = None if dataset in KINDS else locate(dataset)
    if path and not os.path.exists(os.path.expanduser(dataset)):
        settings["dataset"] = str(path)
    for our_name, (robomimic_name, _) in ROBOMIMIC.items():
        if robomimic_name == recorded.name:
            return settings | {"env": settings.get("env") or our_name}
    # Only Minari datasets record action bounds, and only their environment names are Gymnasium ids.
    if not recorded.action_bounds or not recorded.name:
        return settings
    if ":" in recorded.name and not settings.get("env"):
        raise UserError(f"{dataset} names a module to import, in {recorded.name}. If you trust it, pass that as --env.")
    settings["env"] = settings.get("env") or recorded.name
    if _without_module(settings["env"]) == _without_module(recorded.name):
        kwargs = dict(recorded.kwargs)
        if "env_kwargs" in inherited and WRAPPERS not in json.loads(inherited["env_kwargs"] or "{}"):
            kwargs.pop(WRAPPERS, None)  # A run that began without the dataset's wrappers goes on without them.
        kwargs |= json.loads(settings.get("env_kwargs") or "{}")
        settings["env_kwargs"] = json.dumps(kwargs, sort_keys=True) if kwargs else ""
        if recorded.reference_returns:
            settings.setdefault("reference_returns", recorded.reference_returns)
    return settings


def _without_module(env: str) -> str:
    """Return the id in a Gymnasium name of the form `module:id` or `id`."""
    return env.rpartition(":")[2]


def is_same_environment(one: Task, other: Task) -> bool:
    """Return whether two tasks have one simulator, as all the tasks and datasets of an OGBench domain do."""
    return _without_module(one.simulator_name or one.name) == _without_module(other.simulator_name or other.name)


def carried_over(stored: Mapping[str, Any], record: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `stored` settings of an --init_from run, without those that don't suit the environment in `given`."""
    settings = dict(stored)
    source = parse_task(record["config"]["env"])
    task = parse_task(given["env"]) if given.get("env") else source
    has_moved = not is_same_environment(source, task)
    if has_moved and source.has_simulator:
        settings.pop("env_kwargs", None)
        has_kind = any(dataset in KINDS for dataset in split_datasets(settings["dataset"]))
        if has_kind and not (task.domain or task.is_robomimic):
            settings["dataset"] = record["data"]["path"]  # This environment has no official or generated data.
    # Random actions that were asked for in a simulator were not asked for on a robot.
    if settings.get("uniform_warm_up") and (has_moved or given.get("robot")):
        del settings["uniform_warm_up"]
    return settings


def stored_spaces(data: Mapping[str, Any]) -> Spaces:
    """Return the observation size and the action bounds in the `data` section of a run's record."""
    limits = tuple(tuple(side) for side in data.get("action_limits", ()))
    cameras = tuple((key, tuple(shape)) for key, shape in data.get("cameras", ()))
    return Spaces(data["observation_dim"], tuple(data["action_low"]), tuple(data["action_high"]), limits, cameras)


def agent_shapes(config: Mapping[str, Any], spaces: Spaces) -> Any:
    """Return the `Shapes` of a run's agent, given that run's config and spaces."""
    from agents.parts.types import Shapes  # This imports JAX.

    sizes = spaces.observation_dim, spaces.action_dim, config["horizon_length"]
    return Shapes.of_frames(*sizes, config.get("frame_stack") or 1, spaces.cameras)


def stored_task(record: Mapping[str, Any]) -> Task:
    """Return the task of a stored run, with the observation keys, environment arguments and bounds that it used.

    The run's policy thus keeps its units, whatever the environment says today.
    """
    data = record["data"]
    kept = {name: data[name] for name in ("observation_keys", "env_kwargs") if data.get(name)}
    settings = record["config"] | kept | {"action_bounds": stored_spaces(data).bounds}
    return with_setup(parse_task(record["config"]["env"]), settings)


def space_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return a phrase for each change that would make a policy misread observations or scale its actions wrongly.

    `old` and `new` are the `data` sections of two runs' records.
    """
    changes = []
    old_bounds = stored_spaces(old).bounds
    new_bounds = stored_spaces(new).bounds
    if old_bounds != new_bounds:
        changes.append(f"action_bounds={show(new_bounds)} (was {show(old_bounds)})")
    old_keys = list(old.get("observation_keys", ()))
    new_keys = list(new.get("observation_keys", ()))
    # The keys agree if they do by the dataset's names, or by the environment's.
    old_names, new_names = (zip(*map(KeyPair.of, keys), strict=True) for keys in (old_keys, new_keys))
    if old_keys and new_keys and all(ours != theirs for ours, theirs in zip(old_names, new_names, strict=True)):
        changes.append(f"observation_keys={show(new_keys)} (was {show(old_keys)})")
    return changes


def require_same_spaces(folder: Path | str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Raise UserError if the policy in `folder`, trained on the data `old`, doesn't fit the data `new`."""
    old_sizes, new_sizes = ((data["observation_dim"], len(data["action_low"])) for data in (old, new))
    if old_sizes != new_sizes:
        raise UserError(
            f"The policy of {folder} has observations of size {old_sizes[0]} and actions of size {old_sizes[1]}, but "
            f"here they have {new_sizes[0]} and {new_sizes[1]}. Check --env and --observation_keys, or start a new run."
        )
    old_cameras, new_cameras = stored_spaces(old).cameras, stored_spaces(new).cameras
    if [shape for _, shape in old_cameras] != [shape for _, shape in new_cameras]:
        raise UserError(
            f"The policy of {folder} reads {describe_cameras(old_cameras)}, but here the observation has "
            f"{describe_cameras(new_cameras)}. Check --observation_keys and --image_size, or start a new run."
        )
    if changes := space_changes(old, new):
        raise UserError(
            f"The policy of {folder} doesn't fit this environment and data: {'; '.join(changes)}. "
            "Pass the earlier value as that flag, or start a new run."
        )
