"""Runs episodes side by side, spread over worker processes."""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from envs.host.errors import human_size
from envs.host.machine import private_memory, spare_memory
from envs.host.progress import say
from envs.host.workers import Worker
from envs.simulators.environment import Environment, OverriddenStep
from envs.simulators.frame_stack import stack_latest
from envs.simulators.task import Task
from envs.simulators.trial import can_run_side_by_side

MEMORY_SHARE = 0.8  # The workers may take this much of the spare memory. The rest is for checkpoints and data.


@dataclass
class EpisodeState:
    """The state of an episode after its reset, or after its latest chunk of actions."""

    observation: np.ndarray  # The stack of the latest observations, which the agent reads.
    rewards: list[float] = field(default_factory=list)  # The reward of each step in the latest chunk.
    success: float | None = None  # The `Step.success` of the latest step.
    done: bool = False
    overridden: bool = False  # Whether a person's action replaced the policy's at the latest step.
    tasks_completed: int | None = None  # The episode's count so far, which only Kitchen reports.


class Simulators:
    """The environments inside one worker process, with one environment for each running episode."""

    def __init__(self, task: Task, sparse: bool, frame_stack: int = 1) -> None:
        self._envs = [Environment(task, sparse)]
        self._by_episode: dict[int, Environment] = {}
        self._frame_stack = frame_stack
        self._frames: dict[int, deque[np.ndarray]] = {}  # Each running episode's latest observations.

    def can_run_side_by_side(self) -> bool:
        """Return whether several instances of the environment can run in this process without affecting each other."""
        return can_run_side_by_side(self._envs[0])

    def measure_memory(self, with_second: bool) -> tuple[int, int]:
        """Return the bytes that this process takes with one environment, and those that a second adds, if asked."""
        with_one = private_memory()
        if with_second:
            self._envs.append(self._envs[0].clone())
        return with_one, max(0, private_memory() - with_one)

    def reset(self, seeds: dict[int, int]) -> dict[int, EpisodeState]:
        """Start an episode from each seed, and add environments if there are too few. The keys are episode numbers."""
        while len(self._envs) < len(seeds):
            self._envs.append(self._envs[0].clone())
        self._by_episode = dict(zip(seeds, self._envs, strict=False))
        self._frames = {}
        for episode, seed in seeds.items():
            self._frames[episode] = deque([self._by_episode[episode].reset(seed)], maxlen=self._frame_stack)
        return {episode: EpisodeState(self._observation(episode)) for episode in seeds}

    def step(self, chunks: dict[int, np.ndarray]) -> dict[int, EpisodeState]:
        """Run each episode's chunk of actions in that episode's environment."""
        return {episode: self._run_chunk(episode, chunk) for episode, chunk in chunks.items()}

    def _run_chunk(self, episode: int, chunk: np.ndarray) -> EpisodeState:
        """Take the chunk's actions in order, and stop early if the episode ends or a person takes over."""
        env, rewards = self._by_episode[episode], []
        for action in chunk:
            step = env.step(action)
            rewards.append(step.reward)
            self._frames[episode].append(step.observation)
            is_overridden = isinstance(step, OverriddenStep)
            if step.done or is_overridden:
                break
        observation = self._observation(episode)
        return EpisodeState(observation, rewards, step.success, step.done, is_overridden, env.tasks_completed)

    def _observation(self, episode: int) -> np.ndarray:
        return stack_latest(self._frames[episode], self._frame_stack)


class EpisodePool:
    """A pool of worker processes that run many episodes at once. An episode stays in one worker throughout.

    It starts with one worker. The first call of `waves` measures it, and adds as many others as fit in memory.
    """

    def __init__(self, task: Task, sparse: bool, workers: int, frame_stack: int = 1) -> None:
        name = f"An evaluation worker for {task.name}"
        self._start_worker = partial(Worker, Simulators, task, sparse, frame_stack, name=name)
        self._workers = [self._start_worker()]
        self._most_workers = workers
        self._is_closed = False
        self._is_side_by_side: bool | None = None  # None until the first worker has been asked.
        # An instance of robosuite takes 130 MB, and one that draws has an OpenGL context of its own.
        self._most_episodes_per_worker = 2 if task.is_robomimic or task.is_visual else math.inf

    def waves(self, episodes: int) -> list[range]:
        """Split the episode numbers into groups, each of which may run at once.

        Usually one group holds them all. A worker takes only one episode at a time if the environment's instances
        would share their state, and only two of Robomimic's, to save memory.
        """
        if self._is_side_by_side is None:
            self._try_side_by_side()
            self._add_workers(episodes)
        size = min(episodes, len(self._workers) * self._episodes_per_worker(episodes, len(self._workers)))
        return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]

    def _try_side_by_side(self) -> None:
        """Find out whether a worker can run several episodes at once."""
        self._is_side_by_side = self._workers[0].call("can_run_side_by_side")
        if not self._is_side_by_side:
            say(
                "Note: this environment's instances may share their state, so a worker runs one at a time.",
                to_stderr=True,
            )
            # The failed trial may have spoilt the worker's environment, so a new worker replaces it.
            self._workers[0].kill()
            self._workers = [self._start_worker()]

    def _episodes_per_worker(self, episodes: int, workers: int) -> int:
        """Return the number of episodes that each of this many workers runs at once."""
        return int(min(math.ceil(episodes / workers), self._most_episodes_per_worker if self._is_side_by_side else 1))

    def _add_workers(self, episodes: int) -> None:
        """Start the other workers, or as many of them as fit in memory with their environments."""
        count = self._most_workers
        if count > 1:
            worker_bytes, environment_bytes = self._workers[0].call("measure_memory", self._is_side_by_side)
            room = MEMORY_SHARE * (spare_memory() + worker_bytes + environment_bytes)

            def needed(workers: int) -> int:
                environments = min(episodes, workers * self._episodes_per_worker(episodes, workers))
                return int(workers * worker_bytes + max(0, environments - workers) * environment_bytes)

            while count > 1 and needed(count) > room:
                count -= 1
            if count < self._most_workers:
                say(
                    f"Note: evaluation uses {count} of {self._most_workers} workers, as each takes "
                    f"{human_size(worker_bytes)} or more. Give the job more memory to use them all.",
                    to_stderr=True,
                )
        self._workers += [self._start_worker() for _ in range(count - 1)]
        if self._is_closed:  # Another thread closed the pool meanwhile.
            self.close()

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
        self._is_closed = True
        for worker in self._workers:
            worker.kill()
