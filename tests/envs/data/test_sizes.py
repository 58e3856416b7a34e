"""Oversize input must be refused from its declared size. Each file here is small on disk, and can't be read whole."""

import zipfile

import h5py
import numpy as np
import pytest

from envs.data.data_source import locate
from envs.data.dataset_file import DatasetFile
from envs.data.formats import sizes
from envs.data.generate import generate
from envs.host.errors import UserError
from envs.host.npz import write_array
from envs.simulators.task import parse_task
from tests.envs.data.test_formats import minari_arrow

ROWS = 10**12


def declared_npz(path, names):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names.split():
            write_array(archive, name, (ROWS, 1), np.dtype(np.float32), [])


def declared_hdf5(path, names, episodes=1):
    """Only the last episode is too large, so the sizes of all must be counted."""
    with h5py.File(path, "w") as file:
        for number in range(episodes):
            for name in names.format(number).split():
                file.create_dataset(name, (ROWS if number == episodes - 1 else 2, 1), "f4", chunks=True)


NPZ = {
    "our layout": "observations actions rewards terminals",
    "stable-baselines": "obs actions rewards episode_starts",
    "imitation": "obs acts rews indices terminal",
    "Dreamer": "observation action reward is_first is_last",
}
HDF5 = {
    "D4RL": ("observations actions rewards terminals", 1),
    "D4RL with keys": ("observations/a observations/b actions rewards terminals", 1),
    "Minari": ("episode_{0}/observations episode_{0}/actions", 3),
    "robomimic": ("data/demo_{0}/obs/a data/demo_{0}/actions", 3),
    "d3rlpy": ("num_episodes observations_0 actions_0", 1),
}


@pytest.mark.parametrize("proportion", [1, 1e-9])
@pytest.mark.parametrize("layout", NPZ | HDF5)
def test_a_file_that_cannot_fit_is_refused_unread(layout, proportion, tmp_path):
    if layout in NPZ:
        declared_npz(tmp_path / "x", NPZ[layout])
    else:
        declared_hdf5(tmp_path / "x", *HDF5[layout])
    with pytest.raises(UserError, match=r"takes? [\d.]+ TB.*shards"):
        DatasetFile(tmp_path / "x", None, proportion)


def test_one_vast_array_in_a_small_episode_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "x", "w") as file:
        file.update({"data/demo_0/obs": np.zeros((2, 1)), "data/demo_0/actions": np.zeros((2, 1))})
        file.create_dataset("data/demo_0/rewards", (ROWS,), "f4", chunks=True)
    with pytest.raises(UserError, match="takes 4.0 TB"):
        DatasetFile(tmp_path / "x", None)


@pytest.mark.parametrize("ending", ["arrow", "parquet"])
def test_arrows_size_is_counted_from_its_schema(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(sizes, "usable_memory", lambda: 1000)
    # There are 19 rows, each of 5 float32 values, a float64 and two flags.
    with pytest.raises(UserError, match=f"takes {19 * (5 * 4 + 8 + 2)} B"):
        DatasetFile(locate(str(minari_arrow(tmp_path, ending))), None)


def test_too_many_episodes_are_not_generated(tmp_path):
    with pytest.raises(UserError, match="at most 1,000,000"):
        generate(parse_task("Pendulum-v1"), tmp_path, 10**12)
    assert not list(tmp_path.iterdir())
