"""Loads the policy in a run folder, using the run's own copy of the agent's code."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from agents.parts.base import Agent
from configs.run import online_updates
from envs.host.errors import UserError
from envs.host.progress import say
from envs.host.values import read_value
from envs.simulators.environment import Environment, Spaces
from envs.simulators.seeds import keeping_global_seed
from utils.policies.export import without_optimiser
from utils.settings.agent_file import AgentFile, load_stored_agent
from utils.settings.task_setup import agent_shapes, stored_spaces, stored_task
from utils.storage.checkpoints import CheckpointFolder, named_arrays, read_checkpoint
from utils.storage.run_records import read_record


class StoredPolicy(NamedTuple):
    """The agent of a checkpoint, with its step, the environment's spaces and the run's config."""

    agent: Agent
    step: int
    spaces: Spaces
    config: dict[str, Any]


def load_policy(folder: Path, which: str = "last") -> StoredPolicy:
    """Return the policy of a run's checkpoint. `which` is a step, or "offline", or "last".

    The agent can go on training, unless the run kept only its parameters. In that case its `opt_states` are empty.
    """
    record, checkpoints = read_record(folder), CheckpointFolder(folder)
    config = record["config"]
    steps = [step for step in checkpoints.steps() if step >= 0]  # Negative steps pre-train, and hold only a flow.
    if not steps:
        raise UserError(f"{folder} holds no checkpoint. It may be too early, or it finished with --keep=none.")
    named_steps = {"last": steps[-1], "offline": config["offline_steps"]}
    step = named_steps[which] if which in named_steps else read_value("step", which, int)
    if step not in steps:
        raise UserError(f"{folder} has no checkpoint of step {step}. Choose --step from {', '.join(map(str, steps))}.")

    file, keys = _code_and_keys_at(step, folder, record)
    spaces = _spaces_with_limits(record)
    shapes = agent_shapes(config, spaces)
    checkpoint = read_checkpoint(checkpoints.path(step))
    stored = checkpoint.arrays
    prefix = "agent/standardiser/"
    standardiser = {name.removeprefix(prefix): array for name, array in stored.items() if name.startswith(prefix)}
    outline = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), shapes, keys, standardiser))
    if hasattr(outline, "offline_steps"):  # The first release's agents don't have this field.
        outline = outline.replace(offline_steps=config["offline_steps"])
    if hasattr(outline, "online_updates"):
        updates = online_updates(config["online_steps"], config["start_training"], config["utd_ratio"])
        outline = outline.replace(online_updates=updates)
    if spaces.cameras:
        outline = outline.replace(p_aug=config["p_aug"])
    if not checkpoint.facts["resumable"]:
        outline = without_optimiser(outline)
        # The targets that acting doesn't read were not saved. They become NaN, which can't be mistaken for a value.
        for name, like in named_arrays("agent/targets", outline.targets).items():
            stored.setdefault(name, np.full(like.shape, np.nan, like.dtype))
    return StoredPolicy(checkpoint.restore("agent", outline), step, spaces, config)


def _spaces_with_limits(record: dict[str, Any]) -> Spaces:
    """Return the run's spaces. An earlier release didn't record where the environment clipped --action_bounds."""
    spaces, task = stored_spaces(record["data"]), stored_task(record)
    if "action_limits" in record["data"] or not (record["config"].get("action_bounds") and task.has_simulator):
        return spaces
    at_rest = replace(task, setup=replace(task.setup, robot=True))  # A robot is built without a reset.
    try:
        with keeping_global_seed(), contextlib.closing(Environment(at_rest)) as env:
            return env.spaces if env.spaces.has_same_scale(spaces) else spaces
    except (UserError, OSError):
        say(f"Note: {task.name} can't be built here, so actions are clipped only to --action_bounds.", to_stderr=True)
        return spaces


def _code_and_keys_at(step: int, folder: Path, record: dict[str, Any]) -> tuple[AgentFile, Any]:
    """Return the agent's file and config that made this step's checkpoint. --resume may have changed them since."""
    version = {"folder": "agents", "file": record["agent"]["file"], "keys": record["config"]["agent"]}
    for earlier in record["earlier_agents"]:
        if step <= earlier["until"]:
            version = earlier
            break
    package = folder / version["folder"]
    path = package / version["file"]
    if not path.is_file():
        raise UserError(f"{path} is missing. Copy the whole run folder, with its agents/.")
    file = load_stored_agent(package, path)
    keys = {key: read_value(key, value, file.key_kinds[key]) for key, value in version["keys"].items()}
    return file, file.config_class(**keys)


def with_new_optimiser(agent: Agent) -> Agent:
    """Return the agent with a fresh optimiser, and with targets reset to its parameters."""
    if hasattr(agent, "initial_opt_states"):
        opt_states = agent.initial_opt_states()
    else:  # The agents of older stored runs don't have that method.
        opt_states = {name: agent.optimizer(name).init(params) for name, params in agent.params.items()}
    return agent.replace(opt_states=opt_states, targets={name: agent.params[name] for name in agent.targets})
