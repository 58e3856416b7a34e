"""Turns the columns of a `RawDataset` into a `Dataset` of transitions, and refuses values that are unusable."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from envs.data.datasets import Dataset
from envs.data.episode_ends import FLAGS, EpisodeEnds, read_ends
from envs.data.formats.raw_dataset import RawDataset, UnreadableFile
from envs.data.loaded_episodes import LoadedEpisodes
from envs.host.npz import BLOCK_ROWS, block_rows
from envs.simulators.cameras import states_in
from envs.simulators.environment import Environment
from envs.simulators.spaces import Spaces
from envs.simulators.task import Task


@dataclass(kw_only=True)
class TransitionReader:
    """A reader of the transitions in one open file, whose shapes `DatasetFile` has already checked.

    It works through a column one block of rows at a time, so that no large array is in memory twice.
    """

    raw: RawDataset
    column_names: set[str]  # The columns that the file had when its shapes were checked.
    row_count: int  # The number of rows that the file had when its shapes were checked.
    proportion: float  # The share of the transitions to keep, counted from the start of the file.
    task: Task
    env: Environment | None
    spaces: Spaces
    state_widths: dict[str, int]  # The columns from which an OGBench task computes rewards and masks. Often empty.
    reading: dict[str, Any] = field(default_factory=dict)  # How the file was understood. `read` fills it in.

    @property
    def _has_next_observations(self) -> bool:
        return "next_observations" in self.column_names

    def read(self) -> LoadedEpisodes:
        """Return the transitions, ready for the checks. Raise `UnreadableFile` if a value is unusable."""
        ends = self._read_ends()
        if self._has_next_observations:
            is_transition = np.ones(self.row_count, bool)
        else:
            # An episode's last row only serves as the next observation of the row before it. The exception is a row
            # where the return ends: its mask is 0, so it needs no next observation of its own.
            is_transition = ~ends.last | ends.absorbing
        rows = np.flatnonzero(is_transition).astype(np.int32)
        self.reading["dropped"] = self.row_count - len(rows)
        dropped_rows = np.flatnonzero(~is_transition)
        rows = rows[: int(len(rows) * self.proportion)]
        if len(rows) == 0:
            raise UnreadableFile(
                "no transitions. Check `terminals` (true only at an episode's last row) and --dataset_proportion."
            )
        is_transition = is_transition[: rows[-1] + 1]
        terminals = ends.last[rows]
        terminals[:-1] |= np.diff(rows) > 1  # The transition before a dropped row is the last of its episode.
        terminals[-1] = True

        rewards, masks = self._read_rewards_and_masks(is_transition, ends.absorbing)
        actions = self._read_column("actions", is_transition)
        if self._has_next_observations:
            flagged_ends = terminals.sum()
            observations, observation_rows = self._merge_next_observations(terminals)
            if jumps := terminals.sum() - flagged_ends:
                self.reading["ends"] += f"; {jumps:,} episodes end where the next observation isn't the next row's"
        else:
            # The extra row is the next observation of the last transition. It stays zero if the file ends before it.
            count = len(is_transition) + 1
            observations = _aligned_zeros(count, self.spaces)
            self._read_column("observations", np.ones(min(count, self.row_count), bool), observations)
            observation_rows = rows
        if self.task.is_robomimic:  # QC's recipe ends an episode at every step of success.
            terminals |= masks == 0
        return LoadedEpisodes(
            data=Dataset(observations, observation_rows, actions, rewards, masks, terminals),
            file_rows=rows,
            dropped_rows=dropped_rows,
            raw=self.raw,
            ends=ends,
            task=self.task,
            env=self.env,
            spaces=self.spaces,
            is_labelled_by_task=bool(self.state_widths),
        )

    def _read_ends(self) -> EpisodeEnds:
        """Return where episodes and returns end, and start `reading` with how that was decided."""
        flag_names: tuple[str, ...] = FLAGS
        if self.state_widths and self.column_names & {"terminals", "timeouts"}:
            flag_names = ("terminals", "timeouts")  # The task decides where returns end, so `dones` adds nothing.
        flags = {name: self._read_flags(name) for name in flag_names if name in self.column_names}
        time_limit = self.env.time_limit if self.env else None
        ends = read_ends(flags, self.raw, self.task.setup.terminals, time_limit)
        if "masks" in self.column_names:
            ends = self._end_returns_by_masks(ends)
        elif self.state_widths:
            ends = ends._replace(reading="returns end where the task is solved", doubt="")
        self.reading = {
            "format": self.raw.format,
            "keys": list(self.raw.keys),
            "ends": ends.reading,
            "notes": self.raw.notes,
            "ignored": self.raw.ignored,
        }
        return ends

    def _end_returns_by_masks(self, ends: EpisodeEnds) -> EpisodeEnds:
        """Return `ends` corrected by the file's own `masks`, which say where returns end.

        In a file with no next observations, an episode's last row with mask 0 is either a real final step, which is
        kept, or padding as in OGBench's files, which is dropped. It counts as padding if the step before it had mask 0
        too, or if no such row has a reward.
        """
        has_zero_mask = self._read_unchecked("masks") == 0
        follows_zero_mask = np.roll(has_zero_mask & ~ends.last, 1)
        is_final_step = ends.last & has_zero_mask & ~ends.absorbing & ~follows_zero_mask
        doubt = ""
        if self._has_next_observations or self.state_widths or not is_final_step.any():
            is_final_step[:] = False
        elif not self._read_unchecked("rewards")[is_final_step].any():
            is_final_step[:] = False
            doubt = "Last rows of mask 0 are taken for padding and dropped. To keep them, pass --terminals=true_end."
        absorbing = (ends.absorbing & has_zero_mask) | is_final_step
        return EpisodeEnds(ends.last, absorbing, "returns end where `masks` is 0", doubt)

    def _read_unchecked(self, name: str) -> np.ndarray:
        """Return a column of one number per row. NaN is allowed, because a row that is dropped may hold anything."""
        return self.raw.columns[name].whole()[:, 0].astype(np.float32)

    def _read_column(self, name: str, wanted: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the rows of a column where `wanted` is true. They are written into `out`, or else are float32."""
        column = self.raw.columns[name]
        if out is None:
            out = np.empty((int(wanted.sum()), column.width), np.float32)
        filled, size = 0, block_rows(column.width, out.dtype)
        for index, block in enumerate(column.blocks(len(wanted), size)):
            start = index * size
            chosen = np.flatnonzero(wanted[start : start + len(block)])
            destination = out[filled : filled + len(chosen)]
            with np.errstate(over="ignore"):  # A value too large for float32 becomes infinity, which is refused below.
                destination[:] = block if len(chosen) == len(block) else block[chosen]
            _require_finite(name, destination, start + chosen)
            filled += len(chosen)
        return out

    def _read_flags(self, name: str) -> np.ndarray:
        """Return a column of zeros and ones as booleans."""
        values = self._read_column(name, np.ones(self.row_count, bool))[:, 0]
        if ((values != 0) & (values != 1)).any():
            raise UnreadableFile(
                f"`{name}` has values other than 0 and 1. Make it true at an episode's end and false elsewhere."
            )
        return values == 1

    def _read_rewards_and_masks(self, wanted: np.ndarray, absorbing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the wanted rows' rewards and masks: the file's own where it has them, and otherwise the task's."""
        rewards = np.empty(len(wanted), np.float32)
        masks = np.ones(len(wanted), np.float32)
        if self.env and self.state_widths:
            block_streams = [self.raw.columns[name].blocks(len(wanted)) for name in self.state_widths]
            for index, blocks in enumerate(zip(*block_streams, strict=True)):
                states = dict(zip(self.state_widths, blocks, strict=True))
                row_numbers = np.arange(len(blocks[0])) + index * BLOCK_ROWS
                _require_finite("qpos", states["qpos"], row_numbers)
                rewards[row_numbers], masks[row_numbers] = self.env.label(states)
        masks[absorbing[: len(wanted)]] = 0

        if "rewards" in self.column_names:
            rewards = self._read_column("rewards", wanted)[:, 0]
        else:
            rewards = rewards[wanted]
        if "masks" in self.column_names:
            masks = self._read_column("masks", wanted)[:, 0]
        else:
            masks = masks[wanted]
        if masks.min() < 0 or masks.max() > 1:
            raise UnreadableFile("`masks` has values outside 0 to 1. Make it 0 where the return ends and 1 elsewhere.")
        return rewards, masks

    def _merge_next_observations(self, terminals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one array that holds each observation once, and each transition's row in that array.

        Within an episode, a next observation is the following row's observation, so only each episode's final one
        needs a row of its own. Where the two differ, an episode ends, and `terminals` is set there in place.
        """
        count = len(terminals)
        # This is room for the worst case, where every transition ends an episode. Unused pages cost no memory.
        merged = _aligned_zeros(2 * count, self.spaces)
        observations = self._read_column("observations", np.ones(count, bool), merged[:count])
        final_observations, size = [], block_rows(merged.shape[1], merged.dtype)
        for index, block in enumerate(self.raw.columns["next_observations"].blocks(count, size)):
            row_numbers = np.arange(len(block)) + index * size
            _require_finite("next_observations", block, row_numbers)
            following_rows = np.minimum(row_numbers + 1, count - 1)
            terminals[row_numbers] |= ~self._are_same(block, observations[following_rows])
            final_observations.append(block[terminals[row_numbers]].astype(merged.dtype))

        # Each observation moves down by one row for every episode that ended before it. The blocks are moved from
        # the end backwards, so that no row lands on one that has yet to move.
        rows = np.arange(count, dtype=np.int32) + np.cumsum(terminals, dtype=np.int32) - terminals
        for start in reversed(range(0, count, size)):
            merged[rows[start : start + size]] = observations[start : start + size].copy()
        merged[rows[terminals] + 1] = np.concatenate(final_observations)
        return merged[: int(rows[-1]) + 2], rows

    def _are_same(self, observations: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return whether each pair of rows is the same observation, but for the rounding of a state."""
        if not self.spaces.cameras:
            return np.isclose(observations, others, atol=1e-6).all(axis=1)
        size = self.spaces.observation_dim
        has_same_state = np.isclose(states_in(observations, size), states_in(others, size), atol=1e-6).all(axis=1)
        return has_same_state & (observations[:, 4 * size :] == others[:, 4 * size :]).all(axis=1)


def _aligned_zeros(rows: int, spaces: Spaces) -> np.ndarray:
    """Return zeros for observations, at an address that is a multiple of 64. JAX on a CPU uses those without a copy."""
    alignment_bytes, dtype = 64, np.dtype(np.uint8 if spaces.cameras else np.float32)
    size = rows * spaces.row_size * dtype.itemsize
    padded = np.zeros(size + alignment_bytes, np.uint8)
    start = -padded.ctypes.data % alignment_bytes
    return padded[start : start + size].view(dtype).reshape(rows, spaces.row_size)


def _require_finite(name: str, block: np.ndarray, row_numbers: np.ndarray) -> None:
    """Raise `UnreadableFile` if the block holds NaN or infinity. `row_numbers` are its rows' places in the file."""
    if block.dtype.kind == "f" and not np.isfinite(block).all():
        bad_rows = np.flatnonzero(~np.isfinite(block).all(axis=1))
        row = row_numbers[bad_rows[0]]
        raise UnreadableFile(f"`{name}` has NaN or infinity in row {row}. Fix or drop that episode.")
