"""The mean over tasks, with its stratified bootstrap interval."""

from functools import cache

import numpy as np

RESAMPLES = 5000


@cache
def _weights(runs: int, stratum: int) -> np.ndarray:
    """How often each resample draws each run. Seeded, so the same results always print the same."""
    return np.random.default_rng([runs, stratum]).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES) / runs


def estimate(tasks: list[np.ndarray], resamples: int = RESAMPLES) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and its 95% interval, from each task's scores [runs, ...]. Runs are resampled within each task.

    One run says nothing about the spread, so if a task has only one, the bounds are NaN.
    """
    mean = np.mean([scores.mean(axis=0) for scores in tasks], axis=0)
    if min(map(len, tasks)) == 1:
        return mean, np.full_like(mean, np.nan), np.full_like(mean, np.nan)
    weights = np.concatenate([_weights(len(scores), index)[:resamples] for index, scores in enumerate(tasks)], axis=1)
    low, high = np.percentile(weights @ np.concatenate(tasks) / len(tasks), [2.5, 97.5], axis=0)
    return mean, low, high
