"""From a dataset file, in any of the formats of docs/formats.md, to the arrays that training keeps, checked."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from envs.data.action_scale import OVERSHOOT, check_scale, spaces_of  # noqa: F401 (OVERSHOOT was released here)
from envs.data.datasets import ACTION_LIMIT, Dataset
from envs.data.episode_ends import FLAGS, EpisodeEnds, read_ends
from envs.data.formats.raw_dataset import RawDataset
from envs.data.formats.recognise import open_raw_dataset
from envs.data.generate import FORMAT_VERSION
from envs.data.shapes import check_shapes, require_columns
from envs.host.errors import UserError, human_size
from envs.host.files import require_format
from envs.host.machine import usable_memory
from envs.host.npz import BLOCK_ROWS
from envs.simulators.environment import Environment, sparse_reward
from envs.simulators.spaces import Spaces
from envs.simulators.task import NO_ENVIRONMENT, Task


def no_success_warning(counts: dict[str, Any], task: Task) -> str:
    if counts["successes"] or not task.domain:
        return ""
    return "Warning: the data holds no success at this task. More data, or another task, may have some."


def describe_reading(reading: dict[str, Any]) -> str:
    """From `DatasetFile.reading`."""
    facts = [reading["format"], *([f"joined from {', '.join(reading['keys'])}"] if reading["keys"] else [])]
    facts += [reading["ends"], *reading["notes"]]
    facts += [f"last rows dropped for want of a next observation: {reading['dropped']:,}"] * bool(reading["dropped"])
    facts += [f"not read: {', '.join(reading['ignored'])}"] * bool(reading["ignored"])
    return f"Read as {'; '.join(facts)}."


def _aligned_zeros(rows: int, width: int) -> np.ndarray:
    """At a multiple of 64 bytes, where JAX on a CPU takes an array without copying it."""
    spare = np.zeros(rows * width + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: rows * width].reshape(rows, width)


class DatasetFile:
    """Checks a file's shapes, which is quick at any size unless it is stored by episode. `load` then reads it.

    `task` has the conventions to read it by, if there is no environment to take them from.
    """

    def __init__(self, path: Path, env: Environment | None, proportion: float = 1.0, task: Task | None = None) -> None:
        self.path, self._env, self._proportion = path, env, proportion
        self._task = env.task if env else task or Task(NO_ENVIRONMENT)
        self._wanted_keys = (env and env.observation_keys) or self._task.setup.observation_keys
        self._has_positive_rewards = False
        self.reading: dict[str, Any] = {}  # how the file was understood; `load` completes it, and `warnings`
        self.warnings: list[str] = []
        with self._open() as table:
            self._names, self.generated, self.keys = set(table.columns), table.generated, table.keys
            self._labels_from_task = "rewards" not in self._names
            states = env.state_widths if env and env.task.domain else {}
            if self.generated:
                require_format(self.generated.get("format_version"), FORMAT_VERSION, path)
            if self._task.setup.observation_keys and not (table.keys or env and env.observation_keys):
                self._refuse("its observation is one array, with no keys to choose from. Drop --observation_keys.")
            require_columns(table, states)
            self._states = states if self._labels_from_task or not self._names & {"masks", "timeouts"} else {}
            if not self._states.keys() <= self._names:
                self._states = {}
            check_shapes(table, env, self._states)
            self.rows = table.columns["observations"].shape[0]
            self._widths = table.columns["observations"].width, table.columns["actions"].width
            self.spaces = env.spaces if env else self._own_spaces(table)

    def _open(self) -> Any:
        return open_raw_dataset(self.path, self._wanted_keys, self._task.setup.filter_key)

    def _refuse(self, problem: str) -> NoReturn:
        raise UserError(f"{self.path}: {problem}")

    def _own_spaces(self, table: RawDataset) -> Spaces:
        if bounds := self._task.setup.action_bounds:
            return Spaces.within(bounds, *self._widths)
        self.require_room(usable_memory(), "this job's memory")  # before all its actions are read
        spaces, note = spaces_of(table)
        self.warnings += filter(None, [note])
        return spaces

    @property
    def capacity(self) -> tuple[int, int]:
        """The most observations and transitions that `load` can give."""
        transitions = int(self.rows * self._proportion)
        return min(2 * transitions, 2 * self.rows if "next_observations" in self._names else self.rows) + 1, transitions

    @property
    def bytes_needed(self) -> int:
        return int(self._proportion * self.rows * (4 * (sum(self._widths) + 3) + 1))

    def require_room(self, available: int, where: str, copies: int = 2) -> None:
        if copies * self.bytes_needed > available:
            self._refuse(
                f"its {self.rows:,} rows take {human_size(self.bytes_needed)}, and up to {copies} times that while "
                f"loading, but {where} has {human_size(available)} free. Use a part (--dataset_proportion), split it "
                "into a folder of shards, or ask for more memory."
            )

    def load(self, sparse: bool = False) -> Dataset:
        self.require_room(usable_memory(), "this job's memory")
        with self._open() as table:
            data = self._read_transitions(table)
        self._has_positive_rewards = bool(data.rewards.max() > 0)
        if self._has_positive_rewards and self._task.domain:
            self._warn(
                f"the file has rewards above 0, but online {self._task.domain} gives 0 or less. Shift the file's."
            )
        data.rewards = self._task.setup.training_reward(sparse_reward(data.rewards) if sparse else data.rewards)
        return data

    def load_for_training(self, sparse: bool, horizon: int) -> Dataset:
        """Also refuses, or warns of, data that these settings would misuse."""
        data = self.load(sparse)
        if sparse and self._has_positive_rewards:
            self._refuse(
                "it has rewards above 0, which --sparse would turn into -1, so that success is punished. "
                "Pass --sparse=false. For rewards of 0 and 1, --reward_shift=-1 gives -1 and 0."
            )
        lengths = data.episode_lengths
        if lengths.max() < horizon:
            self._refuse(
                f"its longest episode has {lengths.max()} transitions, fewer than a chunk of {horizon}. "
                "Check `terminals` and `next_observations`, or lower --horizon_length."
            )
        short = lengths < horizon
        if short.mean() > 0.01 and not self._task.is_robomimic:  # whose recipe makes each step of success an episode
            self._warn(
                f"{short.sum():,} of the {len(lengths):,} episodes are shorter than a chunk of {horizon}, so their "
                f"{lengths[short].sum():,} transitions and rewards are never learnt from. Lower --horizon_length."
            )
        return data

    def _warn(self, words: str) -> None:
        self.warnings = list(dict.fromkeys([*self.warnings, f"Warning: {words}"]))

    def _read_transitions(self, table: RawDataset) -> Dataset:
        ends = self._read_ends(table)
        # Without next observations, an episode's last row is only a next observation, unless it needs none itself.
        has_next = "next_observations" in self._names
        is_transition = np.ones(self.rows, bool) if has_next else ~ends.last | ends.absorbing
        rows = np.flatnonzero(is_transition).astype(np.int32)
        self._note_dropped(table, is_transition)
        rows = rows[: int(len(rows) * self._proportion)]
        if len(rows) == 0:
            self._refuse(
                "no transitions. Check `terminals` (true only at an episode's last row) and --dataset_proportion."
            )
        is_transition = is_transition[: rows[-1] + 1]
        terminals = ends.last[rows]
        terminals[:-1] |= np.diff(rows) > 1
        terminals[-1] = True

        rewards, masks = self._read_labels(table, is_transition, ends.absorbing)
        actions = self._read_actions(table, is_transition)
        if has_next:
            flagged = terminals.sum()
            observations, rows = self._read_pairs(table, terminals)
            if jumps := terminals.sum() - flagged:
                self.reading["ends"] += f"; {jumps:,} episodes end where the next observation isn't the next row's"
        else:
            count = len(is_transition) + 1
            observations = _aligned_zeros(count, self.spaces.observation_dim)
            self._read(table, "observations", np.ones(min(count, self.rows), bool), observations)
        if self._task.is_robomimic:  # as in QC's recipe
            terminals |= masks == 0
        return Dataset(observations, rows, actions, rewards, masks, terminals)

    def _read_ends(self, table: RawDataset) -> EpisodeEnds:
        setup, limit = self._task.setup, self._env.time_limit if self._env else None
        names = FLAGS[:2] if self._states and self._names & set(FLAGS[:2]) else FLAGS
        flags = {name: self._read_flags(table, name) for name in names if name in self._names}
        ends = read_ends(flags, table, setup.terminals, limit)
        if "masks" in self._names:
            ends = self._by_masks(table, ends)
        elif self._states:
            ends = ends._replace(reading="returns end where the task is solved", doubt="")
        self.reading = {"format": table.format, "keys": list(table.keys), "ends": ends.reading}
        self.reading |= {"notes": table.notes, "ignored": table.ignored}
        if ends.doubt:
            self._warn(f"{ends.reading}. {ends.doubt}")
        return ends

    def _by_masks(self, table: RawDataset, ends: EpisodeEnds) -> EpisodeEnds:
        """With no next observations, a last row is a step if its mask ends the return. Or it is OGBench's padding."""
        ended, doubt = self._read_scalars(table, "masks") == 0, ""
        steps = ends.last & ended & ~ends.absorbing & ~np.roll(ended & ~ends.last, 1)
        if "next_observations" in self._names or self._states or not steps.any():
            steps[:] = False
        elif not self._read_scalars(table, "rewards")[steps].any():
            steps[:], doubt = False, "Last rows of mask 0 are taken for padding. To keep them: --terminals=true_end."
        return EpisodeEnds(ends.last, ends.absorbing & ended | steps, "returns end where `masks` is 0", doubt)

    def _note_dropped(self, table: RawDataset, kept: np.ndarray) -> None:
        self.reading["dropped"] = dropped = int((~kept).sum())
        if dropped and not self._labels_from_task and not self._states:
            sizes = np.abs(np.nan_to_num(self._read_scalars(table, "rewards")))
            if (share := sizes[~kept].sum() / max(sizes.sum(), 1e-30)) > max(0.25, 2 * dropped / self.rows):
                self._warn(
                    f"{share:.0%} of the reward is on episodes' last rows, which are dropped as they have no next "
                    "observation. Add `next_observations`, or mark true ends (--terminals)."
                )

    def _read_scalars(self, table: RawDataset, name: str) -> np.ndarray:
        """Unchecked, as a row that is dropped may hold anything."""
        return table.columns[name].whole()[:, 0].astype(np.float32)

    def _read(self, table: RawDataset, name: str, wanted: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The wanted rows of a column, as float32."""
        if out is None:
            out = np.empty((int(wanted.sum()), table.columns[name].width), np.float32)
        filled = 0
        for index, block in enumerate(table.columns[name].blocks(len(wanted))):
            start = index * BLOCK_ROWS
            chosen = np.flatnonzero(wanted[start : start + len(block)])
            part = out[filled : filled + len(chosen)]
            with np.errstate(over="ignore"):
                part[:] = block if len(chosen) == len(block) else block[chosen]
            self._require_finite(name, part, start + chosen)
            filled += len(chosen)
        return out

    def _require_finite(self, name: str, block: np.ndarray, row_numbers: np.ndarray) -> None:
        if not np.isfinite(block).all():
            row = row_numbers[np.flatnonzero(~np.isfinite(block).all(axis=1))[0]]
            self._refuse(f"`{name}` has NaN or infinity in row {row}. Mend or drop that episode.")

    def _read_flags(self, table: RawDataset, name: str) -> np.ndarray:
        values = self._read(table, name, np.ones(self.rows, bool))[:, 0]
        if ((values != 0) & (values != 1)).any():
            self._refuse(
                f"`{name}` has values other than 0 and 1. Make it true at an episode's end and false elsewhere."
            )
        return values == 1

    def _read_actions(self, table: RawDataset, wanted: np.ndarray) -> np.ndarray:
        actions = self._read(table, "actions", wanted)
        if warning := check_scale(actions.min(axis=0), actions.max(axis=0), self.spaces):
            self._warn(warning)
        actions -= self.spaces.action_centre
        actions /= np.maximum(self.spaces.action_radius, 1e-12)
        return np.clip(actions, -ACTION_LIMIT, ACTION_LIMIT, out=actions)

    def _read_labels(
        self, table: RawDataset, wanted: np.ndarray, absorbing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The file's own rewards and masks where it has them, else the task's."""
        rewards, masks = np.empty(len(wanted), np.float32), np.ones(len(wanted), np.float32)
        if self._env and self._states:
            streams = [table.columns[name].blocks(len(wanted)) for name in self._states]
            for index, blocks in enumerate(zip(*streams, strict=True)):
                states = dict(zip(self._states, blocks, strict=True))
                span = np.arange(len(blocks[0])) + index * BLOCK_ROWS
                self._require_finite("qpos", states["qpos"], span)
                rewards[span], masks[span] = self._env.label(states)
        masks[absorbing[: len(wanted)]] = 0
        rewards = rewards[wanted] if self._labels_from_task else self._read(table, "rewards", wanted)[:, 0]
        masks = self._read(table, "masks", wanted)[:, 0] if "masks" in self._names else masks[wanted]
        if masks.min() < 0 or masks.max() > 1:
            self._refuse("`masks` has values outside 0 to 1. Make it 0 where the return ends and 1 elsewhere.")
        return rewards, masks

    def _read_pairs(self, table: RawDataset, terminals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stores observations and next observations once. Where a row doesn't continue the last, an episode ends."""
        count = len(terminals)
        # Room for the most that can be needed. The pages that stay unused are never given to the process.
        stored = _aligned_zeros(2 * count, self.spaces.observation_dim)
        observations = self._read(table, "observations", np.ones(count, bool), stored[:count])
        last_observations = []
        for index, block in enumerate(table.columns["next_observations"].blocks(count)):
            span = np.arange(len(block)) + index * BLOCK_ROWS
            self._require_finite("next_observations", block, span)
            terminals[span] |= ~np.isclose(block, observations[np.minimum(span + 1, count - 1)], atol=1e-6).all(axis=1)
            last_observations.append(block[terminals[span]].astype(np.float32))
        rows = np.arange(count, dtype=np.int32) + np.cumsum(terminals, dtype=np.int32) - terminals
        for start in reversed(range(0, count, BLOCK_ROWS)):  # from the end, so that no row lands on one yet to move
            stored[rows[start : start + BLOCK_ROWS]] = observations[start : start + BLOCK_ROWS].copy()
        stored[rows[terminals] + 1] = np.concatenate(last_observations)
        return stored[: int(rows[-1]) + 2], rows

    @property
    def reward_source(self) -> str:
        return "task" if self._labels_from_task else "file"


def open_files(paths: list[Path], env: Environment | None, proportion: float, task: Task | None) -> list[DatasetFile]:
    """A file, or shards. All take the first one's scale for their actions."""
    first, task = DatasetFile(paths[0], env, proportion, task), task or Task(NO_ENVIRONMENT)
    task = replace(task, setup=replace(task.setup, action_bounds=first.spaces.bounds))
    files = [first, *(DatasetFile(path, env, proportion, task) for path in paths[1:])]
    for file in files:
        if (file.spaces, file.keys) != (first.spaces, first.keys):
            raise UserError(f"{file.path} has other widths or keys than {paths[0].name}. Keep one dataset in a folder.")
    return files
