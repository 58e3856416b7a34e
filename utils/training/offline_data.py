"""The offline dataset on the device: one file, or a folder of shards that are used one after another."""

import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from envs.data.dataset_file import describe_reading, open_files, warnings_of
from envs.data.datasets import Dataset
from envs.data.file_watch import FileWatch
from envs.host.background import StopRequest, in_background
from envs.host.progress import say
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from utils.compute.jax_setup import free_device_memory
from utils.compute.replay_buffer import ReplayBuffer, move_to_device


class OfflineData:
    """Loads a run's dataset when it is needed. Building this object reads only the files' headers.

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
    ) -> None:
        self._watch = FileWatch(paths)
        self._files = open_files(paths, env, proportion, task)
        self._env, self._sparse, self._horizon = env, sparse, horizon
        self.spaces = self._files[0].spaces
        # The run spends this many steps on each shard. With 0, it stays on the first.
        self.interval = interval if len(paths) > 1 else 0
        free_bytes = free_device_memory()
        if free_bytes is not None:
            for file in self._files:
                file.require_room(free_bytes, "the GPU", copies=2 if self.interval else 1)
        # Every shard is padded to the length of the longest, so that one compiled step serves them all.
        rows, transitions = zip(*(file.capacity for file in self._files), strict=True)
        self._capacity = (max(rows), max(transitions)) if self.interval else None
        self._loads: dict[int, Future[ReplayBuffer]] = {}
        self._shard_in_use = 0
        self._warned_of: set[str] = set()  # The names of the checks whose warnings the user has seen.
        self.seconds_waited = 0.0

    def describe(self) -> dict[str, Any]:
        """Return what config.json records about the data."""
        first = self._files[0]
        generated = [file.generated for file in self._files if file.generated]
        return {
            "path": str(first.path if len(self._files) == 1 else first.path.parent),
            "checksum": self._watch.checksum(),
            "shards": len(self._files),
            "generated": generated[0] if generated else None,
            "rewards": first.reward_source,
            "observation_dim": self.spaces.observation_dim,
            "action_low": self.spaces.action_low,
            "action_high": self.spaces.action_high,
            "action_limits": self.spaces.action_limits,
            "observation_keys": first.keys or (self._env.observation_keys if self._env else ()),
            "env_kwargs": self._env.task.setup.env_kwargs if self._env else "",
        }

    def open(self, statistics: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Load the first file. Return its counts and, if asked, the mean and std of its observations."""
        data = self._read(0)
        counts = data.summary()
        standardiser = data.statistics() if statistics else {}
        self._loads[0] = Future()
        self._loads[0].set_result(move_to_device(data, self._capacity, consume=True))
        return counts, standardiser

    def _read(self, index: int) -> Dataset:
        file = self._files[index]
        try:
            return file.load_for_training(self._sparse, self._horizon)
        finally:
            # If the file has changed, that is the cause of any error that reading it raised.
            self._watch.require_unchanged(file.path)

    def reading_notes(self) -> list[str]:
        """Return lines that tell the user how the first file was read, with any warnings. Call `open` first."""
        return [describe_reading(self._files[0].reading), *self._new_warnings()]

    def _new_warnings(self) -> list[str]:
        """Return the warnings about the files loaded so far. Each kind is given once, however many shards have it."""
        warnings = warnings_of(self._files)
        new = [warning for name, warning in warnings.items() if name not in self._warned_of]
        self._warned_of |= warnings.keys()
        return new

    def shard_at(self, step: int) -> int:
        """Return the index of the shard that this step trains on. After the last shard, the first is used again."""
        if not self.interval:
            return 0
        finished_intervals = (step - 1) // self.interval
        return finished_intervals % len(self._files)

    def buffer_at(self, step: int, stop: StopRequest) -> ReplayBuffer:
        """Return the data for that step's updates, and start loading the next shard in the background.

        Raise `UserError` if the step's file has changed since the run began.
        """
        started = time.perf_counter()
        current, following = self.shard_at(step), self.shard_at(step + self.interval)
        self._loads = {shard: load for shard, load in self._loads.items() if shard in (current, following)}
        buffer = stop.wait(self._load(current))
        if current != self._shard_in_use:
            self._shard_in_use = current
            for warning in self._new_warnings():
                say(warning)
        self._watch.check_now_and_then(self._files[current].path)
        self._load(following)
        self.seconds_waited += time.perf_counter() - started
        return buffer

    def _load(self, index: int) -> Future[ReplayBuffer]:
        """Return the future of a shard on the device, and start loading the shard if that has not begun."""
        if index not in self._loads:
            self._loads[index] = in_background(lambda: move_to_device(self._read(index), self._capacity, consume=True))
        return self._loads[index]
