"""Generates data for robomimic-lift with a script. This data is ours, and is no part of Robomimic's datasets."""

import numpy as np

from envs.simulators.demonstrations import record_episode
from envs.simulators.environment import Environment
from envs.simulators.seeds import episode_seed
from envs.simulators.task import Task

# Where the positions of the hand and the cube are, in an observation joined from Robomimic's usual four keys.
HAND = slice(0, 3)
CUBE = slice(9, 12)
METRES_AN_ACTION = 0.05  # The distance that an action of 1 asks the hand to move.
STEPS_TO_GRIP = 8  # The number of steps that the fingers get to close before the hand rises.
MOST_NOISE = 0.3  # The greatest standard deviation of an episode's action noise.


class LiftDemonstrator:
    """A scripted and somewhat clumsy policy that reaches for the cube, grips it and lifts it."""

    def __init__(self, task: Task) -> None:
        self._env = Environment(Task(task.name))

    def collect(self, seed: int, purpose: str, index: int) -> dict[str, np.ndarray]:
        """Return the episode that these arguments determine. Each episode draws its own speed and amount of noise."""
        start_seed = episode_seed(seed, purpose, index)
        rng = np.random.default_rng([start_seed, 1])
        speed = rng.uniform(0.3, 0.8)
        noise_scale = rng.uniform(0.05, MOST_NOISE)
        steps_gripping = 0

        def act(observation: np.ndarray) -> np.ndarray:
            nonlocal steps_gripping
            to_cube = observation[CUBE] - observation[HAND]
            tolerance = 0.03 if steps_gripping else 0.012
            is_at_cube = np.linalg.norm(to_cube) < tolerance
            steps_gripping = steps_gripping + 1 if is_at_cube else 0
            if steps_gripping > STEPS_TO_GRIP:
                move = np.array([0, 0, 0.1])
            else:
                # The hand stays high until it is over the cube, so that the fingers don't push the cube away.
                horizontal_distance = np.linalg.norm(to_cube[:2])
                height = 0.06 if horizontal_distance > 0.02 else 0.0
                move = to_cube + np.array([0, 0, height])
            # An action is a translation (3 values), a rotation (3 values), and the gripper, which 1 closes.
            translation = np.clip(move / METRES_AN_ACTION, -speed, speed)
            gripper = 1 if steps_gripping else -1
            action = np.r_[translation, 0, 0, 0, gripper]
            translation_noise = rng.normal(size=3)
            rotation_noise = 0.3 * rng.normal(size=3)
            return action + noise_scale * np.r_[translation_noise, rotation_noise, 0]

        return record_episode(self._env, start_seed, act)
