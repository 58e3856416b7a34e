"""Refuses a dataset that can't fit in memory, from the sizes that it declares and before its arrays are read."""

import math
from collections.abc import Iterable
from typing import Any

from envs.data.formats.raw_dataset import UnreadableFile
from envs.host.errors import human_size
from envs.host.machine import usable_memory

# Asking for the free memory takes a millisecond, which is too long to spend on each small array of each episode.
_ALWAYS_FITS = 2**24


def declared_bytes(arrays: Iterable[Any]) -> int:
    """Return the memory that these arrays would take. Each has a `shape` and a `dtype`, and none is read."""
    return sum(math.prod(array.shape or ()) * array.dtype.itemsize for array in arrays)


def require_memory(size: int) -> None:
    """Raise `UnreadableFile` unless `size` bytes fit in memory twice: as they are read, and as transitions."""
    if size > _ALWAYS_FITS and 2 * size > (available := usable_memory()):
        raise UnreadableFile(
            f"it is read whole, which takes {human_size(size)}, and up to 2 times that while loading, but this job's "
            f"memory has {human_size(available)} free. Split it into a folder of shards, or ask for more memory."
        )


def require_memory_for_episodes(first_episode: Iterable[Any], actions: Iterable[Any]) -> None:
    """Raise `UnreadableFile` unless all the episodes fit in memory.

    The arrays in `first_episode` give the size of a row, and each episode's `actions` give its number of rows.
    """
    row_bytes = sum(math.prod((array.shape or ())[1:]) * array.dtype.itemsize for array in first_episode)
    rows = sum(array.shape[0] for array in actions if array.shape)
    require_memory(rows * row_bytes)
