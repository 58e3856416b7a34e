"""Fits the statistics of --standardize_actions, with which an agent learns offsets from a linear guess at its actions.

An absolute action, such as a target position, is mostly the robot's present position. What the policy must decide is a
small offset from that, which is lost beside a flow's noise of size 1 unless it is scaled up.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from envs.data.datasets import Dataset
from envs.data.loaded_episodes import spread_sample

MOST_WINDOWS = 100_000
COVERED_SHARE = 0.995  # This share of the data's offsets lies in the agent's [-1, 1], in each dimension.
SMALLEST_RADIUS = 1e-3
# If some offset lies further out than this many radii, as a rare press of a button does, the range covers all of them.
FURTHEST_OUTLIER = 10
RIDGE = 1e-4  # This keeps the weights small where features of the state nearly repeat each other.
MOST_UNREACHABLE = 0.05  # A run warns if a dataset has a larger share of offsets outside [-1, 1] in one dimension.
MOST_CLIPPED = 0.001  # It also warns if a larger share lies beyond `FURTHEST_OUTLIER`, where the agent clips them.


class Windows(NamedTuple):
    """A sample of a dataset's windows, each of which lies inside one episode."""

    states: np.ndarray  # [windows, state], the state in which each starts.
    actions: np.ndarray  # [windows, horizon · action], its actions one after another.


def sample_windows(data: Dataset, horizon: int, most: int = MOST_WINDOWS) -> Windows:
    """Return at most `most` of the data's windows. The same data always gives the same ones."""
    episode = np.cumsum(data.terminals) - data.terminals
    starts = spread_sample(np.flatnonzero(episode[: len(data) - horizon + 1] == episode[horizon - 1 :]), most)
    actions = data.actions[starts[:, None] + np.arange(horizon)].reshape(len(starts), -1)
    return Windows(data.observations[data.rows[starts]], actions)


def action_statistics(samples: Sequence[Windows]) -> dict[str, np.ndarray]:
    """Return the linear map from a state to its window's actions, and the range of the actions around it.

    There is one sample for each dataset of a mixture. The range covers each of them, however small it is.
    """
    states, windows = (np.concatenate(arrays).astype(float) for arrays in zip(*samples, strict=True))
    mean, std = states.mean(axis=0), states.std(axis=0)
    std[std < 1e-6] = np.inf  # A constant feature gets no weight.
    scaled = (states - mean) / std
    covariance = scaled.T @ scaled / len(states) + RIDGE * np.eye(states.shape[1])
    weights = np.linalg.solve(covariance, scaled.T @ windows / len(states)) / std[:, None]
    lows, highs = zip(*(_range_of(each.actions - each.states @ weights) for each in samples), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    statistics = {
        "action_weights": weights,
        "action_bias": (low + high) / 2,
        "action_radius": np.maximum((high - low) / 2, SMALLEST_RADIUS),
    }
    return {name: values.astype(np.float32) for name, values in statistics.items()}


def _range_of(offsets: np.ndarray) -> np.ndarray:
    """Return the lowest and the highest offset that the agent must be able to choose, in each dimension."""
    low, high = np.quantile(offsets, [(1 - COVERED_SHARE) / 2, (1 + COVERED_SHARE) / 2], axis=0)
    has_outliers = np.abs(offsets - (low + high) / 2).max(axis=0) > FURTHEST_OUTLIER * (high - low) / 2
    return np.where(has_outliers, [offsets.min(axis=0), offsets.max(axis=0)], [low, high])


def unreachable_actions_warning(sample: Windows, statistics: Mapping[str, Any], name: str) -> str:
    """Return a warning if the file `name` has many actions that an agent with these statistics can't choose."""
    origin = sample.states @ np.asarray(statistics["action_weights"]) + np.asarray(statistics["action_bias"])
    sizes = np.abs(sample.actions - origin) / np.asarray(statistics["action_radius"])
    # A small sample's most extreme offsets lie just outside the range that was fitted to it, hence the margin.
    share = (sizes > 1.1).mean(axis=0).max()
    if share <= MOST_UNREACHABLE and (sizes > FURTHEST_OUTLIER).mean(axis=0).max() <= MOST_CLIPPED:
        return ""
    return (
        f"Warning: --standardize_actions was fitted to other data, so the policy can't choose {share:.1%} of the "
        f"actions in {name}, and the furthest are learnt as smaller than they are. Start a new run with that data in "
        "its first shard or its mixture, or drop the flag."
    )
