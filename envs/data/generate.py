"""Generates datasets with scripted oracles. They are kept apart from the official files, and labelled inside."""

import itertools
import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from envs.data.formats.flat import LABEL
from envs.host.errors import UserError
from envs.host.files import atomic_write, guard_folder, release_folder, sole_writer
from envs.host.machine import usable_cores
from envs.host.npz import write_array
from envs.host.progress import Progress, say
from envs.host.workers import Worker, first_to_answer
from envs.simulators.oracles import Episode, has_oracle, make_collector
from envs.simulators.physics import OGBENCH, installed_mujoco, physics_of
from envs.simulators.task import Task

FORMAT_VERSION = 2
MOST_EPISODES = 1_000_000  # A list of all the episodes is made at the start, so their number needs a limit.

EpisodeId = tuple[str, int]  # The purpose of an episode ("train" or "val") and its index.


def generated_path(task: Task, data_dir: Path, episodes: int, seed: int = 0, shards: int = 0) -> Path:
    """Return the path of a generated dataset: a file, or a folder if it has `shards`.

    Versions of MuJoCo with different physics get different paths, so that one's data is never used for another.
    """
    name = f"{task.data_name}-{episodes}ep-seed{seed}"
    if shards:
        name += f"-{shards}shards"
    name += f"-format{FORMAT_VERSION}"
    physics = physics_of(installed_mujoco())
    if physics != OGBENCH:
        name += f"-mujoco{physics}"
    folder = data_dir / "generated" / name
    return folder if shards else folder / f"{task.data_name}-v0.npz"


def generate(task: Task, data_dir: Path, episodes: int, seed: int = 0, shards: int = 0, workers: int = 0) -> Path:
    """Generate whatever is missing of a dataset, and return its path. `workers=0` uses every available core."""
    if not has_oracle(task):
        raise UserError(
            f"{task.data_name} has no oracle to generate data with: only cube, scene, puzzle, "
            "pointmaze-*-navigate, robomimic-lift and the two Pendulums do. Use the official data, or --dataset=PATH."
        )
    if episodes > MOST_EPISODES:
        raise UserError(f"{episodes:,} episodes are too many to generate. Ask for at most {MOST_EPISODES:,}.")
    if shards > episodes:
        raise UserError(f"{episodes} episodes can't fill {shards} shards. Ask for more episodes or fewer shards.")
    path = generated_path(task, data_dir, episodes, seed, shards)
    if path.exists():
        return path
    folder = path if shards else path.parent
    with sole_writer(folder):
        if not path.exists():  # Another process may have generated it while this one waited for the lock.
            say(
                f"Generating {episodes:,} episodes of {task.data_name} with a scripted oracle, into {folder}",
                to_stderr=True,
            )
            stem = folder.name.rpartition("-format")[0]
            for other in sorted(folder.parent.glob(f"{stem}-format*")):
                if other != folder:
                    say(f"{other} is not reused, as its physics or recipe may differ.", to_stderr=True)
            _generate_folder(task, folder, episodes, seed, shards, workers or usable_cores())
    return path


def _generate_folder(task: Task, folder: Path, episodes: int, seed: int, shards: int, workers: int) -> None:
    """Generate the dataset in a hidden staging folder, and move it to `folder` when it is whole.

    Each episode is first saved to a file of its own, so that an interrupted generation can continue.
    """
    staging = folder.with_name(f".{folder.name}.partial")
    episode_dir = staging / "episodes"
    episode_dir.mkdir(parents=True, exist_ok=True)
    facts = {"domain": task.data_name, "episodes": episodes, "seed": seed, "mujoco": installed_mujoco()}
    label = json.dumps({"format_version": FORMAT_VERSION} | facts)
    files = _plan_files(task, staging, episodes, shards)

    uncollected: dict[Path, list[EpisodeId]] = {}  # The episodes that each unfinished file still needs.
    for file, ids in files.items():
        if not file.exists():
            uncollected[file] = [id_ for id_ in ids if not _episode_path(episode_dir, id_).exists()]
    remaining = list(itertools.chain.from_iterable(uncollected.values()))

    pool = [Worker(make_collector, task) for _ in range(min(workers, len(remaining)))]
    guard_folder(staging, episode_dir.exists)
    try:
        with Progress("generating", episodes, "episode", episodes - _count_training(remaining)) as progress:
            for file, ids in uncollected.items():
                for id_, episode in _collect(pool, seed, ids):
                    with atomic_write(_episode_path(episode_dir, id_)) as episode_file:
                        np.savez(episode_file, allow_pickle=False, **episode)
                    progress.advance(_count_training([id_]))
                _join_episodes([_episode_path(episode_dir, id_) for id_ in files[file]], file, label)
    finally:
        release_folder(staging)
        for worker in pool:
            worker.kill()
    shutil.rmtree(episode_dir)
    folder.mkdir(exist_ok=True)
    if any(folder.iterdir()):  # The folder holds the remains of a dataset whose main file was deleted.
        for file in files:
            file.replace(folder / file.name)
        shutil.rmtree(staging)
    else:
        staging.replace(folder)


def _plan_files(task: Task, staging: Path, episodes: int, shards: int) -> dict[Path, list[EpisodeId]]:
    """Return each file of the dataset with the episodes that belong in it."""
    files: dict[Path, list[EpisodeId]] = {}
    for shard, indices in enumerate(np.array_split(np.arange(episodes), shards or 1)):
        stem = f"{task.data_name}-v0-{shard:03d}" if shards else f"{task.data_name}-v0"
        files[staging / f"{stem}.npz"] = [("train", int(index)) for index in indices]
        files[staging / f"{stem}-val.npz"] = [("val", shard)]  # OGBench's loader insists on a validation file.
    return files


def _count_training(ids: list[EpisodeId]) -> int:
    """Return how many of these episodes are for training. The progress bar leaves out the validation episodes."""
    return sum(purpose == "train" for purpose, _ in ids)


def _episode_path(episode_dir: Path, id_: EpisodeId) -> Path:
    purpose, index = id_
    return episode_dir / f"{purpose}-{index}.npz"


def _collect(pool: list[Worker], seed: int, ids: list[EpisodeId]) -> Iterator[tuple[EpisodeId, Episode]]:
    """Share the episodes out among the workers, and yield each one as soon as it is finished."""
    waiting = list(reversed(ids))  # `pop` takes from the end, so the episodes start in their given order.
    idle = list(pool)
    busy: dict[Worker, EpisodeId] = {}
    while waiting or busy:
        while waiting and idle:
            worker = idle.pop()
            busy[worker] = waiting.pop()
            worker.send("collect", seed, *busy[worker])
        worker = first_to_answer(list(busy))
        idle.append(worker)
        yield busy.pop(worker), worker.receive()


def _join_episodes(episode_paths: list[Path], path: Path, label: str) -> None:
    """Write the episodes end to end into one labelled .npz file at `path`, and delete their own files."""

    def column(name: str) -> Iterator[np.ndarray]:
        for episode_path in episode_paths:
            with np.load(episode_path) as episode:
                yield episode[name]

    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        rows = sum(map(len, column("terminals")))
        with np.load(episode_paths[0]) as first:
            for name, array in first.items():
                write_array(archive, name, (rows, *array.shape[1:]), array.dtype, column(name))
        text = np.array(label)
        write_array(archive, LABEL, (), text.dtype, [text])
    for episode_path in episode_paths:
        episode_path.unlink()
