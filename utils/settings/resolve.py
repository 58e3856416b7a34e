"""Building a run's config from its flags.

Here, settings are one flat dictionary with the flags' names, such as `seed` and `agent.lr`. A config holds the same
values, with the agent's keys nested under `agent`.
"""

import os
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from configs import d4rl
from configs.domains import protocol_of, tuned_domain
from configs.presets import PRESETS, preset_settings
from configs.run import IDENTITY, SETTINGS
from configs.tuned import ON_EVERY_DOMAIN, tuned_values
from envs.data.data_source import KINDS, check_kind, split_datasets
from envs.data.generate import generated_path
from envs.data.lerobot_hub import is_hub_id
from envs.data.minari_hub import is_minari_id
from envs.host.errors import UserError, suggest
from envs.host.values import read_value, show
from envs.simulators.d4rl_names import d4rl_advice
from envs.simulators.task import Task, parse_task
from utils.settings.agent_file import AgentFile, agent_names, find_agent, load_agent
from utils.settings.task_setup import carried_over, default_data_dir, from_dataset, minari_id_of
from utils.storage.run_records import read_record, unrecorded_keys

Settings = dict[str, Any]

_DATA_SETTINGS = ("dataset", "data_dir", "generate_episodes")
LARGEST_SIZE = 1_000_000  # The limit of the settings below, each of which is the length of some array.
_SIZES = (
    "horizon_length",
    "frame_stack",
    "utd_ratio",
    "eval_episodes",
    "agent.batch_size",
    "agent.best_of_n",
    "agent.flow_steps",
)


def flatten(config: Mapping[str, Any]) -> Settings:
    """Return the flat settings of a config that is given as a plain dictionary. This is the inverse of `resolve`."""
    top = {name: value for name, value in config.items() if name in SETTINGS}
    return top | {"agent": config["agent_name"]} | {f"agent.{key}": value for key, value in config["agent"].items()}


def resolve(flags: Mapping[str, Any]) -> ConfigDict:
    """Return the checked and locked config of the run that the flags describe.

    Each of these overrides the ones before it: the defaults, the domain's protocol, the tuned values, the defaults that
    an agent's subclass states, the preset, the settings of a run that is resumed or fine-tuned, and the flags.
    """
    given = _given_settings(flags)
    preset_name = given.get("preset", "paper")
    preset = PRESETS[preset_name]
    env = given.get("env") or preset.get("env")
    if not env:
        raise UserError(
            d4rl_advice(given.get("dataset", ""))
            or "No environment was given. Pass one, as in --env=cube-triple-play, or try --preset=quickstart."
        )
    task = parse_task(env, given.get("task"))
    agent = load_agent(given.get("agent", SETTINGS["agent"].default))
    settings = default_settings(agent, task, given) | given | {"env": task.name, "task": task.number or None}
    config = _typed_config(settings, agent)
    _make_paths_absolute(config)
    # A setting that can't apply becomes 0 if it is only a default. If the user asked for it, `_check` refuses it.
    for name in _unusable_settings(config, task):
        if name not in given:
            config[name] = 0
    _check(config, task)
    return config.lock()


def _given_settings(flags: Mapping[str, Any]) -> Settings:
    """Return the settings that come from the flags, from a run that they name, and from the dataset's file."""
    given = {name: read_setting(name, value) for name, value in flags.items() if name in SETTINGS}
    given = from_dataset(given, _inherited(given))
    return given | {name: value for name, value in flags.items() if name.startswith("agent.")}


def settings_of_preset(agent: AgentFile, task: Task, given: Any) -> tuple[Settings, Settings]:
    """Return the settings of the preset in `given` for all agents, and those for this agent alone."""
    name = given.get("preset", "paper")
    return preset_settings(name, task.name, agent.agent_class.tuned_as, minari_id_of(given) if name == "d4rl" else "")


def default_settings(agent: AgentFile, task: Task, given: Any) -> Settings:
    """Return the paper's settings, overridden by the agent's own defaults and by the preset in `given`."""
    settings = paper_settings(agent, task)
    settings["data_dir"] = default_data_dir()
    own_defaults = {f"agent.{key}": value for key, value in agent.own_defaults.items()}
    preset, tuned_for_preset = settings_of_preset(agent, task, given)
    overrides = own_defaults | preset
    overrides |= {name: value for name, value in tuned_for_preset.items() if name not in own_defaults}
    settings |= {name: value for name, value in overrides.items() if name in settings}
    if not agent.agent_class.trains_offline:
        settings["offline_steps"] = 0
    return settings


