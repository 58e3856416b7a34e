"""Joins an episode's latest observations into the stack that an agent reads under --frame_stack."""

from collections.abc import Sequence

import numpy as np


def stack_latest(observations: Sequence[np.ndarray] | np.ndarray, count: int) -> np.ndarray:
    """Return the last `count` of an episode's observations as one vector, oldest first.

    Early in the episode, its first observation is repeated in place of those that don't exist.
    """
    last = len(observations) - 1
    return np.concatenate([observations[max(last - back, 0)] for back in reversed(range(count))])
