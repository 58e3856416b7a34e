"""The summary that a run prints when it starts."""

from typing import Any

import jax
from ml_collections import ConfigDict

from configs import d4rl
from configs.domains import is_in_paper
from envs.host.values import show
from envs.simulators.physics import generated_data_warning, has_other_physics, installed_mujoco
from envs.simulators.task import Task, parse_task
from utils.compute.jax_setup import describe_device, old_cuda_warning, unused_gpu_warning
from utils.settings.agent_file import AgentFile
from utils.settings.agent_notes import features_that_dont_apply
from utils.settings.departures import departures, provenance, replaced_defaults


def describe_run(config: ConfigDict, agent: AgentFile) -> str:
    """Return lines that name the agent, the task and the device, and that say how the run relates to the paper."""
    lines = [
        f"Agent   {agent.name}, starting from {provenance(config)}",
        f"Task    {config.env}, seed {config.seed}, {_describe_acting(config, agent)}",
        f"Device  {describe_device()}",
        _describe_departures(config),
        *config_notes(config, agent),
        unused_gpu_warning(),
        old_cuda_warning(describe_device(), jax.devices()[0].client.platform_version),
    ]
    return "\n".join(filter(None, lines))


def config_notes(config: ConfigDict, agent: AgentFile) -> list[str]:
    """Return lines on what the agent's file says that doesn't hold in this run. --print_config shows them too."""
    return replaced_defaults(config) + features_that_dont_apply(config, agent)


def _describe_acting(config: ConfigDict, agent: AgentFile) -> str:
    horizon = config.horizon_length
    length = agent.agent_class.chunk_length(agent.keys(config), horizon)
    phrase = f"chunks of {length}"
    if length < horizon:
        phrase = f"{'single actions' if length == 1 else phrase}, with returns over {horizon}"
    if config.agent.executed_steps:
        phrase += f", taking {config.agent.executed_steps} of each chunk"
    if config.frame_stack not in (None, 1):
        phrase += f", stacks of {config.frame_stack} observations"
    return phrase


def _describe_departures(config: ConfigDict) -> str:
    if parse_task(config.env).is_visual:
        return "The paper has no results with images. The defaults here are those of FQL's paper."
    if d4rl.family_settings(config.env) is not None:
        return _describe_d4rl(config)
    if not is_in_paper(parse_task(config.env).domain):
        return "The paper has no results on this task."
    changed = [f"{name}={show(values['run'])}" for name, values in departures(config).items()]
    if has_other_physics([installed_mujoco()]):
        changed.append(f"mujoco={installed_mujoco()}")
    return f"Departs from the paper in: {' '.join(changed)}" if changed else "Follows the paper's protocol."


def _describe_d4rl(config: ConfigDict) -> str:
    line = "This is Minari's version of a D4RL task. Its scores are close kin to D4RL's, and not the same."
    if config.preset == "d4rl":
        return line
    settings = d4rl.PROTOCOL | (d4rl.family_settings(config.env) or {})
    flags = " ".join(f"{name}={show(value)}" for name, value in settings.items())
    return f"{line}\nNote: --preset=d4rl has the usual protocol for it ({flags}), which this run doesn't use."


def describe_data(facts: dict[str, Any], counts: dict[str, Any], task: Task) -> str:
    """Return a line about the dataset, and any warnings. `facts` is the `data` section of config.json."""
    line = f"Data    {counts['transitions']:,} transitions, {counts['episodes']:,} episodes"
    if task.domain or task.is_robomimic:
        line += f", {counts['successes']:,} successes"
    elif counts["successes"]:
        # In other environments, a transition that ends the return may just as well be a failure.
        line += f", {counts['successes']:,} true ends"
    if facts["shards"] > 1:
        line += f", in the first of {facts['shards']} shards"
    if "mixture" in facts:
        line += ", mixed from these datasets"
        if facts["generated"]:
            line += " (some generated here, not the official data)"
    elif facts["generated"]:
        line += " (generated here, not the official data)"
    else:
        line += f" ({facts['path']})"
    lines = [line]
    if facts["generated"] and task.domain:
        lines.append(generated_data_warning(facts["generated"].get("mujoco")))
    return "\n".join(filter(None, lines))
