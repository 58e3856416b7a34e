"""Measures the time and memory to load synthetic data of cube-triple's shapes, and the wait for the next shard."""

import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np
import psutil

from agents.parts.config import AgentConfig
from envs.host.background import StopRequest
from envs.host.npz import write_array
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from utils.bench.updates import ENV, SHAPES, peak_host_memory
from utils.compute.cpu_setup import configure_cpu
from utils.training.offline_data import OfflineData

EPISODE = 1001  # the observations in an episode, which is one more than its transitions
PAPER_SECONDS_A_SHARD = 6.0  # the time of 1,000 updates on the authors' GPU


def write_synthetic(path: Path, transitions: int, compressed: bool) -> None:
    """Write a random dataset in OGBench's layout. Random floats decompress no faster than real data does."""
    rng, episodes = np.random.default_rng(0), transitions // (EPISODE - 1)
    widths = {"observations": SHAPES.observation_dim, "actions": SHAPES.action_dim}
    widths |= Environment(parse_task(ENV)).state_widths

    def blocks(width: int) -> Iterator[np.ndarray]:
        return (rng.random((EPISODE, width), np.float32) for _ in range(episodes))

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED) as archive:
        for name, width in widths.items():
            write_array(archive, name, (episodes * EPISODE, width), np.dtype(np.float32), blocks(width))
        ends = np.arange(EPISODE) == EPISODE - 1
        write_array(archive, "terminals", (episodes * EPISODE,), ends.dtype, [ends] * episodes)


def write_synthetic_hdf5(path: Path, transitions: int, layout: str) -> None:
    """Write a random dataset as HDF5, in D4RL's flat layout or in Minari's, which has a group for each episode."""
    rng, steps = np.random.default_rng(0), EPISODE - 1
    shapes = {"observations": (SHAPES.observation_dim,), "actions": (SHAPES.action_dim,), "rewards": (), "timeouts": ()}
    with h5py.File(path, "w") as file:
        if layout == "D4RL":
            for name, shape in shapes.items():
                file.create_dataset(name, (transitions, *shape), np.float32)
        for first in range(0, transitions - steps + 1, steps):
            observations = rng.random((EPISODE, SHAPES.observation_dim), np.float32)
            actions = rng.random((EPISODE, SHAPES.action_dim), np.float32)
            episode: dict[str, np.ndarray] = {
                "observations": observations,
                "actions": actions[1:],
                "rewards": -actions[1:, 0],
            }
            if layout == "D4RL":
                episode["timeouts"] = np.arange(steps) == steps - 1
                for name, array in episode.items():
                    file[name][first : first + steps] = array[:steps]
            else:
                episode["terminations"] = np.zeros(steps, bool)
                file.create_group(f"episode_{first // steps}").update(episode)


def write_synthetic_images(path: Path, transitions: int) -> None:
    """Write a random, compressed dataset with the images of OGBench's visual tasks, and with rewards of its own."""
    rng, episodes = np.random.default_rng(0), max(transitions // (EPISODE - 1), 1)
    episode: dict[str, np.ndarray] = {
        "observations": rng.integers(0, 256, (EPISODE, 8, 8, 3), np.uint8).repeat(8, axis=1).repeat(8, axis=2),
        "actions": rng.random((EPISODE, SHAPES.action_dim), np.float32),
        "rewards": -rng.random(EPISODE, np.float32),
        "timeouts": np.arange(EPISODE) == EPISODE - 1,
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in episode.items():
            write_array(archive, name, (episodes * EPISODE, *array.shape[1:]), array.dtype, [array] * episodes)


def synthetic_data(paths: list[Path]) -> OfflineData:
    return OfflineData(paths, Environment(parse_task(ENV)), 1.0, False, SHAPES.horizon, interval=1)


def measure_load(path: Path, has_images: bool = False) -> dict[str, Any]:
    """Return the time to load a dataset, the memory that it keeps, and the peak memory as a multiple of that."""
    configure_cpu(AgentConfig())
    env = None if has_images else Environment(parse_task(ENV))
    jax.devices()  # Starting JAX takes memory, which is no part of loading.
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    data = OfflineData([path], env, 1.0, False, SHAPES.horizon, interval=1)
    counts, _ = data.open(statistics=False)
    seconds, peak = time.perf_counter() - started, peak_host_memory() - before
    kept = sum(array.nbytes for array in jax.tree.leaves(data.buffer_at(1, StopRequest())))
    return {
        "transitions": counts["transitions"],
        "seconds": seconds,
        "kept_gb": kept / 1e9,
        "peak_over_kept": peak / kept,
    }


def measure_shards(path: Path, turns: int) -> dict[str, Any]:
    """Return the waiting and the memory of a run that needs `turns` shards, at the pace of the authors' GPU."""
    configure_cpu(AgentConfig())
    data, stop = synthetic_data([path] * turns), StopRequest()
    memory = []
    data.open(statistics=False)
    for step in range(1, turns + 1):
        data.buffer_at(step, stop)
        time.sleep(PAPER_SECONDS_A_SHARD)
        memory.append(psutil.Process().memory_info().rss / 1e9)
    waiting = data.seconds_waited / (data.seconds_waited + turns * PAPER_SECONDS_A_SHARD)
    return {
        "shards": turns,
        "share_waiting": waiting,
        "memory_gb_second_shard": memory[1],
        "memory_gb_last": memory[-1],
    }
