"""The same three episodes, written in each layout, must load as the same transitions."""

import json
import os
import sys

import h5py
import numpy as np
import pytest

from envs.data.data_source import locate
from envs.data.dataset_file import DatasetFile, describe_reading
from envs.host.errors import UserError
from envs.simulators.task import Task, TaskSetup
from scripts import data as data_command
from tests.helpers import reference, transitions

RNG = np.random.default_rng(0)
NUMBERS = (1, 2, 10)  # as text, 10 sorts before 2
# The first and last end in success, and the second at its time limit.
EPISODES = [
    {
        "seen": RNG.normal(size=(steps + 1, 3)).astype(np.float32),
        "actions": RNG.uniform(-0.9, 0.9, (steps, 2)).astype(np.float32),
        "ended": (np.arange(steps) == steps - 1) & (steps != 7),
        "cut": (np.arange(steps) == steps - 1) & (steps == 7),
    }
    for steps in (4, 7, 5)
]


def column(read):
    return np.concatenate([read(episode) for episode in EPISODES])


FLAT = {
    "observations": column(lambda x: x["seen"][:-1]),
    "next_observations": column(lambda x: x["seen"][1:]),
    "actions": column(lambda x: x["actions"]),
    "rewards": column(lambda x: x["ended"]).astype(np.float32),
    "terminals": column(lambda x: x["ended"]),
    "timeouts": column(lambda x: x["cut"]),
}
EXPECTED = {name: FLAT[name] for name in ("observations", "next_observations", "actions", "rewards")}
EXPECTED |= {"masks": 1 - FLAT["rewards"], "terminals": FLAT["terminals"] | FLAT["timeouts"]}


def without(arrays, *names):
    return {name: x for name, x in arrays.items() if name not in names}


def hdf5(path, arrays, attributes=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)
    return path


def npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)
    return path


def by_episode(prefix, arrays):
    pairs = zip(NUMBERS, EPISODES, strict=True)
    return {f"{prefix}{n}/{name}": x for n, episode in pairs for name, x in arrays(episode).items()}


def minari(folder, seen=lambda x: {"observations": x}, **metadata):
    def arrays(x):
        flags = {"terminations": x["ended"], "truncations": x["cut"]}
        return seen(x["seen"]) | {"actions": x["actions"], "rewards": 1.0 * x["ended"]} | flags

    path = hdf5(folder / "data/main_data.hdf5", by_episode("episode_", arrays))
    (folder / "data/metadata.json").write_text(json.dumps({name: json.dumps(x) for name, x in metadata.items()}))
    return path


def minari_arrow(folder, ending):
    import pyarrow as pa
    from pyarrow import feather, parquet

    def rows(x):
        return pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])

    for number, x in zip(NUMBERS, EPISODES, strict=True):
        seen = pa.StructArray.from_arrays([rows(x["seen"][:, 1:]), rows(x["seen"][:, :1])], ["b", "a"])
        table = {"observations": seen, "actions": rows(np.pad(x["actions"], ((0, 1), (0, 0))))}
        flags = {"rewards": 1.0 * x["ended"], "terminations": x["ended"], "truncations": x["cut"]}
        (part := folder / f"data/{number}/part-0.{ending}").parent.mkdir(parents=True)
        write = parquet.write_table if ending == "parquet" else feather.write_feather
        write(pa.table(table | {name: np.pad(flag, (0, 1)) for name, flag in flags.items()}), part)
    (folder / "data/metadata.json").write_text("{}")
    return folder


def keyed(prefix, seen):
    return {f"{prefix}/b": seen[:, 1:], f"{prefix}/a": seen[:, 0], f"{prefix}/camera": np.zeros((len(seen), 4, 4, 3))}


def robomimic(path, following=True, **more):
    def arrays(x):
        labels = {"actions": x["actions"], "rewards": 1.0 * x["ended"], "dones": 1 * (x["ended"] | x["cut"])}
        return labels | keyed("obs", x["seen"][:-1]) | (keyed("next_obs", x["seen"][1:]) if following else {})

    return hdf5(path, by_episode("data/demo_", arrays) | more)


def isaac_lab(path):
    arrays = by_episode("data/demo_", lambda x: {"obs": x["seen"][:-1], "actions": x["actions"]})
    return hdf5(path, arrays, {f"data/demo_{number}": {"success": number != 2} for number in NUMBERS})


def imitation(path):
    arrays = {"obs": column(lambda x: x["seen"]), "acts": FLAT["actions"], "rews": FLAT["rewards"]}
    return npz(path, arrays | {"indices": [4, 11], "terminal": [True, False, True], "infos": np.array([{}])})


