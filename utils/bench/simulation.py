"""Evaluation and online steps on the real simulator, and what work beside training costs it."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np

from envs.host.background import in_background
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from utils.bench.loading import synthetic_data, write_synthetic
from utils.bench.updates import ENV, SHAPES, new_agent, seconds_each
from utils.checks.toy_problems import random_dataset
from utils.compute.blocks import BLOCK, Chunk, run_chunk, train_offline, uses_blocks
from utils.compute.fused_loop import explore, run_updates
from utils.compute.packing import Packed
from utils.compute.replay_buffer import move_to_device, no_transitions
from utils.policies.evaluator import Evaluator
from utils.policies.export import snapshot, without_optimiser
from utils.runs.schedule import Pace
from utils.storage.checkpoints import Checkpoint, named_arrays, write_checkpoint
from utils.training.online_buffer import OnlineBuffer
from utils.training.run import RunSettings

SHARD_TRANSITIONS = 1_000_000


class Rig:
    """An untrained agent on cube-triple, whose episodes all run their full 1,000 steps."""

    def __init__(self, flags: dict[str, str]) -> None:
        (self.config, self.agent), self.task = new_agent(flags), parse_task(ENV)
        self.offline = move_to_device(random_dataset(SHAPES, 100_000, episode=1000))
        self.experience = OnlineBuffer(Environment(self.task), SHAPES, 0)
        self._actions = np.zeros(self.agent.shapes.chunk_dim, np.float32)

    def update(self, fresh: Any, updates: int) -> None:
        if uses_blocks() and not fresh.size:
            self.agent, self.experience.store = train_offline(self.agent, self.experience.store, self.offline, updates)
            jax.block_until_ready(self.agent.step + 0)  # a call of its own, even with no updates
            return
        arguments = self.experience.store, self.offline, fresh, np.int32(updates), np.bool_(False)
        self.agent, self.experience.store, outcome = run_updates(self.agent, *arguments)
        jax.block_until_ready(outcome)

    def _step_in_blocks(self, updates_a_step: int) -> None:
        fresh = self.experience.collect(lambda _: self._actions, SHAPES.horizon)
        chunk = Chunk(fresh, np.int32(fresh.size * updates_a_step), self.experience.observe(), np.int32(0), np.False_)
        self.agent, self.experience.store, answer = run_chunk(
            self.agent, self.offline, self.experience.store, Packed.of(chunk), 1
        )
        self._actions = jax.device_get(answer).unpack()[1]

    def step_online(self, chunks: int, updates_a_step: int) -> None:
        for _ in range(chunks):
            if uses_blocks():
                self._step_in_blocks(updates_a_step)
                continue
            self.experience.collect_while_learning(
                lambda observation: explore(self.agent, observation, np.int32(0), np.bool_(False)),
                SHAPES.horizon,
                lambda fresh: self.update(fresh, int(fresh.size) * updates_a_step),
            )

    def train_beside(self, work: Callable[[], Any], evaluating: bool) -> dict[str, float]:
        """Dispatches updates as the trainer does, for as long as the work takes.

        A device waits for the host between calls. That wait is measured by an empty call after each real one.
        """
        pace, waits, updates, started = Pace(), [], 0, time.perf_counter()
        result = in_background(_timed, work)
        while not updates or not result.done():
            count = BLOCK if uses_blocks() else pace.updates(evaluating)
            pace.record(count, _timed(partial(self.update, no_transitions(SHAPES), count)))
            waits.append(_timed(partial(self.update, no_transitions(SHAPES), 0)))
            updates += count
        seconds = time.perf_counter() - started
        return {
            "seconds": result.result(),
            "dispatching": 1 - sum(waits) / seconds,
            "wait_a_call_ms": 1000 * sum(waits) / len(waits),
            "update_ms": 1000 * (seconds - sum(waits)) / updates,
        }


def _timed(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measure_simulation(flags: dict[str, str], episodes: int, seconds: float) -> dict[str, Any]:
    rig = Rig(flags)
    a_call = BLOCK if uses_blocks() else 1
    update = seconds_each(lambda n: rig.update(no_transitions(SHAPES), n * a_call), seconds) / a_call
    collect = seconds_each(lambda n: rig.step_online(n, 0), seconds / 3) / SHAPES.horizon
    online = seconds_each(lambda n: rig.step_online(n, 1), seconds, rounds=1) / SHAPES.horizon
    evaluator, frozen = Evaluator(rig.task, False, 0, episodes), snapshot(without_optimiser(rig.agent))
    with TemporaryDirectory() as folder:

        def evaluate() -> None:
            evaluator.evaluate(frozen, 0, Path(folder))

        checkpoint = Checkpoint({}, named_arrays("agent", snapshot(rig.agent)))

        def save() -> None:
            write_checkpoint(Path(folder) / "checkpoint.npz", checkpoint)

        try:
            first, alone = _timed(evaluate), _timed(evaluate)
            beside = rig.train_beside(evaluate, evaluating=True)
        finally:
            evaluator.close()
        holds_up, saving = _timed(lambda: jax.block_until_ready(snapshot(rig.agent))), _timed(save)
        beside_save = rig.train_beside(save, evaluating=False)
        write_synthetic(shard := Path(folder) / "shard.npz", SHARD_TRANSITIONS, compressed=True)
        load = partial(synthetic_data([shard]).open, statistics=False)
        loading, beside_load = _timed(load), rig.train_beside(load, evaluating=False)
    return {
        "update_ms": 1000 * update,
        "collect_ms": 1000 * collect,
        "online_steps_per_s": 1 / online,
        "evaluation_episodes": episodes,
        "first_evaluation_s": first,
        "evaluation_s": alone,
        "evaluation_steps_per_s": 1000 * episodes / alone,
        "beside_evaluation": beside,
        "checkpoint_s": saving,
        "checkpoint_holds_training_s": holds_up,
        "beside_checkpoint": beside_save,
        "shard_load_s": loading,
        "beside_shard_load": beside_load,
        "whole_run_hours": _whole_run(rig.config, update, online, alone / episodes, saving),
    }


def _whole_run(config: RunSettings, update: float, online: float, episode: float, saving: float) -> dict[str, float]:
    """Projected. Evaluations and checkpoints overlap with training where there are cores to spare."""
    steps = config.offline_steps + config.online_steps
    training = {"offline": config.offline_steps * update, "online": config.online_steps * online}
    saves = max(steps / (config.save_interval or steps), sum(training.values()) / (60 * config.save_minutes))
    evaluations = steps / (config.eval_interval or steps) * config.eval_episodes * episode
    return {
        name: x / 3600 for name, x in (training | {"evaluations": evaluations, "checkpoints": saves * saving}).items()
    }
