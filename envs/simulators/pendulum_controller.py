"""A swing-up controller for Gymnasium's Pendulum, and data that is one part its episodes and four parts random."""

import numpy as np

from envs.simulators.demonstrations import record_episode
from envs.simulators.environment import Environment
from envs.simulators.seeds import episode_seed
from envs.simulators.task import PENDULUM, Task

EXPERT_EVERY, EXPERT_NOISE = 5, 0.1


def swing_up(observation: np.ndarray) -> np.ndarray:
    """In [-1, 1]. It pumps the energy to that of standing upright, and holds the pole once it is near the top."""
    cos, sin, speed = observation
    if cos > 0.85:
        return np.clip([-5 * np.arctan2(sin, cos) - speed], -1, 1)
    missing_energy = 15 * (1 - cos) - speed**2 / 2  # as θ'' = 15·sin θ + 3·torque
    return np.clip([missing_energy * np.copysign(1, speed)], -1, 1)


class PendulumCollector:
    def __init__(self) -> None:
        self._env = Environment(Task(PENDULUM))

    def collect(self, seed: int, purpose: str, index: int) -> dict[str, np.ndarray]:
        start = episode_seed(seed, purpose, index)
        rng = np.random.default_rng([start, 1])
        if index % EXPERT_EVERY:
            return record_episode(self._env, start, lambda _: rng.uniform(-1, 1, 1))
        return record_episode(self._env, start, lambda seen: swing_up(seen) + rng.normal(0, EXPERT_NOISE))
