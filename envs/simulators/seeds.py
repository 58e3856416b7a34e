"""Makes every episode's start a function of (seed, purpose, episode), whatever ran before it and wherever it runs."""

import contextlib
import random
import zlib
from collections.abc import Iterator

import numpy as np


def episode_seed(seed: int, purpose: str, *counters: int) -> int:
    """Return the seed of one episode.

    `purpose`, such as "train" or "val", keeps different uses of one `seed` apart. `counters` say which episode it is.
    """
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *counters])
    return int(sequence.generate_state(1)[0])


def seed_global_generators(*numbers: int) -> None:
    """Seed NumPy's and Python's global random generators from these numbers."""
    np.random.seed(numbers)
    random.seed(hash(numbers))


@contextlib.contextmanager
def keeping_global_seed() -> Iterator[None]:
    """Restore NumPy's and Python's global random generators at the end of a `with` block.

    A simulator seeds them at each step, and the Python program that called us may be using them.
    """
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
