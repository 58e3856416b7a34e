"""Reads batches from a run's offline data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.types import Array, Batch
from envs.data.data_source import checksum, joint_checksum, sources_in, split_datasets
from envs.data.mixture import joined, open_mixture
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.robot import releasing_robot
from envs.simulators.task import parse_task
from utils.compute.replay_buffer import draw_starts, empty_buffer, move_to_device, read_windows, unpacked
from utils.compute.weighted_draws import draw_weighted_starts
from utils.settings.resolve import LARGEST_SIZE
from utils.settings.task_setup import agent_shapes, stored_spaces, stored_task

_read_windows = jax.jit(read_windows, static_argnums=(3, 4, 5))


class RunData:
    """Holds the data that a run trained on. Mixed datasets follow one another, and only a first shard is held."""

    def __init__(self, record: dict[str, Any], path: Path | None) -> None:
        config, task = record["config"], stored_task(record)
        env = Environment(task) if task.has_simulator else None
        with releasing_robot(env):
            first_shards = [files[:1] for files in _files(record, path)]
            files = [file for (file,) in open_mixture(first_shards, env, config["dataset_proportion"], task)]
            parts = [file.load(config["sparse"]) for file in files]
        spaces = self._spaces = files[0].spaces
        self._discount, horizon = config["agent"]["discount"], config["horizon_length"]
        shapes = agent_shapes(config, replace(spaces, cameras=stored_spaces(record["data"]).cameras))
        self._shapes = shapes.with_chunk_length(horizon if config["agent"].get("action_chunking", True) else 1)
        ends = np.cumsum([len(part) for part in parts])
        data = joined(parts)
        self._bounds = np.r_[0, np.cumsum(data.episode_lengths)]  # Episode i runs from entry i up to entry i + 1.
        offline = move_to_device(data, consume=True)
        if weights := config.get("dataset_weights"):
            offline = offline._replace(ends=jnp.asarray(ends, jnp.int32), shares=jnp.asarray(weights) / sum(weights))
        self._buffers = offline, empty_buffer(self._shapes)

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
        if self._buffers[0].ends is None:
            return self._windows(draw_starts(*self._buffers, key, size, self._shapes.horizon, None))
        return self._windows(draw_weighted_starts(*self._buffers, None, key, size, self._shapes.horizon, None)[0])

    def _windows(self, starts: Array | np.ndarray) -> Batch:
        batch = _read_windows(*self._buffers, starts, self._shapes.horizon, self._discount, self._shapes.frame_stack)
        actions = self._spaces.to_units(batch.actions)
        return unpacked(batch, self._shapes)._replace(actions=self._shapes.own_part(actions), window_actions=actions)


def _files(record: dict[str, Any], path: Path | None) -> list[list[Path]]:
    """Return the files of each dataset, after checking that they hold the data that the run trained on."""
    where = str(path or record["data"]["path"])
    if not all(Path(dataset).expanduser().exists() for dataset in split_datasets(where)):
        raise UserError(f"That run's data is not at {where}. Say where it is: qam.load(folder, dataset=PATH).")
    datasets = [source.files(rerun="") for source in sources_in(parse_task(record["config"]["env"]), where, Path())]
    if joint_checksum([checksum(files) for files in datasets]) != record["data"]["checksum"]:
        raise UserError(f"{where} is not the data that the run trained on. Give that: qam.load(folder, dataset=PATH).")
    return datasets
