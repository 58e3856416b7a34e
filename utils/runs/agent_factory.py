"""Where a run's first agent comes from: its seed, a pre-trained flow, another run, or its own checkpoint."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.cloning import Cloner, start_from_flow
from agents.parts.types import Shapes
from configs.run import online_updates
from envs.host.errors import UserError
from envs.host.progress import say
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from utils.policies.export import snapshot
from utils.settings.agent_file import AgentFile, AgentSettings
from utils.settings.task_setup import is_same_environment, require_same_spaces
from utils.storage.checkpoints import PRETRAINED, Checkpoint, CheckpointFolder, named_arrays, read_checkpoint
from utils.storage.run_records import read_record


class StartSettings(AgentSettings, Protocol):
    """The settings that decide which agent a run starts with."""

    env: str
    seed: int
    pretrain_steps: int
    offline_steps: int
    online_steps: int
    start_training: int
    utd_ratio: int
    p_aug: float | None
    pretrained: str
    init_from: str
    resume: str


class AgentFactory:
    """Makes a run's agents: a new one, one that only clones the behaviour, or one that starts from another run."""

    def __init__(
        self, config: StartSettings, file: AgentFile, shapes: Shapes, standardiser: dict[str, np.ndarray]
    ) -> None:
        self._config, self._shapes, self._standardiser = config, shapes, standardiser
        self._agent_class, self._agent_config = file.agent_class, file.keys(config)
        self.continues_another_run = bool(config.init_from)

    def _create(self) -> Agent:
        config = self._config
        key = jax.random.PRNGKey(config.seed)
        agent = self._agent_class.create(key, self._shapes, self._agent_config, self._standardiser)
        updates = online_updates(config.online_steps, config.start_training, config.utd_ratio)
        return agent.replace(offline_steps=config.offline_steps, online_updates=updates, p_aug=config.p_aug or 0.0)

    def _create_cloner(self) -> Agent:
        """Return the agent of the pre-training phase, which trains only the behaviour flow."""
        return snapshot(Cloner.before(self._create()))

    def outline(self, step: int) -> Agent:
        """Return the agent that trains from `step` on, with shapes and types in place of its arrays."""
        return jax.eval_shape(self._create_cloner if step < 0 else self._create)

    def checkpoint_to_continue(self) -> Checkpoint | None:
        """Return the checkpoint that ends the offline phase of the --init_from run, or None if there is no such run."""
        if not self.continues_another_run:
            return None
        return read_checkpoint(CheckpointFolder(Path(self._config.init_from)).path(self._config.offline_steps))

    def first(self) -> tuple[Agent, int]:
        """Return the agent that a new run starts with, and the step that it starts at."""
        config = self._config
        if checkpoint := self.checkpoint_to_continue():
            if not checkpoint.facts["resumable"]:
                raise UserError(
                    f"{config.init_from} kept no optimiser state, which --init_from needs. Train it with --keep=all."
                )
            agent = checkpoint.restore("agent", self.outline(0))
            return agent.replace(key=jax.random.PRNGKey(config.seed)), config.offline_steps
        if config.pretrained:
            flow = read_checkpoint(CheckpointFolder(Path(config.pretrained)).folder / PRETRAINED)
            return self.from_flow(flow), 0
        if config.pretrain_steps:
            return self._create_cloner(), -config.pretrain_steps
        return self._create(), 0

    def from_flow(self, pretrained: Checkpoint) -> Agent:
        """Return a new agent that starts from a pre-trained flow, and standardises observations as that flow did."""
        flow = pretrained.restore("flow", _flow_arrays(self.outline(-1)))
        return start_from_flow(self._create(), flow["params"]).replace(standardiser=flow.get("standardiser", {}))


def _flow_arrays(cloner: Agent) -> dict[str, Any]:
    return {"params": cloner.params["behaviour"], "standardiser": cloner.standardiser}


def pretrained_flow(cloner: Agent) -> Checkpoint:
    """Return the result of pre-training as a checkpoint, which `AgentFactory.from_flow` reads."""
    return Checkpoint({}, named_arrays("flow", _flow_arrays(cloner)))


def check_start(config: StartSettings) -> None:
    """Refuse a --pretrained or --init_from run that can't be used, before any data is fetched or any folder is made."""
    if config.resume or not (config.pretrained or config.init_from):
        return
    source = Path(config.pretrained or config.init_from)
    source_task = parse_task(read_record(source)["config"]["env"])
    task = parse_task(config.env)
    if config.pretrained and source_task.has_simulator and not is_same_environment(source_task, task):
        raise UserError(
            f"{source} was trained on {source_task.name}, which is a different environment from {task.name}. "
            "Check --env."
        )
    checkpoints = CheckpointFolder(source)
    if config.pretrained and not (checkpoints.folder / PRETRAINED).exists():
        raise UserError(
            f"{source} holds no finished pre-training. Train it with --pretrain_steps, and without --keep=none."
        )
    if config.init_from and config.offline_steps not in checkpoints.steps():
        raise UserError(
            f"{source} has no checkpoint from the end of its offline phase. Train it that far, with --keep=all."
        )


def check_move(config: StartSettings, env: Environment | None) -> None:
    """If --init_from names a run of another environment, say so, or refuse it if its policy doesn't fit this one."""
    if config.resume or not config.init_from or not env:
        return
    record = read_record(Path(config.init_from))
    source_task = parse_task(record["config"]["env"])
    if not source_task.has_simulator or is_same_environment(source_task, env.task):
        return
    require_same_spaces(
        config.init_from, record["data"], asdict(env.spaces) | {"observation_keys": tuple(map(str, env.key_pairs))}
    )
    say(
        f"Note: the agent was trained on {source_task.name}, and goes on in {env.task.name}. Their observations have "
        "the same size and their actions the same bounds. Make sure that the numbers also mean the same."
    )
