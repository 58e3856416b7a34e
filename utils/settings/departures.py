"""Says where the values of a run's config come from, and which of them differ from the paper's."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ml_collections import ConfigDict

from agents.parts.config import DiffusionConfig, FlowConfig
from configs.domains import PAPER_DOMAINS, tuned_domain
from configs.run import IDENTITY
from configs.tuned import tuned_values
from envs.host.values import show
from envs.simulators.task import parse_task
from utils.settings.agent_file import AgentFile, load_agent
from utils.settings.resolve import default_settings, flatten, key_name, paper_settings, settings_of_preset

# A run departs from the paper's protocol if it changes one of these.
_PROTOCOL = (*(name for name in IDENTITY if name not in ("env", "seed")), "online_steps", "eval_episodes")


def replaced_defaults(config: ConfigDict) -> list[str]:
    """Return a sentence on the defaults in the agent's file that tuned values replace, and one on those of a preset.

    A preset replaces many shared defaults, as its name says. So only the keys that the agent itself sets are listed.
    """
    agent, task = load_agent(config.agent_name), parse_task(config.env)
    preset, for_this_agent = settings_of_preset(agent, task, config)
    without_flags = default_settings(agent, task, config)
    shared = {key.name: key.default for parent in (FlowConfig, DiffusionConfig) for key in fields(parent)}
    by_tuning, by_preset = [], []
    for key in fields(agent.config_class):
        name, value = f"agent.{key.name}", config.agent[key.name]
        if value == key.default or value != without_flags[name]:
            continue
        change = f"{key.name}={show(value)} (the file has {show(key.default)})"
        if name not in preset or name in for_this_agent:
            by_tuning.append(change)
        elif key.name in agent.own_defaults or key.default != shared.get(key.name):
            by_preset.append(change)
    sources = {"Tuned values replace": by_tuning, f"The {config.preset} preset replaces": by_preset}
    return [f"{source} defaults of {agent.path.name}: {', '.join(keys)}." for source, keys in sources.items() if keys]


def departures(config: ConfigDict) -> dict[str, dict[str, Any]]:
    """Return each setting that differs from the paper's for this agent and domain, with both values.

    Under the d4rl preset, that preset's protocol takes the place of the paper's.
    """
    agent, task = load_agent(config.agent_name), parse_task(config.env)
    paper = paper_settings(agent, task)
    if config.preset == "d4rl":
        for values in settings_of_preset(agent, task, config):
            paper |= values
    ours = flatten(config.to_dict())
    names = ["dataset", "pretrained", *_PROTOCOL, *(name for name in ours if name.startswith("agent."))]
    return {name: {"run": ours[name], "paper": paper[name]} for name in names if ours[name] != paper[name]}


def provenance(config: ConfigDict) -> str:
    """Return a phrase that says where the agent's values come from, for the overview that a run prints."""
    agent = load_agent(config.agent_name)
    task = parse_task(config.env)
    tuned_as = agent.agent_class.tuned_as
    domain = tuned_domain(task)
    published = tuned_values(tuned_as, domain or task.name)
    if published:
        phrase = f"the tuned values of {tuned_as} on {domain or task.name} ({_list_tuned_values(agent, published)})"
        if task.is_visual:
            phrase += ", from FQL's paper"
        elif task.domain and task.domain not in PAPER_DOMAINS:
            phrase += f", borrowed as the paper did not tune on {task.domain}"
        return phrase
    if settings_of_preset(agent, task, config)[1]:
        return f"the values of the {config.preset} preset"
    phrase = "its file's defaults, untuned: no values are published for it on this task"
    if domain and task.domain != domain:
        phrase += f", with the protocol of {domain}"
    if task.is_robomimic:
        phrase += ", whose protocol is QC's"
    return phrase


def _list_tuned_values(agent: AgentFile, published: Mapping[str, float]) -> str:
    """Return the tuned values as text. Where the agent states its own default for a key, show that instead."""
    phrases = []
    for name, value in published.items():
        key = key_name(name)
        if key in agent.own_defaults:
            phrases.append(f"its own {key}={show(agent.own_defaults[key])}")
        else:
            phrases.append(f"{key}={show(value)}")
    return ", ".join(phrases)
