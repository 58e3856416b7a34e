"""Defines what every reader returns: episodes end to end, one row per step, in the columns of docs/formats.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from envs.host.npz import BLOCK_ROWS, block_rows
from envs.simulators.cameras import Cameras

Episode = dict[str, np.ndarray]


class UnreadableFile(Exception):
    """An error that says what is wrong with a dataset file, and the remedy. `open_raw_dataset` adds the file's path."""


class Column(NamedTuple):
    """One array of a dataset, with a row for each step. Its rows need not be read until they are asked for."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Callable[[], Iterable[np.ndarray]]  # Reads the rows in order, as arrays of any length.

    @property
    def width(self) -> int:
        """Return the number of values in one row."""
        return math.prod(self.shape[1:])

    @classmethod
    def of(cls, array: Any) -> "Column":
        """Return a column that reads from anything that can be sliced, such as a NumPy or HDF5 array."""
        rows = len(array) if array.shape else 0

        def read_slices() -> Iterator[np.ndarray]:
            size = block_rows(math.prod(array.shape[1:]), array.dtype)
            for start in range(0, rows, size):
                yield array[start : start + size]

        return cls(array.shape, array.dtype, read_slices)

    def blocks(self, rows: int, size: int = BLOCK_ROWS) -> Iterator[np.ndarray]:
        """Yield the first `rows` rows as two-dimensional blocks. Each but the last has exactly `size` rows."""
        source = iter(self.pieces())
        leftover = np.empty((0, self.width), self.dtype)  # Rows that were read but didn't fit in the previous block.
        for start in range(0, rows, size):
            count = min(size, rows - start)
            arrays = [leftover] if len(leftover) else []
            missing = count - len(leftover)
            while missing > 0:
                array = next(source)
                arrays.append(array.reshape(len(array), self.width))
                missing -= len(array)
            joined = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
            leftover = joined[count:]
            yield joined[:count]

    def whole(self) -> np.ndarray:
        """Return all the rows as one two-dimensional array."""
        return np.concatenate([np.empty((0, self.width), self.dtype), *self.blocks(self.shape[0])])


class RecordedEnvironment(NamedTuple):
    """The facts that a file records about the environment that made it. Any of them may be empty."""

    name: str = ""
    kwargs: dict[str, Any] = {}
    version: str = ""  # The version of the simulator's library.
    action_bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None  # The lows, and then the highs.
    wrappers: tuple[str, ...] | None = None  # The names of the wrappers that change a step, if the file says.
    dataset_id: str = ""  # A Minari dataset's id, such as D4RL/pen/cloned-v2.
    reference_returns: tuple[float, ...] = ()  # The returns of a random policy and of an expert.
    requirements: tuple[str, ...] = ()  # The packages that the environment needs, written as for pip.
    steps_per_second: float = 0.0


@dataclass
class RawDataset:
    """The columns of a dataset file under our names, before their values are checked or turned into transitions."""

    format: str  # The name of the file's format, as the user is told it.
    columns: dict[str, Column]
    # What `terminals` marks: "unclear", "true_end", "goal", where the return ends but the episode goes on, or
    # "final_state", where the return ends and the next row holds the episode's final state.
    terminals_mean: str = "unclear"
    keys: tuple[str, ...] = ()  # The keys of the observation's parts, in the order in which they were joined.
    names: dict[str, str] = field(default_factory=dict)  # The file's own name for each column that it names otherwise.
    ignored: list[str] = field(default_factory=list)  # The arrays in the file that are not read.
    notes: list[str] = field(default_factory=list)  # Remarks for the user on how the file was read.
    recorded: RecordedEnvironment = RecordedEnvironment()
    generated: dict[str, Any] | None = None  # The label of a file that `generate` made.
    unread: dict[str, Column] = field(default_factory=dict)  # The ignored arrays that might be flags, by their paths.
    doubt: str = ""  # Why the layout may have been misunderstood, and what to do if it was.
    is_stored_by_episode: bool = False  # Whether the format keeps episodes apart, so that no flag can be missing.
    images: list[str] = field(default_factory=list)  # The keys of all the file's cameras, whether or not they are read.
    # The frames of each camera that is read, under "observations" and "next_observations". A reader leaves only the
    # state in those two columns. `pack_cameras` then adds the frames to them, and fills in the two fields below.
    frames: dict[str, dict[str, Column]] = field(default_factory=dict)
    cameras: Cameras = ()
    state_dim: int = 0
    other_images: list[str] = field(default_factory=list)  # The keys of images that aren't uint8, and can't be read.
    terminals_doubt: str = ""  # Why `terminals_mean` may be wrong, and what to do if it is.


def end_to_end(episodes: Iterable[tuple[str, Episode]]) -> dict[str, Column]:
    """Join episodes into columns, and add a `timeouts` column that marks each episode's last row.

    Each episode comes with a name, by which an error message refers to it.
    """
    arrays_by_column: dict[str, list[np.ndarray]] = {}
    for name, episode in episodes:
        steps = len(episode["actions"])
        episode = episode | {"timeouts": np.arange(steps) == steps - 1}
        if arrays_by_column and episode.keys() != arrays_by_column.keys():
            raise UnreadableFile(f"{name} has other arrays than the episodes before it. Keep one dataset in a file.")
        for column, array in episode.items():
            earlier = arrays_by_column.setdefault(column, [])
            if len(array) != steps or (earlier and array.shape[1:] != earlier[0].shape[1:]):
                raise UnreadableFile(
                    f"{name} has {steps} actions, but `{column}` of shape {array.shape}. Fix or drop that episode."
                )
            earlier.append(array)
    if not arrays_by_column:
        raise UnreadableFile("no episodes. Fetch or record it again.")
    return {column: _column_of_episodes(arrays) for column, arrays in arrays_by_column.items()}


def _column_of_episodes(arrays: list[np.ndarray]) -> Column:
    """Return a column that reads the episodes' arrays one after another, without copying them into one."""
    rows = sum(len(array) for array in arrays)
    return Column((rows, *arrays[0].shape[1:]), arrays[0].dtype, lambda: arrays)
