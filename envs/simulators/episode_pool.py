"""Episodes that run side by side, spread over worker processes."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from envs.host.progress import say
from envs.host.workers import Worker
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from envs.simulators.trial import can_run_side_by_side


@dataclass
class EpisodeState:
    observation: np.ndarray
    rewards: list[float] = field(default_factory=list)  # of the latest chunk
    success: float | None = None  # at the latest step
    done: bool = False


class Simulators:
    """One worker's environments, an episode each."""

    def __init__(self, task: Task, sparse: bool) -> None:
        self._envs = [Environment(task, sparse)]
        self._by_episode: dict[int, Environment] = {}

    def can_run_side_by_side(self) -> bool:
        return can_run_side_by_side(self._envs[0])

    def reset(self, seeds: dict[int, int]) -> dict[int, EpisodeState]:
        self._envs += [self._envs[0].clone() for _ in range(len(seeds) - len(self._envs))]
        self._by_episode = dict(zip(seeds, self._envs, strict=False))
        return {episode: EpisodeState(self._by_episode[episode].reset(seed)) for episode, seed in seeds.items()}

    def step(self, chunks: dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        return {episode: _run_chunk(self._by_episode[episode], chunk) for episode, chunk in chunks.items()}


def _run_chunk(env: Environment, chunk: np.ndarray) -> EpisodeState:
    rewards = []
    for action in chunk:
        step = env.step(action)
        rewards.append(step.reward)
        if step.done:
            break
    return EpisodeState(step.observation, rewards, step.success, step.done)


class EpisodePool:
    def __init__(self, task: Task, sparse: bool, workers: int) -> None:
        self._start_worker = partial(Worker, Simulators, task, sparse)
        self._workers = [self._start_worker() for _ in range(workers)]
        self._is_side_by_side: bool | None = None
        self._most_a_worker = 2 if task.is_robomimic else math.inf  # an instance of robosuite takes 130 MB

    def waves(self, episodes: int) -> list[range]:
        """The episodes that may run at once: all, or one a worker if its instances would share their state."""
        if self._is_side_by_side is None:
            for worker in self._workers:
                worker.send("can_run_side_by_side")
            self._is_side_by_side = all([worker.receive() for worker in self._workers])  # noqa: C419
            if not self._is_side_by_side:
                say("Note: this environment's instances may share their state, so a worker runs one at a time.", True)
                self.close()
                self._workers = [self._start_worker() for _ in self._workers]
        size = int(min(episodes, len(self._workers) * (self._most_a_worker if self._is_side_by_side else 1)))
        return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]

    def reset(self, seeds: dict[int, int]) -> dict[int, EpisodeState]:
        return self._spread("reset", seeds)

    def step(self, chunks: dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        """Runs each episode's chunk of actions to its end or to the episode's."""
        return self._spread("step", chunks)

    def _spread(self, method: str, by_episode: dict[int, int] | dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        count = len(self._workers)
        for index, worker in enumerate(self._workers):
            worker.send(method, {episode: value for episode, value in by_episode.items() if episode % count == index})
        return {episode: state for worker in self._workers for episode, state in worker.receive().items()}

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()
