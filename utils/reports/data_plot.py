"""Draws the histograms of a dataset for `scripts.data inspect --plot`."""

from pathlib import Path

import numpy as np

from envs.data.datasets import Dataset
from utils.runs.plots import count_in_thousands, new_figure, plain, save_figure


def plot(data: Dataset, title: str, path: Path) -> None:
    """Save a figure with histograms of the dataset's rewards, its successes in each episode, and its actions."""
    figure, (reward_axis, success_axis, action_axis) = new_figure(1, 3)
    figure.suptitle(plain(title), size=11)

    reward_axis.hist(data.rewards, bins=30, log=True)
    reward_axis.set(xlabel="reward", ylabel="transitions")

    episode_ends = np.flatnonzero(data.terminals)
    episode_starts = np.r_[0, episode_ends[:-1] + 1]
    is_success = (data.masks == 0).astype(int)
    successes_per_episode = np.add.reduceat(is_success, episode_starts)
    success_axis.hist(successes_per_episode, bins=30)
    success_axis.set(xlabel="successes in an episode", ylabel="episodes")
    count_in_thousands(success_axis)

    stride = 1 + len(data) // 100_000  # A histogram needs no more than 100,000 actions.
    for dimension, values in enumerate(data.actions[::stride].T):
        action_axis.hist(values, bins=40, range=(-1, 1), histtype="step", density=True, label=str(dimension))
    action_axis.set(xlabel="action, scaled to [-1, 1]", ylabel="density")
    action_axis.legend(title="dimension", frameon=False, fontsize=7, ncols=1 + data.actions.shape[1] // 8)
    save_figure(figure, path)