def _typed_config(settings: Settings, agent: AgentFile) -> ConfigDict:
    """Return the flat settings as a config, with each value converted to its type."""
    keys = {key_name(name): value for name, value in settings.items() if name.startswith("agent.")}
    config = ConfigDict({name: read_setting(name, settings[name]) for name in SETTINGS if name != "agent"})
    config.agent_name = agent.reference
    config.agent = ConfigDict({key: read_key(agent, key, value) for key, value in keys.items()})
    return config


def key_name(setting_name: str) -> str:
    """Return the agent's key that a setting names, such as `lr` for `agent.lr`."""
    return setting_name.removeprefix("agent.")


def _make_paths_absolute(config: ConfigDict) -> None:
    """Make the config's input paths absolute, so that the run can resume from any working folder."""

    def absolute(path: str) -> str:
        return os.path.abspath(os.path.expanduser(path)) if path else ""

    config.dataset = ",".join(
        name if name in KINDS or is_hub_id(name) or is_minari_id(name) else absolute(name)
        for name in split_datasets(config.dataset)
    )
    config.pretrained, config.init_from = absolute(config.pretrained), absolute(config.init_from)


def _unusable_settings(config: ConfigDict, task: Task) -> list[str]:
    """Return the names of the step and episode counts that must be 0 in this run."""
    unusable = []
    if not task.has_simulator:
        unusable += ["online_steps", "eval_episodes"]
    if config.pretrained or config.init_from or not _has_flow(config):
        unusable.append("pretrain_steps")
    return unusable


def paper_settings(agent: AgentFile, task: Task) -> Settings:
    """Return the paper's settings for this agent and task: the defaults, then the protocol, then the tuned values."""
    domain = tuned_domain(task)
    settings = {name: setting.default for name, setting in SETTINGS.items()}
    for key in fields(agent.config_class):
        if key.default is MISSING:
            raise UserError(
                f"The key {key.name} of {agent.path} has no default. Give it one: `{key.name}: float = 1.0`."
            )
        settings[f"agent.{key.name}"] = key.default
    tuned_as = agent.agent_class.tuned_as
    on_every_domain = ON_EVERY_DOMAIN.get(tuned_as, {}) if domain else {}
    tuned = protocol_of(task) | on_every_domain | tuned_values(tuned_as, domain or task.name)
    settings |= {name: value for name, value in tuned.items() if name in settings}
    if not agent.agent_class.trains_offline:
        settings["offline_steps"] = 0
    return settings


def read_setting(name: str, value: Any) -> Any:
    """Return the value as the type of the run's setting `name`, or raise UserError if it isn't valid."""
    return read_value(name, value, SETTINGS[name].kind)


def read_key(agent: AgentFile, key: str, value: Any) -> Any:
    """Return the value as the type of the agent's key. Raise UserError if the key or the value isn't valid."""
    if key in agent.key_kinds:
        return read_value(f"agent.{key}", value, agent.key_kinds[key])
    if key in SETTINGS:
        raise UserError(f"{key} is a setting of the run, not a key of {agent.name}. Write --{key}={show(value)}.")
    # Searching the files' text finds the agents that declare the key without importing them all.
    owners = [name for name in agent_names() if f"\n    {key}:" in find_agent(name).read_text(errors="replace")]
    if owners:
        raise UserError(
            f"{agent.name} has no key {key}, which belongs to {', '.join(owners)}. Choose such an agent, or drop the "
            f"flag: --agent={agent.name} --help lists its keys."
        )
    near = suggest(key, agent.key_kinds, "--agent.") or f"--agent={agent.name} --help lists its keys."
    raise UserError(f"{agent.name} has no key {key}. {near}")


def _inherited(given: Settings) -> Settings:
    """Return the settings taken from the run that --resume or --init_from names.

    A resumed run keeps all its settings. A fine-tuning run takes only those that made the offline phase.
    """
    source = given.get("resume") or given.get("init_from")
    if not source:
        return {}
    record = read_record(Path(source).expanduser())
    stored = flatten(record["config"])
    stored.pop("fresh", None)
    if stored["dataset"] == "generated" and "dataset" not in given and "generate_episodes" not in given:
        stored["dataset"] = _own_generated_data(record, given)
    if not given.get("resume"):
        if given.get("offline_steps", stored["offline_steps"]) != stored["offline_steps"]:
            raise UserError(f"--init_from starts at that run's step {stored['offline_steps']}. Drop --offline_steps.")
        wanted = {*IDENTITY, *_DATA_SETTINGS, "preset", "agent"} - {"pretrain_steps"}
        stored = {name: value for name, value in stored.items() if name in wanted or name.startswith("agent.")}
        stored = carried_over(stored, record, given)
    if "env" in given or "task" in given:
        # The stored name includes the task's number, which would conflict with the new choice.
        task = parse_task(stored["env"])
        stored |= {"env": task.domain or task.name, "task": None}
    agent_keys = load_agent(given.get("agent", stored["agent"])).key_kinds
    stored |= {name: value for name, value in unrecorded_keys(record).items() if key_name(name) in agent_keys}
    if "agent" in given:
        # The given agent may lack some keys of the stored run's agent.
        unknown = [name for name in stored if name.startswith("agent.") and key_name(name) not in agent_keys]
        for name in unknown:
            del stored[name]
    return stored