def renamed(terminals, timeouts):
    return without(FLAT, "terminals", "timeouts") | {terminals: FLAT["terminals"], timeouts: FLAT["timeouts"]}


def load(path, **setup):
    file = DatasetFile(locate(str(path)), None, task=Task("none", setup=TaskSetup(**setup)))
    return file, transitions(file.load())


WHOLE = {
    "D4RL": lambda path: hdf5(path, FLAT | {"metadata/name": b"x", "metadata/weight": np.eye(2)}),
    "D4RL, flags as columns of floats": lambda path: hdf5(path, FLAT | {"terminals": FLAT["rewards"][:, None]}),
    "D4RL, with no time-outs": lambda path: hdf5(path, without(FLAT, "timeouts")),
    "Gymnasium's names": lambda path: npz(path, renamed("terminated", "truncated")),
    "dones beside time-outs": lambda path: npz(path, renamed("dones", "timeouts") | {"dones": EXPECTED["terminals"]}),
    "Minari, by its file": minari,
    "Minari, by its folder": lambda path: minari(path).parents[1],
    "Minari, a Dict": lambda path: minari(path, lambda x: keyed("observations", x)),
    "Minari, a Tuple": lambda path: minari(path, lambda x: {f"observations/_index_{n}": x[:, n] for n in range(3)}),
    "Minari in Arrow": lambda path: minari_arrow(path, "arrow"),
    "Minari in Parquet": lambda path: minari_arrow(path, "parquet"),
    "robomimic": robomimic,
    "imitation": imitation,
}
LACKING_LAST_OBSERVATIONS = {
    "D4RL": lambda path: hdf5(path, without(FLAT, "next_observations")),
    "Minari": lambda path: minari(path, lambda x: {"observations": x[:-1]}),
    "robomimic": lambda path: robomimic(path, following=False),
    "Isaac Lab": isaac_lab,
}


@pytest.mark.parametrize("layout", WHOLE)
def test_each_layout_gives_the_same_transitions(layout, tmp_path):
    np.testing.assert_equal(load(WHOLE[layout](tmp_path / "no ending"))[1], EXPECTED)


@pytest.mark.parametrize("layout", LACKING_LAST_OBSERVATIONS)
def test_a_last_row_is_kept_only_where_the_return_ends(layout, tmp_path):
    file, found = load(LACKING_LAST_OBSERVATIONS[layout](tmp_path / "x"))
    expected = {name: x[~FLAT["timeouts"]] for name, x in EXPECTED.items()}
    expected["terminals"][9] = True
    for arrays in (found, expected):
        arrays["next_observations"] = arrays["next_observations"] * arrays["masks"][:, None]
    np.testing.assert_equal(found, expected)
    assert f"Read as {layout}" in (words := describe_reading(file.reading)) and "next observation: 1" in words


def test_stable_baselines_episodes_end_before_each_start(tmp_path):
    arrays = {"obs": FLAT["observations"], "actions": FLAT["actions"], "rewards": FLAT["rewards"][:, None]}
    path = npz(tmp_path / "x", arrays | {"episode_starts": np.roll(EXPECTED["terminals"], 1), "episode_returns": [1]})
    file, found = load(path)
    assert np.flatnonzero(found["masks"] == 0).tolist() == [3, 10, 15] and "--terminals=time_limit" in file.warnings[0]
    found = load(path, terminals="time_limit")[1]
    np.testing.assert_equal(found["next_observations"], FLAT["next_observations"][~EXPECTED["terminals"]])
    assert found["masks"].all()


def test_an_ambiguous_flag_is_named_and_can_be_changed(tmp_path):
    path = npz(tmp_path / "x", without(FLAT, "timeouts"))
    file, found = load(path)
    assert found["masks"].all() and "--terminals=true_end" in file.warnings[0]  # as released files were read
    file, found = load(path, terminals="true_end")
    np.testing.assert_equal(found, EXPECTED)
    assert not file.warnings


def test_a_goal_that_is_held_does_not_split_the_episode(tmp_path):
    near = np.isin(np.arange(16), (5, 6, 7, 8))
    arrays = without(FLAT, "next_observations") | {"terminals": near, "timeouts": np.arange(16) == 15}
    found = load(hdf5(tmp_path / "antmaze", arrays))[1]
    assert found["terminals"].sum() == 1 and np.array_equal(found["masks"] == 0, near[:15])


