"""Generates data for Gymnasium's Pendulum, from a swing-up controller and from random actions."""

import numpy as np

from envs.simulators.demonstrations import record_episode
from envs.simulators.environment import Environment
from envs.simulators.seeds import episode_seed
from envs.simulators.task import PENDULUM, Task

EXPERT_EVERY = 5  # The controller runs one episode in this many. The others take random actions.
EXPERT_NOISE = 0.1  # The standard deviation of the noise on the controller's actions.


def swing_up(observation: np.ndarray) -> np.ndarray:
    """Return an action in [-1, 1] that swings the pendulum up and balances it.

    It pumps the energy up to that of standing upright, and holds the pole once it is near the top.
    """
    cos, sin, speed = observation
    if cos > 0.85:
        return np.clip([-5 * np.arctan2(sin, cos) - speed], -1, 1)
    missing_energy = 15 * (1 - cos) - speed**2 / 2  # The 15 comes from the dynamics: θ'' = 15·sin θ + 3·torque.
    return np.clip([missing_energy * np.copysign(1, speed)], -1, 1)


class PendulumCollector:
    """A collector of Pendulum episodes, of which one in five is the controller's and the rest are random."""

    def __init__(self, as_pictures: bool = False) -> None:
        self._as_pictures = as_pictures
        self._env = Environment(Task(PENDULUM))

    def collect(self, seed: int, purpose: str, index: int) -> dict[str, np.ndarray]:
        """Return the episode that these arguments determine."""
        start_seed = episode_seed(seed, purpose, index)
        rng = np.random.default_rng([start_seed, 1])
        is_expert = index % EXPERT_EVERY == 0

        def act(observation: np.ndarray) -> np.ndarray:
            if is_expert:
                return swing_up(observation) + rng.normal(0, EXPERT_NOISE)
            return rng.uniform(-1, 1, 1)

        episode = record_episode(self._env, start_seed, act)
        if self._as_pictures:
            from envs.simulators.pixel_pendulum import draw  # This imports Gymnasium, which is slow.

            for name in ("observations", "next_observations"):
                episode[name] = np.stack([draw(state) for state in episode[name]])
        return episode
