"""Scores a policy. Worker processes run the episodes in parallel, and one batched call chooses all their actions."""

import contextlib
import threading
import time
from collections.abc import Iterator, Sequence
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
from envs.simulators.environment import Environment, OverriddenStep, Step
from envs.simulators.episode_pool import EpisodePool, EpisodeState
from envs.simulators.frame_stack import stack_latest
from envs.simulators.robot import Robot
from envs.simulators.seeds import episode_seed
from envs.simulators.task import Task
from envs.simulators.video import FRAME_SKIP, FilmedEnvironment, open_camera
from utils.compute.executed_steps import executed_part
from utils.compute.jax_setup import uses_gpu_form
from utils.storage.csv_logs import describe_score as describe_score


class NonFiniteActions(Exception):
    """The policy chose an action that is NaN or infinite."""


@dataclass
class Evaluation:
    """The result of one evaluation: the metrics, averaged over its episodes, and the paths of its videos."""

    metrics: dict[str, float]
    videos: list[Path]


@jax.jit
def choose_actions(agent: Agent, observations: Array, key: Array, step: Array, chunk: Array) -> Array:
    """Return a chunk of actions for each observation. The noise depends only on `key`, `step` and `chunk`."""
    return agent.sample_actions(agent.shapes.unpack(observations), key_for(key, "evaluation", step, chunk))


@jax.jit
def predict_value(agent: Agent, observations: Array, actions: Array) -> Array:
    """Return the critic's mean value of these actions, in one compiled call."""
    return agent.predict_value(agent.shapes.unpack(observations), actions)


def critic_reads_window(agent: Agent) -> bool:
    """Return whether the critic needs more actions than a chunk has. It then values those that were really taken."""
    return "critic" in agent.params and getattr(agent, "critic_reads_window", False)  # An older stored agent can't.


def first_window(actions: Any, horizon: int) -> np.ndarray:
    """Return an episode's first `horizon` actions as one vector. A shorter episode repeats its last action."""
    return np.concatenate([actions[min(step, len(actions) - 1)] for step in range(horizon)])


