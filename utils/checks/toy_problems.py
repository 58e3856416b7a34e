"""Tiny problems whose right answers are known, for tests, the self-check and the README's picture."""

from typing import Any

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.types import Shapes
from envs.data.datasets import ACTION_LIMIT, Dataset
from envs.host.command_exit import Diverged
from envs.simulators.cameras import packed
from utils.compute import learner
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.settings.agent_file import AgentFile

SMALL = {"lr": 1e-3, "num_qs": 2, "tau": 0.02, "actor_hidden_dims": (64, 64, 64), "value_hidden_dims": (32, 32)}
MODE, MODE_WIDTH = 0.5, 0.15


class ToyTrainer:
    """Trains an agent with small networks on one dataset, through the same `Learner` as a real run."""

    def __init__(
        self, file: AgentFile, data: Dataset, horizon: int = 1, seed: int = 0, cameras: Any = (), **keys: Any
    ) -> None:
        state_dim = 0 if cameras else data.observations.shape[1]
        shapes = Shapes.of_frames(state_dim, data.actions.shape[1], horizon, 1, cameras)
        self.agent: Agent = file.agent_class.create(jax.random.PRNGKey(seed), shapes, file.config_class(**SMALL | keys))
        self._offline, self._online = move_to_device(data), empty_buffer(shapes)

    def train(self, updates: int) -> None:
        trained = learner.Learner(self.agent, self._offline, self._online, int(self.agent.step))
        try:
            trained.update(updates)
            trained.wait()
        except Diverged as error:
            raise FloatingPointError(str(error)) from None
        self.agent = trained.agent

    def settled_actions(self, updates: int, rounds: int = 10, count: int = 500) -> np.ndarray:
        """Train on a bandit, and return actions that were sampled throughout the second half of the training.

        The policy at any one moment is noisy, so `count` actions are sampled at each of `rounds` moments.
        """
        self.train(updates // 2)
        actions = []
        for index in range(rounds):
            self.train(updates // 2 // rounds)
            actions.append(self.agent.sample_actions(np.zeros((count, 1), np.float32), jax.random.PRNGKey(index)))
        return np.concatenate(actions)


def random_dataset(shapes: Shapes, transitions: int, episode: int) -> Dataset:
    """Return a dataset of random numbers, whose episodes have `episode` transitions each."""
    rng, index = np.random.default_rng(0), np.arange(transitions, dtype=np.int32)
    observation_count = transitions + transitions // episode + 1  # Each episode also has a final observation.
    observations = rng.standard_normal(
        (observation_count, shapes.state_dim if shapes.cameras else shapes.frame_dim), np.float32
    )
    if shapes.cameras:
        images = [rng.integers(0, 256, (observation_count, *shape), np.uint8) for _, shape in shapes.cameras]
        observations = packed(observations, images)
    return Dataset(
        observations=observations,
        rows=index + index // episode,
        actions=rng.uniform(-0.99, 0.99, (transitions, shapes.action_dim)).astype(np.float32),
        rewards=-rng.random(transitions, np.float32),
        masks=(rng.random(transitions) > 0.1).astype(np.float32),
        terminals=(index % episode == episode - 1) | (index == transitions - 1),
    )


def bandit(actions: np.ndarray, rewards: np.ndarray) -> Dataset:
    """Return a dataset with a single state, in which every episode is one action and its reward."""
    count = len(actions)
    return Dataset(
        observations=np.zeros((2, 1), np.float32),
        rows=np.zeros(count, np.int32),
        actions=np.clip(actions, -ACTION_LIMIT, ACTION_LIMIT).astype(np.float32),
        rewards=rewards.astype(np.float32),
        masks=np.zeros(count, np.float32),
        terminals=np.ones(count, bool),
    )


def two_mode_bandit(reward_scale: float = 1.0, count: int = 20_000) -> Dataset:
    """Return a bandit with two action dimensions. The first has two equally likely modes, and is also the reward."""
    actions = np.random.default_rng(0).normal(0, MODE_WIDTH, (count, 2))
    actions[:, 0] += np.where(np.arange(count) % 2, MODE, -MODE)
    return bandit(actions, reward_scale * actions[:, 0])


def better_mode_share(inv_temp: float) -> float:
    """Return the share of actions that the optimal policy, π ∝ π_β·exp(τ·r), puts in the bandit's better mode."""
    return float(1 / (1 + np.exp(-2 * MODE * inv_temp)))
