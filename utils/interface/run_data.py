"""Reads batches from a run's offline data."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from agents.parts.types import Array, Batch, Shapes
from envs.data.data_source import DataSource, checksum
from envs.data.dataset_file import DatasetFile
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.robot import releasing_robot
from envs.simulators.task import parse_task
from utils.compute.replay_buffer import draw_starts, empty_buffer, move_to_device, read_windows
from utils.settings.resolve import LARGEST_SIZE
from utils.settings.task_setup import stored_task

_read_windows = jax.jit(read_windows, static_argnums=(3, 4))


class RunData:
    """Holds the dataset that a run trained on. If the dataset has several shards, this holds only the first."""

    def __init__(self, record: dict[str, Any], path: Path | None) -> None:
        config, task = record["config"], stored_task(record)
        env = Environment(task) if task.has_simulator else None
        with releasing_robot(env):
            file = DatasetFile(_files(record, path)[0], env, config["dataset_proportion"], task)
            data = file.load(config["sparse"])
        self._spaces, self._discount = file.spaces, config["agent"]["discount"]
        sizes = file.spaces.observation_dim, file.spaces.action_dim, config["horizon_length"]
        self._shapes = Shapes(*sizes, chunked=config["agent"].get("action_chunking", True))
        self._bounds = np.r_[0, np.cumsum(data.episode_lengths)]  # Episode i runs from entry i up to entry i + 1.
        self._buffers = move_to_device(data, consume=True), empty_buffer(self._shapes)

    def __len__(self) -> int:
        """Return the number of transitions."""
        return int(self._bounds[-1])

    @property
    def episodes(self) -> int:
        return len(self._bounds) - 1

    def episode(self, index: int) -> Batch:
        """Return a batch of every window of steps that lies wholly inside the episode, in order."""
        if not -self.episodes <= index < self.episodes:
            raise UserError(f"The data has no episode {index}. Choose from 0 to {self.episodes - 1}.")
        first, end = self._bounds[:-1][index], self._bounds[1:][index]
        if end - first < self._shapes.horizon:
            raise UserError(f"Episode {index} is shorter than a window of {self._shapes.horizon}. Choose another.")
        return self._windows(np.arange(first, end - self._shapes.horizon + 1))

    def sample(self, size: int, seed: int | None = None) -> Batch:
        """Return a batch of windows, drawn as in training. If no seed is given, each call draws different ones."""
        if not 1 <= size <= LARGEST_SIZE:
            raise UserError(f"A batch can't have {size:,} windows. Give a size from 1 to {LARGEST_SIZE:,}.")
        key = jax.random.PRNGKey(np.random.default_rng().integers(2**31) if seed is None else seed)
        return self._windows(draw_starts(*self._buffers, key, size, self._shapes.horizon, None))

    def _windows(self, starts: Array | np.ndarray) -> Batch:
        batch = _read_windows(*self._buffers, starts, self._shapes.horizon, self._discount)
        return batch._replace(actions=self._spaces.to_units(self._shapes.own_part(batch.actions)))


def _files(record: dict[str, Any], path: Path | None) -> list[Path]:
    """Return the dataset's files, after checking that they hold the data that the run trained on."""
    path = path or Path(record["data"]["path"])
    if not path.exists():
        raise UserError(f"That run's data is not at {path}. Say where it is: qam.load(folder, dataset=PATH).")
    files = DataSource(parse_task(record["config"]["env"]), str(path.absolute()), path.parent).files(rerun="")
    if checksum(files) != record["data"]["checksum"]:
        raise UserError(f"{path} is not the data that the run trained on. Give that: qam.load(folder, dataset=PATH).")
    return files
