"""Runs episodes side by side, spread over worker processes."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from envs.host.progress import say
from envs.host.workers import Worker
from envs.simulators.environment import Environment, OverriddenStep
from envs.simulators.task import Task
from envs.simulators.trial import can_run_side_by_side


@dataclass
class EpisodeState:
    """The state of an episode after its reset, or after its latest chunk of actions."""

    observation: np.ndarray
    rewards: list[float] = field(default_factory=list)  # The reward of each step in the latest chunk.
    success: float | None = None  # The `Step.success` of the latest step.
    done: bool = False
    overridden: bool = False  # Whether a person's action replaced the policy's at the latest step.


class Simulators:
    """The environments inside one worker process, with one environment for each running episode."""

    def __init__(self, task: Task, sparse: bool) -> None:
        self._envs = [Environment(task, sparse)]
        self._by_episode: dict[int, Environment] = {}

    def can_run_side_by_side(self) -> bool:
        """Return whether several instances of the environment can run in this process without affecting each other."""
        return can_run_side_by_side(self._envs[0])

    def reset(self, seeds: dict[int, int]) -> dict[int, EpisodeState]:
        """Start an episode from each seed, and add environments if there are too few. The keys are episode numbers."""
        while len(self._envs) < len(seeds):
            self._envs.append(self._envs[0].clone())
        self._by_episode = dict(zip(seeds, self._envs, strict=False))
        return {episode: EpisodeState(self._by_episode[episode].reset(seed)) for episode, seed in seeds.items()}

    def step(self, chunks: dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        """Run each episode's chunk of actions in that episode's environment."""
        return {episode: _run_chunk(self._by_episode[episode], chunk) for episode, chunk in chunks.items()}


def _run_chunk(env: Environment, chunk: np.ndarray) -> EpisodeState:
    """Take the chunk's actions in order, and stop early if the episode ends or a person takes over."""
    rewards = []
    for action in chunk:
        step = env.step(action)
        rewards.append(step.reward)
        if step.done or isinstance(step, OverriddenStep):
            break
    return EpisodeState(step.observation, rewards, step.success, step.done, isinstance(step, OverriddenStep))


class EpisodePool:
    """A pool of worker processes that run many episodes at once. An episode stays in one worker throughout."""

    def __init__(self, task: Task, sparse: bool, workers: int) -> None:
        self._start_worker = partial(Worker, Simulators, task, sparse, name=f"An evaluation worker for {task.name}")
        self._workers = [self._start_worker() for _ in range(workers)]
        self._is_side_by_side: bool | None = None  # None until the workers have been asked.
        self._most_episodes_per_worker = 2 if task.is_robomimic else math.inf  # An instance of robosuite takes 130 MB.

    def waves(self, episodes: int) -> list[range]:
        """Split the episode numbers into groups, each of which may run at once.

        Usually one group holds them all. A worker takes only one episode at a time if the environment's instances
        would share their state, and only two of Robomimic's, to save memory.
        """
        if self._is_side_by_side is None:
            self._try_side_by_side()
        per_worker = self._most_episodes_per_worker if self._is_side_by_side else 1
        size = int(min(episodes, len(self._workers) * per_worker))
        return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]

    def _try_side_by_side(self) -> None:
        """Find out whether a worker can run several episodes at once."""
        for worker in self._workers:
            worker.send("can_run_side_by_side")
        answers = [worker.receive() for worker in self._workers]
        self._is_side_by_side = all(answers)
        if not self._is_side_by_side:
            say(
                "Note: this environment's instances may share their state, so a worker runs one at a time.",
                to_stderr=True,
            )
            # The failed trial may have spoilt the workers' environments, so new workers replace them.
            self.close()
            self._workers = [self._start_worker() for _ in self._workers]

    def reset(self, seeds: dict[int, int]) -> dict[int, EpisodeState]:
        """Start an episode from each seed, and return their first states. The keys are episode numbers."""
        return self._call_workers("reset", seeds)

    def step(self, chunks: dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        """Run each episode's chunk of actions until the chunk or the episode ends, and return the new states."""
        return self._call_workers("step", chunks)

    def _call_workers(self, method: str, by_episode: dict[int, int] | dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        """Call a method of `Simulators` in every worker, on that worker's share of the episodes. Merge the results."""
        count = len(self._workers)
        for index, worker in enumerate(self._workers):
            share = {episode: value for episode, value in by_episode.items() if episode % count == index}
            worker.send(method, share)
        states = {}
        for worker in self._workers:
            states.update(worker.receive())
        return states

    def close(self) -> None:
        for worker in self._workers:
            worker.kill()
