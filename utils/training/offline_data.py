"""The offline half of the replay buffer: one file, or shards that take turns on the device."""

import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from envs.data.data_source import checksum
from envs.data.dataset_file import describe_reading, open_files
from envs.data.datasets import Dataset
from envs.host.background import StopRequest, in_background
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from utils.compute.jax_setup import free_device_memory
from utils.compute.replay_buffer import ReplayBuffer, move_to_device


class OfflineData:
    """Building it reads headers only. At most two shards are ever in memory: the one in use, and the next."""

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
        self._files, self._env = open_files(paths, env, proportion, task), env
        self._sparse, self._horizon = sparse, horizon
        self.spaces = self._files[0].spaces
        self.interval = interval if len(paths) > 1 else 0  # steps on each shard
        for file in self._files:
            if (free := free_device_memory()) is not None:
                file.require_room(free, "the GPU", copies=2 if self.interval else 1)
        # Every shard is padded to the longest, so that none compiles anew.
        rows, transitions = zip(*(file.capacity for file in self._files), strict=True)
        self._capacity = (max(rows), max(transitions)) if self.interval else None
        self._loads: dict[int, Future[ReplayBuffer]] = {}
        self.seconds_waited = 0.0

    def describe(self) -> dict[str, Any]:
        first = self._files[0]
        return {
            "path": str(first.path if len(self._files) == 1 else first.path.parent),
            "checksum": checksum([file.path for file in self._files]),
            "shards": len(self._files),
            "generated": next((file.generated for file in self._files if file.generated), None),
            "rewards": first.reward_source,
            "observation_dim": self.spaces.observation_dim,
            "action_low": self.spaces.action_low,
            "action_high": self.spaces.action_high,
            "observation_keys": first.keys or (self._env.observation_keys if self._env else ()),
            "env_kwargs": self._env.task.setup.env_kwargs if self._env else "",
        }

    def open(self, statistics: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Loads the first file. Returns its counts and, if asked, its observations' statistics."""
        data = self._read(0)
        facts = data.summary(), data.statistics() if statistics else {}
        self._loads[0] = Future()
        self._loads[0].set_result(move_to_device(data, self._capacity, consume=True))
        return facts

    def _read(self, index: int) -> Dataset:
        return self._files[index].load_for_training(self._sparse, self._horizon)

    def understanding(self) -> list[str]:
        """After `open`: how the first file was read, and any warnings."""
        return [describe_reading(self._files[0].reading), *self._files[0].warnings]

    def shard_at(self, step: int) -> int:
        return (step - 1) // self.interval % len(self._files) if self.interval else 0

    def store_at(self, step: int, stop: StopRequest) -> ReplayBuffer:
        """The data for that step's updates. It also starts on the shard that comes next."""
        index, started = self.shard_at(step), time.perf_counter()
        following = self.shard_at(step + self.interval)
        self._loads = {shard: load for shard, load in self._loads.items() if shard in (index, following)}
        store = stop.wait(self._load(index))
        self._load(following)
        self.seconds_waited += time.perf_counter() - started
        return store

    def _load(self, index: int) -> Future[ReplayBuffer]:
        if index not in self._loads:
            self._loads[index] = in_background(lambda: move_to_device(self._read(index), self._capacity, consume=True))
        return self._loads[index]
