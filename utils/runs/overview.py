"""The lines that a run starts with."""

from typing import Any

import jax
from ml_collections import ConfigDict

from envs.data.dataset_file import no_success_warning
from envs.host.values import show
from envs.simulators.physics import generated_data_warning, has_other_physics, installed_mujoco
from envs.simulators.task import Task
from utils.compute.jax_setup import describe_device, old_cuda_warning, unused_gpu_warning
from utils.settings.agent_file import AgentFile
from utils.settings.resolve import departures, provenance


def describe_run(config: ConfigDict, agent: AgentFile) -> str:
    changed = [f"{name}={show(both['run'])}" for name, both in departures(config).items()]
    if config.task and has_other_physics([installed_mujoco()]):
        changed.append(f"mujoco={installed_mujoco()}")
    acting = "chunks of" if config.agent.action_chunking else "single actions, with returns over"
    lines = [
        f"Agent   {agent.name}, starting from {provenance(config)}",
        f"Task    {config.env}, seed {config.seed}, {acting} {config.horizon_length}",
        f"Device  {describe_device()}",
        f"Departs from the paper in: {' '.join(changed)}" if changed else "Follows the paper's protocol.",
        unused_gpu_warning(),
        old_cuda_warning(describe_device(), jax.devices()[0].client.platform_version),
    ]
    return "\n".join(filter(None, lines))


def describe_data(facts: dict[str, Any], counts: dict[str, Any], task: Task) -> str:
    line = f"Data    {counts['transitions']:,} transitions, {counts['episodes']:,} episodes"
    line += f", {counts['successes']:,} successes" if task.domain or task.is_robomimic else ""
    line += f", {counts['successes']:,} true ends" if counts["successes"] and "successes" not in line else ""
    line += f", in the first of {facts['shards']} shards" if facts["shards"] > 1 else ""
    line += " (generated here, not the official data)" if facts["generated"] else f" ({facts['path']})"
    physics = generated_data_warning(facts["generated"].get("mujoco")) if facts["generated"] and task.domain else ""
    return "\n".join(filter(None, [line, no_success_warning(counts, task), physics]))
