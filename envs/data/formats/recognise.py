"""Recognises the format of a dataset by its content, and opens it with the right reader."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import h5py

from envs.data.formats import d3rlpy, demonstrations, flat, lerobot, lerobot_files, minari, robomimic
from envs.data.formats.frames import pack_cameras
from envs.data.formats.hdf5 import numbered, open_hdf5
from envs.data.formats.raw_dataset import RawDataset, RecordedEnvironment, UnreadableFile
from envs.host.errors import UserError
from envs.host.npz import NpzReader
from envs.simulators.task import Task


def is_hdf5(path: Path) -> bool:
    """Return whether the file's content is HDF5, even if it is cut short. A path that can't be read gives False."""
    try:
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF" or bool(h5py.is_hdf5(path))
    except OSError:
        return False


def _is_robomimic(file: h5py.File) -> bool:
    return isinstance(file.get("data"), h5py.Group) and "observations" not in file


def is_robomimic_file(path: Path) -> bool:
    if path.is_dir() or not is_hdf5(path):
        return False
    with _adding_path_to_errors(path), open_hdf5(path) as file:
        return _is_robomimic(file)


def _is_minari(file: h5py.File) -> bool:
    return bool(numbered(file, "episode_"))


@contextlib.contextmanager
def _adding_path_to_errors(path: Path) -> Iterator[None]:
    """Turn an `UnreadableFile` into a `UserError` that starts with the file's path."""
    try:
        yield
    except UnreadableFile as error:
        raise UserError(f"{path}: {error}") from None


@contextlib.contextmanager
def open_raw_dataset(
    path: Path, keys: Sequence[str] = (), filter_key: str = "", image_size: int = 128
) -> Iterator[RawDataset]:
    """Open a dataset of any supported format, for the length of a `with` block.

    `keys` are the observation keys to join, if the observation has any. `filter_key` picks a subset of a robomimic
    file's demonstrations. An `UnreadableFile` raised inside the block becomes a `UserError` that names the path.
    """
    with _adding_path_to_errors(path), contextlib.ExitStack() as stack:
        supports_filter_key = False
        if lerobot_files.locate(path):
            raw = lerobot.read_lerobot(path, keys)
        elif path.is_dir():
            raw = minari.read_arrow(path, keys)
        elif is_hdf5(path):
            file = stack.enter_context(open_hdf5(path))
            if _is_robomimic(file):
                raw = robomimic.read_robomimic(file, keys, filter_key)
                supports_filter_key = True
            elif _is_minari(file):
                raw = minari.read_hdf5(file, keys)
            elif "num_episodes" in file and "actions_0" in file:
                raw = d3rlpy.read_d3rlpy(file, keys)
            else:
                raw = flat.read_d4rl(file, keys)
        else:
            raw = _read_any_npz(stack.enter_context(NpzReader(path)), keys)
        if filter_key and not supports_filter_key:
            raise UnreadableFile("only robomimic's files have filter keys. Drop --filter_key.")
        pack_cameras(raw, image_size)
        yield raw


def _read_any_npz(reader: NpzReader, keys: Sequence[str]) -> RawDataset:
    """Read an .npz archive in the layout that the names of its arrays point to."""
    names = set(reader.names)
    if {"obs", "episode_starts"} <= names:
        return demonstrations.read_stable_baselines(flat.npz_columns(reader))
    if {"acts", "indices"} <= names:
        return demonstrations.read_imitation(flat.npz_columns(reader))
    return flat.read_npz(reader, keys)


def with_default_keys(task: Task, path: Path) -> Task:
    """Return the task with the keys of a LeRobot dataset's state and cameras, unless the user has chosen keys.

    The environment must then give those cameras too. Any other dataset leaves the task as it is.
    """
    if task.setup.observation_keys or not lerobot_files.locate(path):
        return task
    with _adding_path_to_errors(path):
        keys = lerobot_files.Metadata(path).default_keys()
    return replace(task, setup=replace(task.setup, observation_keys=keys))


def recorded_environment(path: Path) -> RecordedEnvironment:
    """Return what a dataset records about the environment that made it. This is quick, as it reads no episode."""
    with _adding_path_to_errors(path):
        if lerobot_files.locate(path):
            return RecordedEnvironment()
        if path.is_dir():
            return minari.recorded(path)
        if not is_hdf5(path):
            return RecordedEnvironment()
        with open_hdf5(path) as file:
            if _is_robomimic(file):
                return robomimic.recorded(file)
            if _is_minari(file):
                return minari.recorded(path.parent, file.attrs)
            return RecordedEnvironment()
