"""Which reader a dataset needs, by its content."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

from envs.data.formats import demonstrations, flat, minari, robomimic
from envs.data.formats.hdf5 import numbered, open_hdf5
from envs.data.formats.raw_dataset import RawDataset, RecordedEnvironment, UnreadableFile
from envs.host.errors import UserError
from envs.host.npz import NpzReader


def is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF" or bool(h5py.is_hdf5(path))
    except OSError:
        return False


def _is_robomimic(file: h5py.File) -> bool:
    return isinstance(file.get("data"), h5py.Group) and "observations" not in file


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UnreadableFile as error:
        raise UserError(f"{path}: {error}") from None


@contextlib.contextmanager
def open_raw_dataset(path: Path, keys: Sequence[str] = (), filter_key: str = "") -> Iterator[RawDataset]:
    """`keys` are those of the observation to join, where it has any. Within this, `UnreadableFile` gets the path."""
    with _naming(path), contextlib.ExitStack() as stack:
        if path.is_dir():
            table = minari.read_arrow(path, keys)
        elif is_hdf5(path):
            file = stack.enter_context(open_hdf5(path))
            if _is_robomimic(file):
                table, filter_key = robomimic.read_robomimic(file, keys, filter_key), ""
            else:
                table = (minari.read_hdf5 if numbered(file, "episode_") else flat.read_d4rl)(file, keys)
        else:
            reader = stack.enter_context(NpzReader(path))
            if {"obs", "episode_starts"} <= set(reader.names):
                table = demonstrations.read_stable_baselines(flat.npz_columns(reader))
            elif {"acts", "indices"} <= set(reader.names):
                table = demonstrations.read_imitation(flat.npz_columns(reader))
            else:
                table = flat.read_npz(reader)
        if filter_key:
            raise UnreadableFile("only robomimic's files have filter keys. Drop --filter_key.")
        yield table


def recorded_environment(path: Path) -> RecordedEnvironment:
    """Quick, as it reads no episode."""
    with _naming(path):
        if path.is_dir():
            return minari.recorded(path)
        if not is_hdf5(path):
            return RecordedEnvironment()
        with open_hdf5(path) as file:
            if _is_robomimic(file):
                return robomimic.recorded(file)
            return minari.recorded(path.parent, file.attrs) if numbered(file, "episode_") else RecordedEnvironment()
