"""The offline data on the device: one dataset or a mixture. A dataset is a file, or shards that are used in turn."""

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from envs.data.action_offsets import Windows, action_statistics, sample_windows, unreachable_actions_warning
from envs.data.data_source import joint_checksum
from envs.data.dataset_file import IMAGE_COPIES_WHILE_LOADING, DatasetFile, describe_reading, warnings_of
from envs.data.datasets import Dataset
from envs.data.file_watch import FileWatch
from envs.data.formats.recognise import recorded_environment
from envs.data.mixture import joined, open_mixture, require_room_for_all
from envs.host.background import StopRequest, in_background
from envs.host.machine import usable_memory
from envs.host.progress import say
from envs.simulators.cameras import states_in
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from utils.compute.frame_fetcher import HostFrames, must_stay_on_host
from utils.compute.jax_setup import free_device_memory
from utils.compute.replay_buffer import ReplayBuffer, move_to_device


class OfflineData:
    """Loads a run's data when it is needed. Building this object reads only the files' headers.

    `paths` are the files of a dataset. `others` has the files of each dataset to mix with it, and `weights` gives all
    their shares of a batch. Shard i of a mixture joins shard i of each dataset, and a dataset with fewer starts again.
    At most two shards are ever in memory: the one in use, and the next.
    """

    def __init__(
        self,
        paths: list[Path],
        env: Environment | None,
        proportion: float,
        sparse: bool,
        horizon: int,
        interval: int,
        task: Task | None = None,
        others: Sequence[list[Path]] = (),
        weights: Sequence[float] = (),
    ) -> None:
        self._watches = [FileWatch(dataset) for dataset in (paths, *others)]
        self._datasets = open_mixture([paths, *others], env, proportion, task)
        self._files = [file for files in self._datasets for file in files]
        self._env, self._sparse, self._horizon = env, sparse, horizon
        self._is_mixed = bool(others)
        self._given_keys = task.setup.observation_keys if task else ()
        self.keeps_frames_on_host = False  # `open` decides this.
        self.spaces = self._files[0].spaces
        self._shard_count = math.lcm(*map(len, self._datasets))
        # The run spends this many steps on each shard. With 0, it stays on the first.
        self.interval = interval if self._shard_count > 1 else 0
        self._require_room()
        capacities = [np.array([file.capacity for file in files]) for files in self._datasets]
        # Every shard is padded to the length of the longest, so that one compiled step serves them all.
        rows, transitions = sum(capacity.max(axis=0) for capacity in capacities).tolist()  # type: ignore[union-attr]
        self._capacity = (rows, transitions) if self.interval else None
        if self._is_mixed and self.interval and not weights:
            # Only one shard of a dataset is in memory, but its transitions must be as likely as those of all shards.
            weights = [capacity[:, 1].sum() for capacity in capacities]
        self._shares = np.divide(weights, sum(weights)) if self._is_mixed and weights else None
        self._loads: dict[int, Future[ReplayBuffer]] = {}
        self._shard_in_use = 0
        self._mixture_lines: list[str] = []
        self._warned_of: set[str] = set()  # The names of the checks whose warnings the user has seen.
        # Under --standardize_actions, a sample of each loaded file waits here to be compared with the agent's range.
        self._unchecked_actions: dict[Path, Windows] | None = None
        self._agents_standardiser: Mapping[str, Any] = {}
        self.seconds_waited = 0.0

    def _require_room(self) -> None:
        free_bytes = None if self.spaces.cameras else free_device_memory()  # Images can stay on the host.
        copies = 2 if self.interval else 1
        if free_bytes is not None:
            for file in self._files:
                file.require_room(free_bytes, "the GPU", copies)
        elif self.interval and self.spaces.cameras and self._holds_images_in_main_memory():
            for file in self._files:  # The next shard loads while the current one is in use.
                file.require_room(usable_memory(), "this job's memory", copies=1 + IMAGE_COPIES_WHILE_LOADING)
        if self._is_mixed:
            require_room_for_all(self._datasets, usable_memory(), "this job's memory")
            if free_bytes is not None:
                require_room_for_all(self._datasets, free_bytes, "the GPU", copies)

    def _offline_bytes(self) -> int:
        """Return the size of the data that is in memory at once."""
        shard_bytes = sum(max(file.bytes_needed for file in files) for files in self._datasets)
        return (2 if self.interval else 1) * shard_bytes

    def _holds_images_in_main_memory(self) -> bool:
        return free_device_memory() is None or must_stay_on_host(self._offline_bytes(), 0)

    def describe(self) -> dict[str, Any]:
        """Return what config.json records about the data."""
        generated = [file.generated for file in self._files if file.generated]
        mixture = {"mixture": [str(_location(files)) for files in self._datasets]} if self._is_mixed else {}
        cameras = {"cameras": self.spaces.cameras} if self.spaces.cameras else {}
        ids = [recorded_environment(files[0].path).dataset_id for files in self._datasets]
        minari_id = {"dataset_id": ",".join(ids)} if all(ids) and self._shard_count == 1 else {}
        return (
            mixture
            | minari_id
            | cameras
            | {
                "path": ",".join(str(_location(files)) for files in self._datasets),
                "checksum": joint_checksum([watch.checksum() for watch in self._watches]),
                "shards": self._shard_count,
                "generated": generated[0] if generated else None,
                "rewards": ",".join(files[0].reward_source for files in self._datasets),
                "observation_dim": self.spaces.observation_dim,
                "action_low": self.spaces.action_low,
                "action_high": self.spaces.action_high,
                "action_limits": self.spaces.action_limits,
                "observation_keys": self._observation_keys(),
                "env_kwargs": self._env.task.setup.env_kwargs if self._env else "",
            }
        )

    def _observation_keys(self) -> tuple[str, ...]:
        """Return the entries of --observation_keys that choose the same parts again."""
        if self._env and self._env.key_pairs:
            return tuple(map(str, self._env.key_pairs))
        if any(":" in entry for entry in self._given_keys):
            return self._given_keys
        return next((file.keys for file in self._files if file.keys), ())

    def open(
        self, statistics: bool, online_steps: int = 0, of_actions: bool = False
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Load the first shard. Return its counts, and a standardiser.

        That has the statistics of the observations' states if `statistics` is true, and with `of_actions` the actions'.
        """
        if self.spaces.cameras:
            self.keeps_frames_on_host = must_stay_on_host(self._offline_bytes(), online_steps * self.spaces.row_size)
        self._unchecked_actions = {} if of_actions else None
        parts = self._read(0)
        standardiser = action_statistics(list(self._unchecked_actions.values())) if self._unchecked_actions else {}
        if self._is_mixed:
            self._mixture_lines = self._describe_mixture(parts)
        sizes = [len(part) for part in parts]
        data = joined(parts)
        counts = data.summary()
        if statistics and self.spaces.observation_dim:
            standardiser = self._with_only_states(data).statistics() | standardiser
        self._loads[0] = Future()
        self._loads[0].set_result(self._to_device(data, sizes))
        return counts, standardiser

    def _with_only_states(self, data: Dataset) -> Dataset:
        if not self.spaces.cameras:
            return data
        return replace(data, observations=states_in(data.observations, self.spaces.observation_dim))

    def check_actions_against(self, standardiser: Mapping[str, Any]) -> None:
        """Warn, now and when later shards load, if an agent with this standardiser can't choose the data's actions."""
        self._agents_standardiser = {name: np.array(values) for name, values in standardiser.items()}
        for warning in self._new_warnings():
            say(warning)

    def _unreachable_actions(self) -> dict[str, str]:
        """Return the warning about the first file with such actions, among those that haven't been checked yet."""
        if self._unchecked_actions and "action_radius" in self._agents_standardiser:
            for path in list(self._unchecked_actions):
                sample = self._unchecked_actions.pop(path)
                if warning := unreachable_actions_warning(sample, self._agents_standardiser, str(path)):
                    return {"unreachable actions": warning}
        return {}

    def _files_of(self, shard: int) -> list[tuple[DatasetFile, FileWatch]]:
        """Return each dataset's file for this shard, with the watch on that dataset."""
        return [(files[shard % len(files)], watch) for files, watch in zip(self._datasets, self._watches, strict=True)]

    def _read(self, shard: int) -> list[Dataset]:
        parts = []
        for file, watch in self._files_of(shard):
            try:
                parts.append(file.load_for_training(self._sparse, self._horizon))
            finally:
                # If the file has changed, that is the cause of any error that reading it raised.
                watch.require_unchanged(file.path)
            if self._unchecked_actions is not None:
                self._unchecked_actions[file.path] = sample_windows(self._with_only_states(parts[-1]), self._horizon)
        return parts

    def _to_device(self, data: Dataset, sizes: list[int]) -> ReplayBuffer:
        on_host = HostFrames(data.observations, data.rows) if self.keeps_frames_on_host else None
        buffer = move_to_device(data, self._capacity, consume=True, observations=on_host)
        if not self._is_mixed:
            return buffer
        shares = None if self._shares is None else jnp.asarray(self._shares, jnp.float32)
        return buffer._replace(ends=jnp.asarray(np.cumsum(sizes), jnp.int32), shares=shares)

    def _describe_mixture(self, parts: list[Dataset]) -> list[str]:
        """Return a line for each dataset. The ranges of the rewards let the user see if their scales differ."""
        sizes = [len(part) for part in parts]
        shares = np.divide(sizes, sum(sizes)) if self._shares is None else self._shares
        return [
            f"  {100 * share:.3g}% of a batch is from {_location(files)}: {len(part):,} transitions, rewards from "
            f"{part.rewards.min():.3g} to {part.rewards.max():.3g}. {describe_reading(files[0].reading)}"
            for files, part, share in zip(self._datasets, parts, shares, strict=True)
        ]

    def reading_notes(self) -> list[str]:
        """Return lines that tell the user how the first shard was read, with any warnings. Call `open` first."""
        return [*(self._mixture_lines or [describe_reading(self._files[0].reading)]), *self._new_warnings()]

    def _new_warnings(self) -> list[str]:
        """Return the warnings about the files loaded so far. Each kind is given once, however many files have it."""
        warnings = warnings_of(self._files, self._is_mixed) | self._unreachable_actions()
        new = [warning for name, warning in warnings.items() if name not in self._warned_of]
        self._warned_of |= warnings.keys()
        return new

    def shard_at(self, step: int) -> int:
        """Return the index of the shard that this step trains on. After the last shard, the first is used again."""
        if not self.interval:
            return 0
        finished_intervals = (step - 1) // self.interval
        return finished_intervals % self._shard_count

    def starts_shard(self, step: int) -> bool:
        """Return whether this step trains on another shard than the step before it."""
        return self.shard_at(step) != self.shard_at(step - 1)

    def buffer_at(self, step: int, stop: StopRequest) -> ReplayBuffer:
        """Return the data for that step's updates, and start loading the next shard in the background.

        Raise `UserError` if one of the step's files has changed since the run began.
        """
        started = time.perf_counter()
        current, following = self.shard_at(step), self.shard_at(step + self.interval)
        self._loads = {shard: load for shard, load in self._loads.items() if shard in (current, following)}
        buffer = stop.wait(self._load(current))
        if current != self._shard_in_use:
            self._shard_in_use = current
            for warning in self._new_warnings():
                say(warning)
        for file, watch in self._files_of(current):
            watch.check_now_and_then(file.path)
        self._load(following)
        self.seconds_waited += time.perf_counter() - started
        return buffer

    def _load(self, shard: int) -> Future[ReplayBuffer]:
        """Return the future of a shard on the device, and start loading the shard if that has not begun."""

        def load() -> ReplayBuffer:
            parts = self._read(shard)
            sizes = [len(part) for part in parts]
            return self._to_device(joined(parts), sizes)

        if shard not in self._loads:
            self._loads[shard] = in_background(load)
        return self._loads[shard]


def _location(files: list[DatasetFile]) -> Path:
    """Return a dataset's file, or the folder of its shards."""
    return files[0].path if len(files) == 1 else files[0].path.parent