def test_keys_and_demonstrations_can_be_chosen(tmp_path):
    path = robomimic(tmp_path / "x", **{"mask/valid": [b"demo_10"]})
    file, found = load(path, filter_key="valid", observation_keys=("b", "a"))
    np.testing.assert_equal(found["observations"], EPISODES[2]["seen"][:-1, [1, 2, 0]])
    assert "joined from b, a" in (words := describe_reading(file.reading)) and "not read: camera" in words
    for setup, words in (({"filter_key": "train"}, "It has valid"), ({"observation_keys": ("camera",)}, "no state")):
        with pytest.raises(UserError, match=words):
            load(path, **setup)


def virtual(path):
    layout = h5py.VirtualLayout((16, 2), np.float32)
    layout[:] = h5py.VirtualSource(str(hdf5(path.with_name("other"), FLAT)), "actions", (16, 2))
    with h5py.File(hdf5(path, without(FLAT, "actions")), "a") as file:
        file.create_virtual_dataset("actions", layout)
    return path


def external(path):
    path.with_name("other").write_bytes(FLAT["actions"].tobytes())
    with h5py.File(hdf5(path, without(FLAT, "actions")), "a") as file:
        file.create_dataset("actions", (16, 2), np.float32, external=[(str(path.with_name("other")), 0, 128)])
    return path


def written(path, content):
    path.write_bytes(content)
    return path


REFUSED = [
    (lambda path: hdf5(path, FLAT | {"actions": h5py.ExternalLink("other", "actions")}), "another file"),
    (virtual, "another file"),
    (external, "another file"),
    (lambda path: written(path, hdf5(path, FLAT).read_bytes()[:3000]), "cut short"),
    (lambda path: written(path, b"version https://git-lfs.github.com/spec/v1\n"), "Git LFS"),
    (lambda path: hdf5(path, FLAT | {"actions": np.arange(16) % 2}), "discrete"),
    (lambda path: hdf5(path, by_episode("data/demo_", lambda x: {"actions": x["actions"]})), "dataset_states_to_obs"),
    (lambda path: minari(path, lambda x: {"observations": x[:-2]}), "episode_1 has 4 actions"),
]


@pytest.mark.parametrize(("write", "words"), REFUSED)
def test_a_bad_file_is_refused_by_name(write, words, tmp_path):
    with pytest.raises(UserError, match=f"unusable.*{words}"):
        load(write(tmp_path / "unusable"))


def inspected(capsys, *argv):
    data_command.main(["inspect", "--json", *map(str, argv)])
    return json.loads(capsys.readouterr().out)


def test_a_minari_id_brings_its_environment_but_imports_nothing(tmp_path, monkeypatch, capsys):
    from utils.settings.resolve import resolve

    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    spec = {"id": "Pendulum-v1", "entry_point": "planted:Env", "kwargs": {"g": 3.0}, "max_episode_steps": 7}
    minari(tmp_path / "mine/swing-v0", env_spec=spec, action_space={"low": [-3, -3], "high": [3, 3]})
    config = resolve({"dataset": "mine/swing-v0"})
    assert (config.env, json.loads(config.env_kwargs)) == ("Pendulum-v1", {"g": 3, "max_episode_steps": 7})
    assert inspected(capsys, "--dataset=mine/swing-v0", "--env=none")["action_bounds"] == [-3, 3]
    minari(tmp_path / "mine/other-v0", env_spec=spec | {"id": "planted:Env-v0"})
    with pytest.raises(UserError, match="If you trust it"):
        resolve({"dataset": "mine/other-v0"})
    assert "planted" not in sys.modules


# Transitions, episodes, true ends and the rewards' sum, counted with NumPy, h5py and pyarrow alone.
SAMPLES = {
    "expert_pendulum.npz --env=Pendulum-v1": (19_900, 100, 0, -14_986.72),
    "trajectories.hdf5": (20_000, 10, 0, 232.7773),
    "maze2d-medium-v1-sparse.hdf5": (9999, 63, 62, 284),
    "minari/pendulum/random-v0": (2400, 12, 0, -15_460.8745),
    "minari/pendulum/arrow-v0": (600, 3, 0, -4124.6131),
    "minari/pointmaze/noisy-v0": (503, 6, 5, 5),
    "robomimic_lift.hdf5 --env=none": (570, 12, 57, 57),
    "robomimic_lift.hdf5 --env=none --filter_key=valid": (96, 2, 10, 10),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_other_peoples_files_give_their_known_counts(sample, capsys):
    name, *flags = sample.split()
    found = inspected(capsys, f"--dataset={reference(os.path.join('samples/outside', name))}", *flags)
    counts = [found[name] for name in ("transitions", "episodes", "successes", "reward_sum")]
    assert counts == pytest.approx(SAMPLES[sample], abs=0.01)
