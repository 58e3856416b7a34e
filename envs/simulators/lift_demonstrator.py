"""A scripted and somewhat clumsy demonstrator for robomimic-lift. Its data is ours, and no part of Robomimic's."""

import numpy as np

from envs.simulators.demonstrations import record_episode
from envs.simulators.environment import Environment
from envs.simulators.seeds import episode_seed
from envs.simulators.task import Task

HAND, CUBE = slice(0, 3), slice(9, 12)  # their positions, in the usual four keys
METRES_AN_ACTION, STEPS_TO_GRIP = 0.05, 8
MOST_NOISE = 0.3


class LiftDemonstrator:
    def __init__(self, task: Task) -> None:
        self._env = Environment(Task(task.name))

    def collect(self, seed: int, purpose: str, index: int) -> dict[str, np.ndarray]:
        start = episode_seed(seed, purpose, index)
        rng = np.random.default_rng([start, 1])
        speed, noise, gripping = rng.uniform(0.3, 0.8), rng.uniform(0.05, MOST_NOISE), 0

        def act(observation: np.ndarray) -> np.ndarray:
            nonlocal gripping
            to_cube = observation[CUBE] - observation[HAND]
            is_there = np.linalg.norm(to_cube) < (0.03 if gripping else 0.012)
            gripping = gripping + 1 if is_there else 0
            if gripping > STEPS_TO_GRIP:
                move = np.array([0, 0, 0.1])
            else:  # from above, so that the fingers don't push it away
                move = to_cube + np.array([0, 0, 0.06 * (np.linalg.norm(to_cube[:2]) > 0.02)])
            action = np.r_[np.clip(move / METRES_AN_ACTION, -speed, speed), 0, 0, 0, 1 if gripping else -1]
            return action + noise * np.r_[rng.normal(size=3), 0.3 * rng.normal(size=3), 0]

        return record_episode(self._env, start, act)