def _own_generated_data(record: dict[str, Any], given: Settings) -> str:
    """Return the --dataset value that gives a stored run the generated data that it trained on.

    That is `generated`, unless this version would generate with other physics or another recipe. Then it is the path of
    the run's own file.
    """
    config = record["config"]
    used_path = Path(record["data"]["path"])
    task = parse_task(config["env"])
    data_dir = Path(given.get("data_dir", config["data_dir"])).expanduser()
    todays_path = generated_path(task, data_dir, config["generate_episodes"])
    if used_path.parent.name == todays_path.parent.name:
        return "generated"
    if parse_task(given.get("env") or task.name).domain != task.domain:  # The old file is of no use on another domain.
        return "generated"
    path_in_data_dir = todays_path.parents[1] / used_path.parent.name / used_path.name
    for path in (path_in_data_dir, used_path):
        if path.exists():
            return str(path)
    raise UserError(
        f"That run's data, {used_path}, is gone, and this version would generate other data. Give its path with "
        "--dataset, or go on with new data: --dataset=generated."
    )


def _has_flow(config: ConfigDict) -> bool:
    """Return whether the agent has a flow network, which pre-training needs."""
    from agents.parts.cloning import flow_names  # This imports JAX, which loading the agent has already done.

    agent = load_agent(config.agent_name)
    return bool(flow_names(agent.agent_class, agent.keys(config)))


def _check(config: ConfigDict, task: Task) -> None:
    """Raise UserError if settings contradict each other, the agent or the task."""
    for name, value in flatten(config.to_dict()).items():
        if name in _SIZES and (value or 0) > LARGEST_SIZE:
            raise UserError(f"--{name}={value} is too large. Give at most {LARGEST_SIZE:,}.")
    if (config.pretrain_steps or config.pretrained) and not _has_flow(config):
        raise UserError(f"{config.agent_name} has no behaviour flow. Drop --pretrain_steps and --pretrained.")
    if not task.has_simulator and (config.online_steps or config.eval_episodes):
        raise UserError(
            "--env=none can't run episodes. Drop --online_steps and --eval_episodes, or name an environment."
        )
    check_kind(task, config.dataset)
    if config.preset == "d4rl" and d4rl.family_settings(task.name) is None:
        raise UserError(
            d4rl_advice(task.name)
            or f"--preset=d4rl is for Minari's mazes, Adroit and Kitchen, and {task.name} is none of them. Drop it."
        )
    references = config.reference_returns
    if references and (len(references) != 2 or references[0] >= references[1]):
        raise UserError(f"--reference_returns={show(references)} must be LOW,HIGH, with LOW below HIGH.")
    dataset_count = len(split_datasets(config.dataset))
    if config.dataset_weights and (len(config.dataset_weights) != dataset_count or dataset_count == 1):
        raise UserError(
            f"--dataset_weights={show(config.dataset_weights)} needs one weight for each dataset of a mixture, and "
            f"--dataset lists {dataset_count}. Write --dataset=A,B --dataset_weights=1,3."
        )
    _check_chunk(config)
    if config.fresh and config.resume:
        raise UserError("--fresh starts another run, and --resume continues one. Give only one.")
    if config.video_episodes > config.eval_episodes:
        raise UserError(f"Videos are of evaluation episodes. Raise --eval_episodes to {config.video_episodes} or more.")
    ways_to_start = [name for name in ("pretrain_steps", "pretrained", "init_from") if config[name]]
    if len(ways_to_start) > 1:
        raise UserError("--pretrain_steps, --pretrained and --init_from each say how the run starts. Give only one.")


def _check_chunk(config: ConfigDict) -> None:
    """Raise UserError unless the agent's chunk fits in a window, and the steps to execute fit in that chunk."""
    from utils.compute.executed_steps import require_chunk_in_window  # This imports JAX, as loading the agent has.

    agent = load_agent(config.agent_name)
    require_chunk_in_window(agent.agent_class, agent.keys(config), config.horizon_length)