class Evaluator:
    """Scores agents on one task. Every evaluation starts its episodes from the same states.

    Row i of the policy's batch always belongs to episode i, so the number of workers changes no result.
    """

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
        self._changing_workers = threading.Lock()  # `close` and `evaluate` are called from different threads.

    def evaluate(self, agent: Agent, step: int, video_folder: Path) -> Evaluation:
        """Run the episodes, and write any videos. If a worker dies, the evaluation starts again, once."""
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
            camera = self._camera or open_camera(self._task)  # This may hang, so `close` must not wait for it.
            with self._while_open():
                self._camera = camera
            if self._task.repeats:
                camera.call("film", self._starts[episode], np.array(actions[episode]), path, self._frame_skip)
            else:  # A replay would show actions that were chosen for another episode, so the policy acts anew.
                run_episode(FilmedEnvironment(camera, self._frame_skip), agent, self._starts[episode])
                camera.call("save", path, self._frame_skip)
        return Evaluation(metrics | {"time/evaluation": time.perf_counter() - started}, videos)

    def _run_episodes(self, agent: Agent, step: int) -> tuple[dict[str, float], list[list[np.ndarray]]]:
        """Return the metrics, and the actions of each episode. Only the episodes to be filmed keep them all."""
        with self._while_open():
            if not self._pool:
                self._pool = EpisodePool(self._task, self._sparse, self._workers, agent.shapes.frame_stack)
            pool = self._pool
        rewards: list[list[float]] = [[] for _ in self._starts]
        actions_taken: list[list[np.ndarray]] = [[] for _ in self._starts]
        key = jax.random.PRNGKey(self._seed)
        observations = agent.shapes.blank_stacks(len(self._starts))
        first_observations = np.zeros_like(observations)
        first_actions = np.zeros((len(self._starts), agent.shapes.chunk_dim), np.float32)
        states: dict[int, EpisodeState] = {}
        interventions = 0
        for wave in pool.waves(len(self._starts)):
            states |= pool.reset({episode: self._starts[episode] for episode in wave})
            chunk = 0
            while running := [episode for episode in wave if not states[episode].done]:
                observations[running] = [states[episode].observation for episode in running]
                actions = np.asarray(choose_actions(agent, observations, key, np.int32(step), np.int32(chunk)))
                if not np.isfinite(actions[running]).all():
                    raise NonFiniteActions
                if chunk == 0:
                    first_observations[running], first_actions[running] = observations[running], actions[running]
                chunks = executed_part(agent, actions)
                for episode, state in pool.step({episode: chunks[episode] for episode in running}).items():
                    states[episode] = state
                    rewards[episode] += state.rewards
                    interventions += state.overridden
                    if episode < self._videos or len(actions_taken[episode]) < agent.shapes.horizon:
                        actions_taken[episode] += list(chunks[episode, : len(state.rewards)])
                chunk += 1
        successes = [states[episode].success for episode in self._starts]
        tasks_completed = [state.tasks_completed for state in states.values() if state.tasks_completed is not None]
        metrics = self._mean_scores(successes, rewards, agent.config.discount, tasks_completed)
        if critic_reads_window(agent):
            first_actions = np.stack([first_window(taken, agent.shapes.horizon) for taken in actions_taken])
        if "critic" in agent.params:
            metrics["predicted_q"] = float(np.asarray(predict_value(agent, first_observations, first_actions)).mean())
        if interventions:
            metrics["intervention_share"] = interventions / sum(map(len, rewards))
        return metrics, actions_taken

    def _mean_scores(
        self,
        successes: list[float | None],
        rewards: list[list[float]],
        discount: float,
        tasks_completed: Sequence[int] = (),
    ) -> dict[str, float]:
        """Return the mean of each score over the episodes. Success is left out if the environment never reports it."""
        scores: dict[str, Any] = {}
        if set(successes) != {None}:
            scores["success"] = [success or 0.0 for success in successes]
        scores["return"] = [self._task.setup.own_return(sum(episode), len(episode)) for episode in rewards]
        if tasks_completed:
            scores["tasks_completed"] = tasks_completed
        if self._task.setup.reference_returns:
            low, high = self._task.setup.reference_returns
            # Kitchen can pay for a finished task again at every step, while its reference returns count each once.
            achieved = np.array(tasks_completed or scores["return"])
            scores["normalized_return"] = 100 * (achieved - low) / (high - low)
        if not (self._task.domain or self._task.is_robomimic):  # Some tasks, such as PushT, are scored by this.
            scores["highest_reward"] = [self._task.setup.own_return(max(episode), 1) for episode in rewards]
        scores["length"] = [len(episode) for episode in rewards]
        scores["discounted_return"] = [np.dot(episode, discount ** np.arange(len(episode))) for episode in rewards]
        return {name: float(np.mean(values)) for name, values in scores.items()}

    @contextlib.contextmanager
    def _while_open(self) -> Iterator[None]:
        """Hold the lock while workers start, so that none can start after `close`."""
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


def choose_chunk(agent: Agent, observation: np.ndarray, key: Array, steps_taken: int) -> np.ndarray:
    """Return the flat chunk of actions for one observation, after this many steps of an episode."""
    with for_gpu(uses_gpu_form()):
        return np.asarray(choose_actions(agent, observation, key, np.int32(0), np.int32(steps_taken)))


def run_episode(env: Environment | Robot | FilmedEnvironment, agent: Agent, seed: int) -> dict[str, np.ndarray]:
    """Run one episode in this process, and return the record of all its steps.

    The actions are in [-1, 1], and the observations are the stacks that the agent read.
    """
    key = jax.random.PRNGKey(seed)
    if isinstance(env, Robot):  # The policy is compiled before the robot starts, so that it is not kept waiting.
        choose_chunk(agent, agent.shapes.blank_stacks(), key, 0)
    frames = [env.reset(seed)]
    observations = [stack_latest(frames, agent.shapes.frame_stack)]
    actions: list[np.ndarray] = []
    steps: list[Step] = []
    while not (steps and steps[-1].done):
        chunk = choose_chunk(agent, observations[-1], key, len(steps))
        if not np.isfinite(chunk).all():
            raise NonFiniteActions
        for action in executed_part(agent, chunk):
            step = env.step(action)
            steps.append(step)
            actions.append(step.action if isinstance(step, OverriddenStep) else action)
            frames.append(step.observation)
            observations.append(stack_latest(frames, agent.shapes.frame_stack))
            if step.done or isinstance(step, OverriddenStep):
                break
    rewards = [step.reward for step in steps]
    columns: dict[str, Any] = {"observations": observations, "actions": actions, "rewards": rewards}
    if any(step.success is not None for step in steps):
        columns["success"] = [step.success or 0.0 for step in steps]
    intervened = [isinstance(step, OverriddenStep) for step in steps]
    if any(intervened):
        columns["intervened"] = intervened
    return {name: np.array(column) for name, column in columns.items()}
