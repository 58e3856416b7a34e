"""Datasets made with OGBench's oracles, kept apart from the official files and labelled inside."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from envs.data.formats.flat import LABEL
from envs.host.errors import UserError
from envs.host.files import atomic_write, sole_writer
from envs.host.machine import usable_cores
from envs.host.npz import write_array
from envs.host.progress import Progress, say
from envs.host.workers import Worker, first_to_answer
from envs.simulators.oracles import Episode, has_oracle, make_collector
from envs.simulators.physics import OGBENCH, installed_mujoco, physics_of
from envs.simulators.task import Task

FORMAT_VERSION = 2

EpisodeId = tuple[str, int]  # "train" or "val", and an index


def generated_path(task: Task, data_dir: Path, episodes: int, seed: int = 0, shards: int = 0) -> Path:
    """The file, or with `shards` the folder. Each physics has its own, so that none stands in for another."""
    name = f"{task.data_name}-{episodes}ep-seed{seed}{f'-{shards}shards' if shards else ''}-format{FORMAT_VERSION}"
    physics = physics_of(installed_mujoco())
    folder = data_dir / "generated" / (name if physics == OGBENCH else f"{name}-mujoco{physics}")
    return folder if shards else folder / f"{task.data_name}-v0.npz"


def generate(task: Task, data_dir: Path, episodes: int, seed: int = 0, shards: int = 0, workers: int = 0) -> Path:
    """Returns the dataset's path, making what is missing of it first."""
    if not has_oracle(task):
        raise UserError(
            f"{task.data_name} has no oracle to generate data with: only cube, scene, puzzle, "
            "pointmaze-*-navigate, robomimic-lift and Pendulum-v1 do. Use the official data, or --dataset=PATH."
        )
    if shards > episodes:
        raise UserError(f"{episodes} episodes can't fill {shards} shards. Ask for more episodes or fewer shards.")
    path = generated_path(task, data_dir, episodes, seed, shards)
    if path.exists():
        return path
    folder = path if shards else path.parent
    with sole_writer(folder):
        if not path.exists():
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
    """Works in a hidden folder, an episode a file, so that an interrupted generation continues."""
    staging = folder.with_name(f".{folder.name}.partial")
    parts = staging / "episodes"
    parts.mkdir(parents=True, exist_ok=True)
    facts = {"domain": task.data_name, "episodes": episodes, "seed": seed, "mujoco": installed_mujoco()}
    label = json.dumps({"format_version": FORMAT_VERSION} | facts)
    files: dict[Path, list[EpisodeId]] = {}
    for shard, indices in enumerate(np.array_split(np.arange(episodes), shards or 1)):
        stem = f"{task.data_name}-v0-{shard:03d}" if shards else f"{task.data_name}-v0"
        files[staging / f"{stem}.npz"] = [("train", int(index)) for index in indices]
        files[staging / f"{stem}-val.npz"] = [("val", shard)]  # OGBench's loader insists on one
    missing = {file: ids for file, ids in files.items() if not file.exists()}
    todo = {file: [id_ for id_ in ids if not _part(parts, id_).exists()] for file, ids in missing.items()}
    remaining = sum(map(len, todo.values()))
    left_to_train = sum(purpose == "train" for ids in todo.values() for purpose, _ in ids)
    pool = [Worker(make_collector, task) for _ in range(min(workers, remaining))]
    try:
        with Progress("generating", episodes, "episode", episodes - left_to_train) as progress:
            for file, ids in missing.items():
                for id_, episode in _collect(pool, seed, todo[file]):
                    with atomic_write(_part(parts, id_)) as part:
                        np.savez(part, allow_pickle=False, **episode)
                    progress.advance(id_[0] == "train")
                _join([_part(parts, id_) for id_ in ids], file, label)
    finally:
        for worker in pool:
            worker.kill()
    shutil.rmtree(parts)
    folder.mkdir(exist_ok=True)
    if any(folder.iterdir()):  # what is left of a dataset whose main file was deleted
        for file in files:
            file.replace(folder / file.name)
        shutil.rmtree(staging)
    else:
        staging.replace(folder)


def _part(parts: Path, id_: EpisodeId) -> Path:
    return parts / f"{id_[0]}-{id_[1]}.npz"


def _collect(pool: list[Worker], seed: int, ids: list[EpisodeId]) -> Iterator[tuple[EpisodeId, Episode]]:
    waiting, idle = ids[::-1], list(pool)
    busy: dict[Worker, EpisodeId] = {}
    while waiting or busy:
        while waiting and idle:
            worker = idle.pop()
            busy[worker] = waiting.pop()
            worker.send("collect", seed, *busy[worker])
        worker = first_to_answer(list(busy))
        idle.append(worker)
        yield busy.pop(worker), worker.receive()


def _join(parts: list[Path], path: Path, label: str) -> None:
    def column(name: str) -> Iterator[np.ndarray]:
        for part in parts:
            with np.load(part) as episode:
                yield episode[name]

    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        rows = sum(map(len, column("terminals")))
        with np.load(parts[0]) as first:
            for name, array in first.items():
                write_array(archive, name, (rows, *array.shape[1:]), array.dtype, column(name))
        text = np.array(label)
        write_array(archive, LABEL, (), text.dtype, [text])
    for part in parts:
        part.unlink()
