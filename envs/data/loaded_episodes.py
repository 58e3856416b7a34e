"""Holds one file's transitions together with all that the checks need to know about them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envs.data.datasets import Dataset
from envs.data.episode_ends import EpisodeEnds
from envs.data.formats.raw_dataset import RawDataset, UnreadableFile
from envs.host.npz import BLOCK_ROWS
from envs.simulators.environment import Environment
from envs.simulators.spaces import Spaces
from envs.simulators.task import Task

_SAMPLED_STEPS = 4096  # The size of an ordinary step is measured on this many transitions.
_FEWEST_STEPS = 20  # Fewer transitions than this don't show what an ordinary step is.


class StepScale(NamedTuple):
    """How far the observation moves in an ordinary step. A reset moves it much further, which is called a leap."""

    weights: np.ndarray  # A distance is the weighted sum of each feature's absolute change. An average step has 1.
    median: float  # The distance of the median step.
    leap: float  # A distance above this is a leap. It is infinite if the data is too small to tell.


@dataclass(kw_only=True)
class LoadedEpisodes:
    """The transitions of one file, with their actions and rewards still in the file's own units."""

    data: Dataset
    file_rows: np.ndarray  # The row of the file that each transition came from.
    dropped_rows: np.ndarray  # The rows of the file that are no transitions, because they have no next observation.
    raw: RawDataset  # The file, which is still open.
    ends: EpisodeEnds
    task: Task
    env: Environment | None
    spaces: Spaces
    is_labelled_by_task: bool  # Whether an OGBench task computed the rewards or the masks.
    sparse: bool = False
    horizon: int | None = None  # The length of a chunk, or None if the data is not loaded for training.
    _scale: StepScale | None = None

    @property
    def has_next_observations(self) -> bool:
        return "next_observations" in self.raw.columns

    @property
    def time_limit(self) -> int | None:
        return self.env.time_limit if self.env else None

    @property
    def lasts(self) -> np.ndarray:
        """Return the index of each episode's last transition."""
        return np.flatnonzero(self.data.terminals)

    @property
    def firsts(self) -> np.ndarray:
        """Return the index of each episode's first transition."""
        return np.r_[0, self.lasts[:-1] + 1]

    @property
    def scale(self) -> StepScale:
        """Return the size of an ordinary step, which is one that neither starts nor ends an episode."""
        if self._scale is None:
            self._scale = self._measure_steps()
        return self._scale

    def _measure_steps(self) -> StepScale:
        data = self.data
        inner = np.flatnonzero(~data.terminals[1:] & ~data.terminals[:-1]) + 1
        if len(inner) < _FEWEST_STEPS:
            return StepScale(np.ones(data.observations.shape[1]), 0.0, np.inf)
        rows = data.rows[spread_sample(inner, _SAMPLED_STEPS)]
        changes = np.abs(data.observations[rows + 1].astype(float) - data.observations[rows])
        # A feature that mostly stays as it is, such as a goal, may jump in a real step. So it is left out.
        moves = np.median(changes, axis=0) > 0
        if not moves.any():
            moves = changes.any(axis=0)
        weights = np.zeros(len(moves))
        weights[moves] = 1 / (changes.mean(axis=0)[moves] * moves.sum())
        distances = changes @ weights
        return StepScale(weights, float(np.median(distances)), 1.5 * float(np.quantile(distances, 0.95)))

    def step_distances(self, transitions: np.ndarray) -> np.ndarray:
        """Return how far each of these transitions moves the observation."""
        rows = self.data.rows[transitions]
        return self.distances(rows, rows + 1)

    def distances(self, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
        """Return the distance between each pair of rows of `data.observations`."""
        observations = self.data.observations
        result = np.empty(len(rows))
        for start in range(0, len(rows), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            result[block] = np.abs(observations[rows[block]] - observations[other_rows[block]]) @ self.scale.weights
        return result

    def are_leaps(self, transitions: np.ndarray) -> bool:
        """Return whether most of these transitions move the observation as far as a reset would."""
        if len(transitions) == 0:
            return False
        return bool(np.median(self.step_distances(spread_sample(transitions, _SAMPLED_STEPS))) > self.scale.leap)

    def are_equal(self, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
        """Return whether the two observations are equal, for each pair of rows of `data.observations`."""
        observations = self.data.observations
        result = np.empty(len(rows), bool)
        for start in range(0, len(rows), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            result[block] = (observations[rows[block]] == observations[other_rows[block]]).all(axis=1)
        return result

    def drop(self, transitions: np.ndarray) -> None:
        """Remove these transitions. An episode now ends before each one. The observations stay where they are."""
        data = self.data
        is_kept = np.ones(len(data), bool)
        is_kept[transitions] = False
        if not is_kept.any():
            raise UnreadableFile("no transitions, as every row is empty or is padding. Record it again.")
        terminals = data.terminals | np.r_[~is_kept[1:], True]
        self.data = Dataset(
            observations=data.observations,
            rows=data.rows[is_kept],
            actions=data.actions[is_kept],
            rewards=data.rewards[is_kept],
            masks=data.masks[is_kept],
            terminals=terminals[is_kept],
        )
        self.file_rows = self.file_rows[is_kept]
        self._scale = None


def spread_sample(values: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of the values. They are drawn with a fixed seed, so a file always gets the same result."""
    if len(values) <= count:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=count)]
