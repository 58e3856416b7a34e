"""Times evaluation and online steps on the real simulator, and how much background work slows the training."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax

from envs.host.background import in_background
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from utils.bench.loading import synthetic_data, write_synthetic
from utils.bench.updates import ENV, SHAPES, new_agent, random_offline_data, seconds_each, train_and_wait
from utils.compute.learner import Learner
from utils.policies.evaluator import Evaluator
from utils.policies.export import snapshot, without_optimiser
from utils.storage.checkpoints import Checkpoint, named_arrays, write_checkpoint
from utils.training.online_buffer import OnlineBuffer
from utils.training.run import RunSettings
from utils.training.training_loop import take_online_step

SHARD_TRANSITIONS = 1_000_000


class TimedTraining:
    """An untrained agent with random offline data, on cube-triple or on a simulator with its shapes."""

    def __init__(self, flags: dict[str, str], env: Any = None) -> None:
        self.config, agent = new_agent(flags)
        self.task = parse_task(ENV)
        self._online_buffer = OnlineBuffer(env or Environment(self.task), SHAPES, 0)
        self.learner = Learner(agent, random_offline_data(), self._online_buffer.copy_to_device())

    def step_online(self, chunks: int, updates_a_step: int) -> None:
        for _ in range(chunks * SHAPES.horizon):
            take_online_step(self.learner, self._online_buffer, updates_a_step)
        self.learner.wait()

    def train_beside(self, work: Callable[[], Any], evaluating: bool) -> dict[str, float]:
        """Train offline for as long as `work` runs on another thread. Return the time of the work and of an update."""
        learner = self.learner
        first_step, started = learner.step, time.perf_counter()
        result = in_background(seconds_of, work)
        while learner.step == first_step or not result.done():
            learner.update(learner.updates_per_call(evaluating))
        learner.wait()
        seconds_per_update = (time.perf_counter() - started) / (learner.step - first_step)
        return {"seconds": result.result(), "update_ms": 1000 * seconds_per_update}


def seconds_of(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measure_simulation(flags: dict[str, str], episodes: int, seconds: float) -> dict[str, Any]:
    """Return the times of updates, online steps, evaluation, saving and loading, and a whole run's projected hours."""
    training = TimedTraining(flags)
    update = seconds_each(partial(train_and_wait, training.learner), seconds)
    collect = seconds_each(lambda chunks: training.step_online(chunks, 0), seconds / 3) / SHAPES.horizon
    online = seconds_each(lambda chunks: training.step_online(chunks, 1), seconds, rounds=1) / SHAPES.horizon
    with TemporaryDirectory() as folder:
        evaluation = _measure_evaluation(training, episodes, Path(folder))
        saving = _measure_saving(training, Path(folder))
        loading = _measure_loading(training, Path(folder))
    episode = evaluation["evaluation_s"] / episodes
    return {
        "update_ms": 1000 * update,
        "collect_ms": 1000 * collect,
        "online_steps_per_s": 1 / online,
        **evaluation,
        **saving,
        **loading,
        "whole_run_hours": _whole_run(training.config, update, online, episode, saving["checkpoint_s"]),
    }


def _measure_evaluation(training: TimedTraining, episodes: int, folder: Path) -> dict[str, Any]:
    evaluator = Evaluator(training.task, False, 0, episodes)
    evaluate = partial(evaluator.evaluate, snapshot(without_optimiser(training.learner.agent)), 0, folder)
    try:
        first = seconds_of(evaluate)  # This one also starts the workers, and compiles the policy.
        alone = seconds_of(evaluate)
        beside = training.train_beside(evaluate, evaluating=True)
    finally:
        evaluator.close()
    return {
        "evaluation_episodes": episodes,
        "first_evaluation_s": first,
        "evaluation_s": alone,
        "evaluation_steps_per_s": 1000 * episodes / alone,  # An untrained agent's episodes last all 1,000 steps.
        "beside_evaluation": beside,
    }


def _measure_saving(training: TimedTraining, folder: Path) -> dict[str, Any]:
    checkpoint = Checkpoint({}, named_arrays("agent", snapshot(training.learner.agent)))
    save = partial(write_checkpoint, folder / "checkpoint.npz", checkpoint)
    return {
        "checkpoint_s": seconds_of(save),
        "checkpoint_holds_training_s": seconds_of(lambda: jax.block_until_ready(snapshot(training.learner.agent))),
        "beside_checkpoint": training.train_beside(save, evaluating=False),
    }


def _measure_loading(training: TimedTraining, folder: Path) -> dict[str, Any]:
    write_synthetic(folder / "shard.npz", SHARD_TRANSITIONS, compressed=True)
    load = partial(synthetic_data([folder / "shard.npz"]).open, statistics=False)
    return {"shard_load_s": seconds_of(load), "beside_shard_load": training.train_beside(load, evaluating=False)}


def _whole_run(config: RunSettings, update: float, online: float, episode: float, saving: float) -> dict[str, float]:
    """Project the hours of a whole run. Evaluations and checkpoints overlap with training if there are spare cores."""
    steps = config.offline_steps + config.online_steps
    seconds = {"offline": config.offline_steps * update, "online": config.online_steps * online}
    saves_by_steps = steps / (config.save_interval or steps)
    saves_by_time = sum(seconds.values()) / (60 * config.save_minutes)
    seconds["evaluations"] = steps / (config.eval_interval or steps) * config.eval_episodes * episode
    seconds["checkpoints"] = max(saves_by_steps, saves_by_time) * saving
    return {name: total / 3600 for name, total in seconds.items()}
