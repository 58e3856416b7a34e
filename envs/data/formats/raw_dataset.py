"""What every reader gives: episodes end to end, a row a step, in the columns of docs/formats.md."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from envs.host.npz import BLOCK_ROWS

Episode = dict[str, np.ndarray]


class UnreadableFile(Exception):
    """What is wrong with the file, and the remedy. The caller adds its path."""


class Column(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Callable[[], Iterable[np.ndarray]]  # its rows in order, read when asked for

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @classmethod
    def of(cls, array: Any) -> "Column":
        """Of anything that can be sliced."""
        starts = range(0, len(array) if array.shape else 0, BLOCK_ROWS)
        return cls(array.shape, array.dtype, lambda: (array[start : start + BLOCK_ROWS] for start in starts))

    def blocks(self, rows: int) -> Iterator[np.ndarray]:
        """The first `rows` rows, two-dimensional, in blocks of BLOCK_ROWS."""
        pieces, held = iter(self.pieces()), np.empty((0, self.width), self.dtype)
        for start in range(0, rows, BLOCK_ROWS):
            count, parts = min(BLOCK_ROWS, rows - start), [held] if len(held) else []
            missing = count - len(held)
            while missing > 0:
                parts.append((piece := next(pieces)).reshape(len(piece), self.width))
                missing -= len(piece)
            joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
            held = joined[count:]
            yield joined[:count]

    def whole(self) -> np.ndarray:
        return np.concatenate([np.empty((0, self.width), self.dtype), *self.blocks(self.shape[0])])


class RecordedEnvironment(NamedTuple):
    """What a file says of the environment that made it."""

    name: str = ""
    kwargs: dict[str, Any] = {}
    version: str = ""
    action_bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None


@dataclass
class RawDataset:
    format: str
    columns: dict[str, Column]
    terminals_mean: str = "unclear"  # or true_end, or goal: a return's end, after which the episode goes on
    keys: tuple[str, ...] = ()  # of the observation, as joined
    names: dict[str, str] = field(default_factory=dict)  # the file's own, for the columns that it calls otherwise
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    recorded: RecordedEnvironment = RecordedEnvironment()
    generated: dict[str, Any] | None = None


def end_to_end(episodes: Iterable[tuple[str, Episode]]) -> dict[str, Column]:
    """Of named episodes. `timeouts` marks each one's last row."""
    pieces: dict[str, list[np.ndarray]] = {}
    for name, episode in episodes:
        steps = len(episode["actions"])
        episode = episode | {"timeouts": np.arange(steps) == steps - 1}
        if pieces and episode.keys() != pieces.keys():
            raise UnreadableFile(f"{name} has other arrays than the episodes before it. Keep one dataset in a file.")
        for column, array in episode.items():
            earlier = pieces.setdefault(column, [])
            if len(array) != steps or (earlier and array.shape[1:] != earlier[0].shape[1:]):
                raise UnreadableFile(
                    f"{name} has {steps} actions, but `{column}` of shape {array.shape}. Mend or drop it."
                )
            earlier.append(array)
    if not pieces:
        raise UnreadableFile("no episodes. Fetch or record it again.")
    return {
        column: Column((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype, arrays.__iter__)
        for column, arrays in pieces.items()
    }
