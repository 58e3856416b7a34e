"""Scores over tasks and runs, with stratified bootstrap intervals, as rliable (Agarwal et al., 2021) defines them.

Each takes every task's scores. Tasks weigh the same, however many runs they have, and runs are resampled within each.
One run says nothing about the spread, so if a task has only one, the bounds are NaN.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

RESAMPLES = 5000

ValueWithInterval = tuple[np.ndarray, np.ndarray, np.ndarray]  # the value, and its 95% interval


@cache
def _weights(runs: int, stratum: int) -> np.ndarray:
    """How often each resample draws each run. Seeded, so the same results always print the same."""
    return np.random.default_rng([runs, stratum]).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES) / runs


def _bootstrap(
    tasks: list[np.ndarray], statistic: Callable[[list[np.ndarray]], np.ndarray], resamples: int = RESAMPLES
) -> ValueWithInterval:
    """`statistic` takes each task's weights [resamples, runs]."""
    value = statistic([np.full((1, len(scores)), 1 / len(scores)) for scores in tasks])[0]
    if min(map(len, tasks)) == 1:
        return value, np.full_like(value, np.nan), np.full_like(value, np.nan)
    resampled = statistic([_weights(len(scores), index)[:resamples] for index, scores in enumerate(tasks)])
    return value, *np.percentile(resampled, [2.5, 97.5], axis=0)


def estimate(tasks: list[np.ndarray], resamples: int = RESAMPLES) -> ValueWithInterval:
    """The mean. Scores are [runs, ...]."""
    interval = _bootstrap(tasks, lambda weights: np.hstack(weights) @ np.concatenate(tasks) / len(tasks), resamples)[1:]
    return np.mean([scores.mean(axis=0) for scores in tasks], axis=0), *interval


def interquartile_mean(tasks: list[np.ndarray]) -> ValueWithInterval:
    """The mean of the middle half of all runs."""
    scores = np.concatenate(tasks)
    order, cut = np.argsort(scores), len(scores) // 4 / len(scores)

    def statistic(weights: list[np.ndarray]) -> np.ndarray:
        below = np.clip(np.cumsum(np.hstack(weights)[:, order] / len(tasks), axis=1), cut, 1 - cut)
        return np.diff(below, prepend=cut) @ scores[order] / (1 - 2 * cut)

    return _bootstrap(tasks, statistic)


def profile(tasks: list[np.ndarray], thresholds: np.ndarray, resamples: int = RESAMPLES) -> ValueWithInterval:
    """The share of runs that score above each threshold."""
    return estimate([1.0 * (scores[:, None] > thresholds) for scores in tasks], resamples)


def chance_of_improvement(ours: list[np.ndarray], theirs: list[np.ndarray]) -> ValueWithInterval:
    """That a run of ours beats a run of theirs, on a task drawn at random. A tie counts as half."""
    wins = [(np.sign(x[:, None] - y) + 1) / 2 for x, y in zip(ours, theirs, strict=True)]

    def statistic(weights: list[np.ndarray]) -> np.ndarray:
        by_task = zip(weights, wins, weights[len(ours) :], strict=False)
        return np.mean([((left @ win) * right).sum(axis=1) for left, win, right in by_task], axis=0)

    return _bootstrap(ours + theirs, statistic)


STATISTICS: dict[str, Callable[[list[np.ndarray]], ValueWithInterval]] = {"mean": estimate, "iqm": interquartile_mean}
