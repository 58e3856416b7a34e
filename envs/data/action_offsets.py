"""Fits the statistics of --standardize_actions, with which an agent learns offsets from a linear guess at its actions.

An absolute action, such as a target position, is mostly the robot's present position. What the policy must decide is a
small offset from that, which is lost beside a flow's noise of size 1 unless it is scaled up.
"""

import numpy as np

from envs.data.datasets import Dataset
from envs.data.loaded_episodes import spread_sample

MOST_WINDOWS = 100_000
COVERED_SHARE = 0.995  # This share of the data's offsets lies in the agent's [-1, 1], in each dimension.
SMALLEST_RADIUS = 1e-3
# If some offset lies further out than this many radii, as a rare press of a button does, the range covers all of them.
FURTHEST_OUTLIER = 10
RIDGE = 1e-4  # This keeps the weights small where features of the state nearly repeat each other.


def action_statistics(data: Dataset, horizon: int) -> dict[str, np.ndarray]:
    """Return the linear map from a state to the next `horizon` actions, and the range of the actions around it."""
    episode = np.cumsum(data.terminals) - data.terminals
    starts = spread_sample(np.flatnonzero(episode[: len(data) - horizon + 1] == episode[horizon - 1 :]), MOST_WINDOWS)
    windows = data.actions[starts[:, None] + np.arange(horizon)].reshape(len(starts), -1).astype(float)
    states = data.observations[data.rows[starts]].astype(float)
    mean, std = states.mean(axis=0), states.std(axis=0)
    std[std < 1e-6] = np.inf  # A constant feature gets no weight.
    scaled = (states - mean) / std
    covariance = scaled.T @ scaled / len(starts) + RIDGE * np.eye(states.shape[1])
    weights = np.linalg.solve(covariance, scaled.T @ windows / len(starts)) / std[:, None]
    offsets = windows - states @ weights
    low, high = np.quantile(offsets, [(1 - COVERED_SHARE) / 2, (1 + COVERED_SHARE) / 2], axis=0)
    has_outliers = np.abs(offsets - (low + high) / 2).max(axis=0) > FURTHEST_OUTLIER * (high - low) / 2
    low, high = np.where(has_outliers, [offsets.min(axis=0), offsets.max(axis=0)], [low, high])
    statistics = {
        "action_weights": weights,
        "action_bias": (low + high) / 2,
        "action_radius": np.maximum((high - low) / 2, SMALLEST_RADIUS),
    }
    return {name: values.astype(np.float32) for name, values in statistics.items()}
