"""Holds transitions as training keeps them in memory, whether they come from a file or from the simulator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.host.npz import BLOCK_ROWS

ACTION_LIMIT = 1 - 1e-5  # Actions are clipped to this size, so that they lie strictly inside [-1, 1].


@dataclass
class Dataset:
    """A set of N transitions in which each observation is held only once.

    Transition i goes from `observations[rows[i]]` to `observations[rows[i] + 1]`.
    """

    observations: np.ndarray  # [rows, observation_dim]
    rows: np.ndarray  # [N], the row of each transition's observation
    actions: np.ndarray  # [N, action_dim], within ±ACTION_LIMIT
    rewards: np.ndarray  # [N]
    masks: np.ndarray  # [N], 0 where the return ends, as when the task is solved
    terminals: np.ndarray  # [N], true at an episode's last transition

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def episode_lengths(self) -> np.ndarray:
        """Return the number of transitions in each episode."""
        return np.diff(np.flatnonzero(self.terminals), prepend=-1)

    def summary(self) -> dict[str, Any]:
        """Return counts that describe the data. Every transition with mask 0 counts as a success."""
        return {
            "transitions": len(self),
            "episodes": int(self.terminals.sum()),
            "successes": int((self.masks == 0).sum()),
            "reward_sum": float(self.rewards.sum(dtype=np.float64)),
        }

    def statistics(self) -> dict[str, np.ndarray]:
        """Return the observations' mean and standard deviation. A constant feature gets 1, so it is left unscaled."""
        blocks = [self.rows[start : start + BLOCK_ROWS] for start in range(0, len(self), BLOCK_ROWS)]
        mean = sum(self.observations[rows].sum(axis=0, dtype=np.float64) for rows in blocks) / len(self)
        variance = sum(np.square(self.observations[rows] - mean).sum(axis=0) for rows in blocks) / len(self)
        std = np.sqrt(variance)
        return {"mean": np.asarray(mean, np.float32), "std": np.where(std < 1e-6, 1, std).astype(np.float32)}
