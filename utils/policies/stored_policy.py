"""A run folder's policy, rebuilt from its own copy of the agent's code."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.types import Shapes
from envs.host.errors import UserError
from envs.host.values import read_value
from envs.simulators.environment import Spaces
from utils.policies.export import without_optimiser
from utils.settings.agent_file import load_stored_agent
from utils.settings.task_setup import stored_spaces
from utils.storage.checkpoints import CheckpointFolder, named_arrays, read_checkpoint
from utils.storage.run_records import read_record


class StoredPolicy(NamedTuple):
    agent: Agent
    step: int
    spaces: Spaces
    config: dict[str, Any]


def load_policy(folder: Path, which: str = "last") -> StoredPolicy:
    """The agent is whole, unless the run kept only its parameters. Then its `opt_states` are empty."""
    record, shelf = read_record(folder), CheckpointFolder(folder)
    config = record["config"]
    steps = [step for step in shelf.steps() if step >= 0]  # before that there is only a flow
    if not steps:
        raise UserError(f"{folder} holds no checkpoint. It may be too early, or it finished with --keep=none.")
    named = {"last": steps[-1], "offline": config["offline_steps"]}
    step = named[which] if which in named else read_value("step", which, int)
    if step not in steps:
        raise UserError(f"{folder} has no checkpoint of step {step}. Choose --step from {', '.join(map(str, steps))}.")

    # --resume can change the code and the keys. Each checkpoint goes with those that made it.
    era = next((era for era in record["earlier_agents"] if step <= era["until"]), None)
    era = era or {"folder": "agents", "file": record["agent"]["file"], "keys": config["agent"]}
    package = folder / era["folder"]
    if not (package / era["file"]).is_file():
        raise UserError(f"{package / era['file']} is missing. Copy the whole run folder, with its agents/.")
    file = load_stored_agent(package, package / era["file"])
    keys = file.config_class(**{key: read_value(key, value, file.key_kinds[key]) for key, value in era["keys"].items()})
    spaces = stored_spaces(record["data"])
    shapes = Shapes(spaces.observation_dim, spaces.action_dim, config["horizon_length"])
    checkpoint = read_checkpoint(shelf.path(step))
    stored = checkpoint.arrays
    standardiser = {name: x for name in ("mean", "std") if (x := stored.get(f"agent/standardiser/{name}")) is not None}
    outline = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), shapes, keys, standardiser))
    if hasattr(outline, "offline_steps"):  # the first release's agents have none
        outline = outline.replace(offline_steps=config["offline_steps"])
    if not checkpoint.facts["resumable"]:
        outline = without_optimiser(outline)
        # The targets that acting doesn't read are gone. NaN, unlike 0, can't pass for a value.
        for name, like in named_arrays("agent/targets", outline.targets).items():
            stored.setdefault(name, np.full(like.shape, np.nan, like.dtype))
    return StoredPolicy(checkpoint.restore("agent", outline), step, spaces, config)


def with_new_optimiser(agent: Agent) -> Agent:
    """And with targets that start again from the parameters."""
    opt_states = {name: agent.optimizer(name).init(params) for name, params in agent.params.items()}
    return agent.replace(opt_states=opt_states, targets={name: agent.params[name] for name in agent.targets})
