"""The agent in training, with its data: every call that the loop makes to the device."""

import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.types import Metrics
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import Diverged
from utils.compute.fused_loop import Outcome, diagnose, explore, run_and_sum
from utils.compute.jax_setup import is_jit_off
from utils.compute.replay_buffer import ReplayBuffer, no_transitions
from utils.runs.agent_factory import AgentFactory, pretrained_flow
from utils.runs.schedule import Pace, Schedule
from utils.storage.checkpoints import Checkpoint
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer


class TraineeSettings(Protocol):
    utd_ratio: int
    uniform_warm_up: bool | None


class Trainee:
    agent: Agent
    step: int

    def __init__(
        self, config: TraineeSettings, starts: AgentFactory, data: OfflineData, experience: OnlineBuffer
    ) -> None:
        self._config, self.starts, self.data, self.experience = config, starts, data, experience
        self._sums: Counter[str] = Counter()  # of each loss since the last log, and of the updates
        self.pace = Pace()
        self._losses: Metrics = {}  # of the latest update
        self._diagnostics: Future[object] | None = None  # their compilation, which training needn't wait for

    def wait_for_data(self, stop: StopRequest) -> None:
        """The next step's shard."""
        self._offline = self.data.store_at(self.step + 1, stop)

    def updates_a_turn(self, evaluating: bool) -> int:
        return self.pace.updates(evaluating)

    def compile(self, stop: StopRequest, online: bool) -> None:
        """On another thread, since Python hears no signal while XLA compiles."""
        if not is_jit_off():
            self.wait_for_data(stop)
            loop = in_background(self._lower(online).compile)
            self._diagnostics = in_background(diagnose.lower(self.agent, self._offline, self.experience.store).compile)
            stop.wait(loop)

    def _lower(self, online: bool) -> Any:
        nothing = no_transitions(self.agent.shapes)
        return run_and_sum.lower(self.agent, self.experience.store, self._offline, nothing, np.int32(0), np.False_)

    def update(self, steps: int, calendar: Schedule) -> None:
        self._learn(no_transitions(self.agent.shapes), steps, 1, calendar.logs)

    def interact(self, steps: int, calendar: Schedule, updates_a_step: int) -> None:
        """Fewer steps if the chunk or the episode ends first."""
        choose = partial(self._explore, uniformly=self._acts_uniformly(calendar, self.step))

        def learn(fresh: ReplayBuffer) -> None:
            self._learn(fresh, int(fresh.size), updates_a_step, calendar.logs)

        if is_jit_off():  # a breakpoint in the loss needs the main thread
            learn(self.experience.collect(choose, steps))
        else:
            self.experience.collect_while_learning(choose, steps, learn)

    def _acts_uniformly(self, calendar: Schedule, step: int) -> bool:
        asked = self._config.uniform_warm_up
        return calendar.is_warming_up(step) and (self.agent.explores_uniformly if asked is None else asked)

    def _explore(self, observation: np.ndarray, uniformly: bool) -> np.ndarray:
        actions = self._choose(observation, uniformly)
        if not np.isfinite(actions).all():
            raise Diverged(self.step, "the policy's actions are not finite")
        return actions

    def _choose(self, observation: np.ndarray, uniformly: bool) -> np.ndarray:
        return np.asarray(explore(self.agent, observation, np.int32(self.step), np.bool_(uniformly)))

    def _learn(self, fresh: ReplayBuffer, steps: int, updates_a_step: int, logs: Callable[[int], bool]) -> None:
        updates, measure, started = steps * updates_a_step, logs(self.step + steps), time.perf_counter()
        self.agent, self.experience.store, outcome, sums = run_and_sum(
            self.agent, self.experience.store, self._offline, fresh, np.int32(updates), np.bool_(measure)
        )
        outcome, sums = jax.device_get((outcome, sums))
        self._advance(steps, updates_a_step, outcome, sums, started)

    def _advance(self, steps: int, updates_a_step: int, outcome: Outcome, sums: dict[str, Any], started: float) -> None:
        (done, losses), updates = outcome, steps * updates_a_step
        if broken := [f"{name} is {value}" for name, value in losses.items() if not math.isfinite(value)]:
            raise Diverged(self.step + math.ceil(done / updates_a_step), ", ".join(broken))
        self.step, self._losses = self.step + steps, losses if updates else {}
        if updates:
            self.pace.record(updates, time.perf_counter() - started)
            self._sums.update(sums | {"updates": updates})

    def take_mean_losses(self) -> dict[str, float]:
        """Since the last call. Their last digits depend on how steps were grouped."""
        sums, self._sums = self._sums, Counter()
        return {name: float(x) / sums["updates"] for name, x in sums.items() if name.startswith("loss/")}

    def take_metrics(self, online: bool) -> dict[str, float]:
        if self._diagnostics:
            self._diagnostics.result()
        on_device = jax.device_get(self._losses | diagnose(self.agent, self._offline, self.experience.store))
        episodes = self.experience.take_metrics() if online else {}
        shard = {"shard": self.data.shard_at(self.step)} if self.data.interval else {}
        return {name: float(x) for name, x in on_device.items()} | episodes | shard

    def end_pretraining(self) -> Checkpoint:
        """Puts the real agent in the cloner's place. Returns the flow that it starts from."""
        flow = pretrained_flow(self.agent)
        self.agent, self.pace = self.starts.from_flow(flow), Pace()
        return flow
