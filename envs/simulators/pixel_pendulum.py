"""Pendulum seen as a small picture. One picture shows the angle but not the speed, which takes a stack of them."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv

from envs.simulators.task import PIXEL_PENDULUM

SIZE = 16  # The picture's side, in pixels.


def draw(state: np.ndarray) -> np.ndarray:
    """Return a grey picture [SIZE, SIZE, 1] of the pole. Its edges are soft, so that it shows even a small turn."""
    cos, sin, _ = state
    down, right = np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2
    along = np.clip(-down * cos - right * sin, 0, SIZE / 2 - 2)  # This is the nearest point of the pole.
    distance = np.hypot(down + along * cos, right + along * sin)
    return np.round(255 * np.clip(1.5 - distance / 1.5, 0, 1)).astype(np.uint8)[..., None]


class PixelPendulum(PendulumEnv):
    """Gymnasium's Pendulum, whose observation is the picture from `draw`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.observation_space = gymnasium.spaces.Box(0, 255, (SIZE, SIZE, 1), np.uint8)

    def _get_obs(self) -> np.ndarray:
        return draw(super()._get_obs())

    def render(self) -> np.ndarray:
        return np.kron(self._get_obs(), np.ones((8, 8, 3), np.uint8))


gymnasium.register(PIXEL_PENDULUM, f"{__name__}:PixelPendulum", max_episode_steps=200)
