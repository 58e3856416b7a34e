"""From flags to a run's config. Settings are flat, as flags name them: `seed`, `agent.lr`."""

import os
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from configs.domains import PAPER_DOMAINS, protocol_of, tuned_domain
from configs.presets import PRESET_VALUES, PRESETS
from configs.run import IDENTITY, SETTINGS
from configs.tuned import ON_EVERY_DOMAIN, tuned_values
from envs.data.data_source import KINDS, check_kind
from envs.data.generate import generated_path
from envs.host.errors import UserError, suggest
from envs.host.values import read_value, show
from envs.simulators.task import Task, parse_task
from utils.settings.agent_file import AgentFile, agent_names, find_agent, load_agent
from utils.settings.task_setup import from_dataset
from utils.storage.run_records import read_record, unrecorded_keys

Settings = dict[str, Any]

_DATA = ("dataset", "data_dir", "generate_episodes")
_PROTOCOL = (*(name for name in IDENTITY if name not in ("env", "seed")), "online_steps", "eval_episodes")


def flatten(config: Mapping[str, Any]) -> Settings:
    """The inverse of `resolve`, for a config as a plain dictionary."""
    top = {name: value for name, value in config.items() if name in SETTINGS}
    return top | {"agent": config["agent_name"]} | {f"agent.{key}": value for key, value in config["agent"].items()}


def resolve(flags: Mapping[str, Any]) -> ConfigDict:
    """Later wins: defaults, the protocol, the tuned values, a subclass's own, the preset, a run's, flags."""
    given = {name: read_setting(name, value) for name, value in flags.items() if name in SETTINGS}
    given = from_dataset(_inherited(given) | given)
    given |= {name: value for name, value in flags.items() if name.startswith("agent.")}
    preset_name = given.get("preset", "paper")
    preset = PRESETS[preset_name]
    env = given.get("env") or preset.get("env")
    if not env:
        raise UserError("No environment was given. Pass one, as in --env=cube-triple-play, or try --preset=quickstart.")
    task = parse_task(env, given.get("task"))
    agent = load_agent(given.get("agent", SETTINGS["agent"].default))
    settings = paper_settings(agent, task)
    settings["data_dir"] = os.environ.get("QAM_DATA_DIR") or settings["data_dir"]
    own = {f"agent.{key}": value for key, value in agent.own_defaults.items()}
    tuned = PRESET_VALUES.get(preset_name, {}).get(agent.agent_class.tuned_as, {})
    preset = own | preset | {name: value for name, value in tuned.items() if name not in own}
    settings |= {name: value for name, value in preset.items() if name in settings}
    if not agent.agent_class.trains_offline:
        settings["offline_steps"] = 0
    settings |= given | {"env": task.name, "task": task.number or None}
    keys = {name[6:]: value for name, value in settings.items() if name.startswith("agent.")}
    config = ConfigDict({name: read_setting(name, settings[name]) for name in SETTINGS if name != "agent"})
    config.agent_name = agent.reference
    config.agent = ConfigDict({key: read_key(agent, key, value) for key, value in keys.items()})
    for name in ("dataset", "pretrained", "init_from"):  # so that a run resumes from any working folder
        if config[name] and not (name == "dataset" and config[name] in KINDS):
            config[name] = os.path.abspath(os.path.expanduser(config[name]))
    # What can't apply is dropped if it is only a default, and refused if the user asked for it.
    unusable = [] if task.has_simulator else ["online_steps", "eval_episodes"]
    unusable += ["pretrain_steps"] if config.pretrained or config.init_from or not _has_flow(config) else []
    config.update({name: 0 for name in unusable if name not in given})
    _check(config, task)
    return config.lock()


def paper_settings(agent: AgentFile, task: Task) -> Settings:
    domain = tuned_domain(task)
    settings = {name: setting.default for name, setting in SETTINGS.items()}
    for key in fields(agent.config_class):
        if key.default is MISSING:
            raise UserError(
                f"The key {key.name} of {agent.path} has no default. Give it one: `{key.name}: float = 1.0`."
            )
        settings[f"agent.{key.name}"] = key.default
    tuned_as = agent.agent_class.tuned_as
    tuned = protocol_of(task) | (ON_EVERY_DOMAIN.get(tuned_as, {}) if domain else {})
    tuned |= tuned_values(tuned_as, domain or task.name)
    settings |= {name: value for name, value in tuned.items() if name in settings}
    return settings if agent.agent_class.trains_offline else settings | {"offline_steps": 0}


def read_setting(name: str, value: Any) -> Any:
    return read_value(name, value, SETTINGS[name].kind)


def read_key(agent: AgentFile, key: str, value: Any) -> Any:
    if key in agent.key_kinds:
        return read_value(f"agent.{key}", value, agent.key_kinds[key])
    if key in SETTINGS:
        raise UserError(f"{key} is a setting of the run, not a key of {agent.name}. Write --{key}={show(value)}.")
    owners = [name for name in agent_names() if f"\n    {key}:" in find_agent(name).read_text(errors="replace")]
    if owners:
        raise UserError(
            f"{agent.name} has no key {key}, which belongs to {', '.join(owners)}. Choose such an agent, or drop the "
            f"flag: --agent={agent.name} --help lists its keys."
        )
    near = suggest(key, agent.key_kinds, "--agent.") or f"--agent={agent.name} --help lists its keys."
    raise UserError(f"{agent.name} has no key {key}. {near}")


