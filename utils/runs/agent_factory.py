"""Where a run's first agent comes from: its seed, a pre-trained flow, another run, or its own checkpoint."""

from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.cloning import Cloner, start_from_flow
from agents.parts.types import Shapes
from envs.host.errors import UserError
from envs.simulators.task import parse_task
from utils.policies.export import snapshot
from utils.settings.agent_file import AgentFile, AgentSettings
from utils.storage.checkpoints import PRETRAINED, Checkpoint, CheckpointFolder, named_arrays, read_checkpoint
from utils.storage.run_records import read_record


class StartSettings(AgentSettings, Protocol):
    env: str
    seed: int
    pretrain_steps: int
    offline_steps: int
    pretrained: str
    init_from: str
    resume: str


class AgentFactory:
    def __init__(
        self, config: StartSettings, file: AgentFile, shapes: Shapes, standardiser: dict[str, np.ndarray]
    ) -> None:
        self._config, self._class, self._shapes, self._standardiser = config, file.agent_class, shapes, standardiser
        self._keys = file.keys(config)
        self.continues_another_run = bool(config.init_from)

    def _create(self) -> Agent:
        agent = self._class.create(jax.random.PRNGKey(self._config.seed), self._shapes, self._keys, self._standardiser)
        return agent.replace(offline_steps=self._config.offline_steps)

    def _cloner(self) -> Agent:
        return snapshot(Cloner.before(self._create()))

    def outline(self, step: int) -> Agent:
        """The shapes of what trains from `step` on."""
        return jax.eval_shape(self._cloner if step < 0 else self._create)

    def first(self) -> tuple[Agent, int]:
        """With the step that it starts at."""
        config = self._config
        if config.init_from:
            checkpoint = read_checkpoint(CheckpointFolder(Path(config.init_from)).path(config.offline_steps))
            if not checkpoint.facts["resumable"]:
                raise UserError(f"{config.init_from} kept no optimiser state to go on from. Train it with --keep=all.")
            agent = checkpoint.restore("agent", self.outline(0))
            return agent.replace(key=jax.random.PRNGKey(config.seed)), config.offline_steps
        if config.pretrained:
            return self.from_flow(read_checkpoint(CheckpointFolder(Path(config.pretrained)).folder / PRETRAINED)), 0
        return (self._cloner(), -config.pretrain_steps) if config.pretrain_steps else (self._create(), 0)

    def from_flow(self, pretrained: Checkpoint) -> Agent:
        flow = pretrained.restore("flow", _flow(self.outline(-1)))
        return start_from_flow(self._create(), flow["params"]).replace(standardiser=flow.get("standardiser", {}))


def _flow(cloner: Agent) -> dict[str, Any]:
    return {"params": cloner.params["behaviour"], "standardiser": cloner.standardiser}


def pretrained_flow(cloner: Agent) -> Checkpoint:
    return Checkpoint({}, named_arrays("flow", _flow(cloner)))


def check_start(config: StartSettings) -> None:
    """Refuses a start that can't work, before any data is fetched or any folder made."""
    source = Path(config.pretrained or config.init_from)
    if config.resume or not (config.pretrained or config.init_from):
        return
    theirs, ours, shelf = (
        parse_task(read_record(source)["config"]["env"]),
        parse_task(config.env),
        CheckpointFolder(source),
    )
    if (theirs.simulator_name or theirs.name) != (ours.simulator_name or ours.name) and theirs.has_simulator:
        raise UserError(f"{source} was trained on {theirs.name}, another world than {ours.name}. Check --env.")
    if config.pretrained and not (shelf.folder / PRETRAINED).exists():
        raise UserError(f"{source} holds no finished pre-training. Run it with --pretrain_steps, and not --keep=none.")
    if config.init_from and config.offline_steps not in shelf.steps():
        raise UserError(
            f"{source} has no checkpoint from the end of its offline phase. Let it get there, with --keep=all."
        )
