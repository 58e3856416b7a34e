"""Scoring a policy: episodes side by side in workers, with one batched policy call a chunk."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.gpu_forms import for_gpu
from agents.parts.types import Array, key_for
from envs.host.machine import usable_cores
from envs.host.progress import say
from envs.host.workers import WorkerDied
from envs.simulators.environment import Environment, Step
from envs.simulators.episode_pool import EpisodePool, EpisodeState
from envs.simulators.seeds import episode_seed
from envs.simulators.task import Task
from envs.simulators.video import FRAME_SKIP, open_camera
from utils.compute.jax_setup import uses_gpu_form
from utils.storage.csv_logs import describe_score as describe_score


class NonFiniteActions(Exception):
    pass


@dataclass
class Evaluation:
    metrics: dict[str, float]
    videos: list[Path]


@jax.jit
def choose_actions(agent: Agent, observations: Array, key: Array, step: Array, chunk: Array) -> Array:
    return agent.sample_actions(observations, key_for(key, "evaluation", step, chunk))


@jax.jit
def _predict_value(agent: Agent, observations: Array, actions: Array) -> Array:
    return agent.predict_value(observations, actions)


class Evaluator:
    """Every evaluation has the same starts. Row i of the batch is always episode i, so workers change no result."""

    def __init__(
        self,
        task: Task,
        sparse: bool,
        seed: int,
        episodes: int,
        videos: int = 0,
        workers: int = 0,
        frame_skip: int = FRAME_SKIP,
    ) -> None:
        self._frame_skip = frame_skip
        self._task, self._sparse, self._seed, self._videos = task, sparse, seed, videos
        self._starts = {episode: episode_seed(seed, "evaluation", episode) for episode in range(episodes)}
        self._workers = min(workers or usable_cores(), episodes)
        self._pool: EpisodePool | None = None
        self._camera = open_camera(task) if videos else None
        self._closed = False
        self._changing_workers = threading.Lock()  # `close` comes from another thread than `evaluate`

    def evaluate(self, agent: Agent, step: int, video_folder: Path) -> Evaluation:
        try:
            return self._evaluate(agent, step, video_folder)
        except WorkerDied as error:
            if self._closed:
                raise
            say(f"{error} Starting the evaluation again.")
            self._end_workers()
            return self._evaluate(agent, step, video_folder)

    def _evaluate(self, agent: Agent, step: int, video_folder: Path) -> Evaluation:
        started = time.perf_counter()
        with for_gpu(uses_gpu_form()):
            metrics, actions = self._run_episodes(agent, step)
        videos = [video_folder / f"step{step}-episode{episode}.mp4" for episode in range(self._videos)]
        for episode, path in enumerate(videos):
            with self._while_open():
                camera = self._camera = self._camera or open_camera(self._task)
            camera.call("film", self._starts[episode], np.array(actions[episode]), path, self._frame_skip)
        return Evaluation(metrics | {"time/evaluation": time.perf_counter() - started}, videos)

    def _run_episodes(self, agent: Agent, step: int) -> tuple[dict[str, float], list[list[np.ndarray]]]:
        with self._while_open():
            pool = self._pool = self._pool or EpisodePool(self._task, self._sparse, self._workers)
        rewards: list[list[float]] = [[] for _ in self._starts]
        taken: list[list[np.ndarray]] = [[] for _ in self._starts]
        predicted, key = np.zeros(len(self._starts), np.float32), jax.random.PRNGKey(self._seed)
        observations = np.zeros((len(self._starts), agent.shapes.observation_dim), np.float32)
        states: dict[int, EpisodeState] = {}
        for wave in pool.waves(len(self._starts)):
            states |= pool.reset({episode: self._starts[episode] for episode in wave})
            chunk = 0
            while running := [episode for episode in wave if not states[episode].done]:
                observations[running] = [states[episode].observation for episode in running]
                actions = np.asarray(choose_actions(agent, observations, key, np.int32(step), np.int32(chunk)))
                if not np.isfinite(actions[running]).all():
                    raise NonFiniteActions
                if chunk == 0 and "critic" in agent.params:
                    predicted[running] = np.asarray(_predict_value(agent, observations, actions))[running]
                chunks = actions.reshape(len(actions), agent.shapes.chunk_length, -1)
                for episode, state in pool.step({episode: chunks[episode] for episode in running}).items():
                    states[episode] = state
                    rewards[episode] += state.rewards
                    taken[episode] += list(chunks[episode, : len(state.rewards)]) if episode < self._videos else []
                chunk += 1
        successes = [states[episode].success for episode in self._starts]
        per_episode: dict[str, Any] = {} if set(successes) == {None} else {"success": [x or 0.0 for x in successes]}
        per_episode |= {
            "return": [self._task.setup.own_return(sum(episode), len(episode)) for episode in rewards],
            "length": [len(episode) for episode in rewards],
            "discounted_return": [np.dot(x, agent.config.discount ** np.arange(len(x))) for x in rewards],
        }
        per_episode |= {"predicted_q": predicted} if "critic" in agent.params else {}
        return {name: float(np.mean(values)) for name, values in per_episode.items()}, taken

    @contextlib.contextmanager
    def _while_open(self) -> Iterator[None]:
        with self._changing_workers:
            if self._closed:
                raise WorkerDied("The evaluator is closed.")
            yield

    def _end_workers(self) -> None:
        with self._changing_workers:
            if self._pool:
                self._pool.close()
            if self._camera:
                self._camera.kill()
            self._pool = self._camera = None

    def close(self) -> None:
        self._closed = True
        self._end_workers()


def run_episode(env: Environment, agent: Agent, seed: int) -> dict[str, np.ndarray]:
    """In this process, with all of its steps. Actions are in [-1, 1]."""
    observations, key = [env.reset(seed)], jax.random.PRNGKey(seed)
    actions: list[np.ndarray] = []
    steps: list[Step] = []
    while not (steps and steps[-1].done):
        with for_gpu(uses_gpu_form()):
            chunk = np.asarray(choose_actions(agent, observations[-1], key, np.int32(0), np.int32(len(steps))))
        if not np.isfinite(chunk).all():
            raise NonFiniteActions
        for action in chunk.reshape(-1, env.spaces.action_dim):
            steps.append(env.step(action))
            actions.append(action)
            observations.append(steps[-1].observation)
            if steps[-1].done:
                break
    columns: dict[str, Any] = {"observations": observations, "actions": actions, "rewards": [x.reward for x in steps]}
    if any(step.success is not None for step in steps):
        columns["success"] = [step.success or 0.0 for step in steps]
    return {name: np.array(column) for name, column in columns.items()}