def _inherited(given: Settings) -> Settings:
    """A resumed run keeps all its settings. A fine-tuning run takes those that made the offline phase."""
    source = given.get("resume") or given.get("init_from")
    if not source:
        return {}
    record = read_record(Path(source).expanduser())
    stored = flatten(record["config"])
    stored.pop("fresh", None)
    if stored["dataset"] == "generated" and not given.keys() & {"dataset", "generate_episodes"}:
        stored["dataset"] = _own_generated_data(record, given)
    if not given.get("resume"):
        if given.get("offline_steps", stored["offline_steps"]) != stored["offline_steps"]:
            raise UserError(f"--init_from starts at that run's step {stored['offline_steps']}. Drop --offline_steps.")
        wanted = {*IDENTITY, *_DATA, "preset", "agent"} - {"pretrain_steps"}
        stored = {name: value for name, value in stored.items() if name in wanted or name.startswith("agent.")}
    if "env" in given or "task" in given:
        task = parse_task(stored["env"])
        stored |= {"env": task.domain or task.name, "task": None}
    kinds = load_agent(given.get("agent", stored["agent"])).key_kinds
    stored |= {name: value for name, value in unrecorded_keys(record).items() if name[6:] in kinds}
    if "agent" in given:
        return {name: value for name, value in stored.items() if not name.startswith("agent.") or name[6:] in kinds}
    return stored


def _own_generated_data(record: dict[str, Any], given: Settings) -> str:
    """The run's file by its path, if `generated` now means one of other physics or another recipe."""
    config, used = record["config"], Path(record["data"]["path"])
    task, data_dir = parse_task(config["env"]), Path(given.get("data_dir", config["data_dir"])).expanduser()
    today = generated_path(task, data_dir, config["generate_episodes"])
    if used.parent.name == today.parent.name or parse_task(given.get("env") or task.name).domain != task.domain:
        return "generated"
    moved = today.parents[1] / used.parent.name / used.name
    if not (moved.exists() or used.exists()):
        raise UserError(
            f"That run's data, {used}, is gone, and this version would generate other data. Give its path with "
            "--dataset, or go on with new data: --dataset=generated."
        )
    return str(moved if moved.exists() else used)


def _has_flow(config: ConfigDict) -> bool:
    from agents.parts.cloning import flow_names  # which imports JAX, as the agent already has

    agent = load_agent(config.agent_name)
    return bool(flow_names(agent.agent_class, agent.keys(config)))


def _check(config: ConfigDict, task: Task) -> None:
    if (config.pretrain_steps or config.pretrained) and not _has_flow(config):
        raise UserError(f"{config.agent_name} has no behaviour flow. Drop --pretrain_steps and --pretrained.")
    if not task.has_simulator and (config.online_steps or config.eval_episodes):
        raise UserError(
            "--env=none can't run episodes. Drop --online_steps and --eval_episodes, or name an environment."
        )
    check_kind(task, config.dataset)
    if config.fresh and config.resume:
        raise UserError("--fresh starts another run, and --resume continues one. Give only one.")
    if config.video_episodes > config.eval_episodes:
        raise UserError(f"Videos are of evaluation episodes. Raise --eval_episodes to {config.video_episodes} or more.")
    if sum(bool(config[name]) for name in ("pretrain_steps", "pretrained", "init_from")) > 1:
        raise UserError("--pretrain_steps, --pretrained and --init_from each say how the run starts. Give only one.")


def departures(config: ConfigDict) -> dict[str, dict[str, Any]]:
    """Each setting that is not the paper's for this agent and domain, with both values."""
    paper = paper_settings(load_agent(config.agent_name), parse_task(config.env))
    ours = flatten(config.to_dict())
    names = ["dataset", "pretrained", *_PROTOCOL, *(name for name in ours if name.startswith("agent."))]
    return {name: {"run": ours[name], "paper": paper[name]} for name in names if ours[name] != paper[name]}


def provenance(config: ConfigDict) -> str:
    """Whose tuned values the run takes."""
    agent, task = load_agent(config.agent_name), parse_task(config.env)
    tuned_as, domain = agent.agent_class.tuned_as, tuned_domain(task)
    published = tuned_values(tuned_as, domain or task.name)
    if not published and tuned_as in PRESET_VALUES.get(config.preset, {}):
        return f"the values of the {config.preset} preset"
    if not published:
        borrowed = f", with the protocol of {domain}" if domain and task.domain != domain else ""
        borrowed += ", whose protocol is QC's" * task.is_robomimic
        return f"its file's defaults, untuned: no values are published for it on this task{borrowed}"
    values = ", ".join(
        f"its own {name[6:]}={show(agent.own_defaults[name[6:]])}"
        if name[6:] in agent.own_defaults
        else f"{name[6:]}={show(value)}"
        for name, value in published.items()
    )
    borrowed = f", borrowed as the paper did not tune on {task.domain}" * (task.domain not in ("", *PAPER_DOMAINS))
    return f"the tuned values of {tuned_as} on {domain or task.name} ({values}){borrowed}"
