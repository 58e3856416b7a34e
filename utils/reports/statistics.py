"""Statistics over tasks and runs, with stratified bootstrap intervals, as rliable (Agarwal et al., 2021) defines them.

Each statistic takes a list with one array of scores for each task. Tasks weigh the same, however many runs they have,
and runs are resampled within each task. One run says nothing about the spread, so if any task has only one run, the
interval's bounds are NaN.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

RESAMPLES = 5000

# A statistic's value, then the lower and the upper bound of its 95% interval.
ValueWithInterval = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def _resample_weights(runs: int, stratum: int) -> np.ndarray:
    """Return each run's share of each resample's draws, with shape [RESAMPLES, runs].

    The draws are seeded, so that the same results always give the same intervals.
    """
    return np.random.default_rng([runs, stratum]).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES) / runs


def _bootstrap(
    tasks: list[np.ndarray], statistic: Callable[[list[np.ndarray]], np.ndarray], resamples: int = RESAMPLES
) -> ValueWithInterval:
    """Return a statistic with its 95% percentile interval.

    `statistic` takes each task's weights, with shape [resamples, runs], and returns a value for each resample.
    """
    equal_weights = [np.full((1, len(scores)), 1 / len(scores)) for scores in tasks]
    value = statistic(equal_weights)[0]
    if min(map(len, tasks)) == 1:
        return value, np.full_like(value, np.nan), np.full_like(value, np.nan)
    weights = [_resample_weights(len(scores), index)[:resamples] for index, scores in enumerate(tasks)]
    low, high = np.percentile(statistic(weights), [2.5, 97.5], axis=0)
    return value, low, high


def estimate(tasks: list[np.ndarray], resamples: int = RESAMPLES) -> ValueWithInterval:
    """Return the mean over tasks of the mean over runs, and its interval. A task's scores have shape [runs, ...]."""

    def statistic(weights: list[np.ndarray]) -> np.ndarray:
        return np.hstack(weights) @ np.concatenate(tasks) / len(tasks)

    _, low, high = _bootstrap(tasks, statistic, resamples)
    mean = np.mean([scores.mean(axis=0) for scores in tasks], axis=0)
    return mean, low, high


def interquartile_mean(tasks: list[np.ndarray]) -> ValueWithInterval:
    """Return the mean of the middle half of all runs' scores, and its interval."""
    scores = np.concatenate(tasks)
    order = np.argsort(scores)
    trimmed = (len(scores) // 4) / len(scores)  # The share that is cut from each end, as a whole number of runs.

    def statistic(weights: list[np.ndarray]) -> np.ndarray:
        cumulative = np.cumsum(np.hstack(weights)[:, order] / len(tasks), axis=1)
        # Clipping the cumulative weight leaves each run only the part of its weight that lies in the middle.
        middle_weights = np.diff(np.clip(cumulative, trimmed, 1 - trimmed), prepend=trimmed)
        return middle_weights @ scores[order] / (1 - 2 * trimmed)

    return _bootstrap(tasks, statistic)


def profile(tasks: list[np.ndarray], thresholds: np.ndarray, resamples: int = RESAMPLES) -> ValueWithInterval:
    """Return the performance profile, which is the share of runs that score above each threshold, and its interval."""
    is_above = [(scores[:, None] > thresholds).astype(float) for scores in tasks]
    return estimate(is_above, resamples)


def chance_of_improvement(ours: list[np.ndarray], theirs: list[np.ndarray]) -> ValueWithInterval:
    """Return the probability that a run of ours beats a run of theirs on a random task, and its interval.

    A tie counts as half a win.
    """
    # Each task has a matrix [our runs, their runs], which holds 1 for a win, 0.5 for a tie and 0 for a loss.
    wins = [
        (np.sign(our_scores[:, None] - their_scores) + 1) / 2
        for our_scores, their_scores in zip(ours, theirs, strict=True)
    ]

    def statistic(weights: list[np.ndarray]) -> np.ndarray:
        chances = []
        for task, task_wins in enumerate(wins):
            our_weights = weights[task]
            their_weights = weights[len(ours) + task]
            chances.append(((our_weights @ task_wins) * their_weights).sum(axis=1))
        return np.mean(chances, axis=0)

    return _bootstrap(ours + theirs, statistic)


STATISTICS: dict[str, Callable[[list[np.ndarray]], ValueWithInterval]] = {"mean": estimate, "iqm": interquartile_mean}
