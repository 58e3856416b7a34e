"""Cameras in every format, against the pixels that were written.

fixtures/image_datasets.zip has made-up episodes, written by LeRobot 0.3.3 (v2.1) and 0.4.4 (v3.0), and by Minari 0.5.4.
"""

import functools
import http.server
import io
import json
import re
import shutil
import subprocess
import threading

import h5py
import imageio_ffmpeg
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from gymnasium.spaces import Box, Dict
from PIL import Image

from agents.parts.types import Shapes
from envs.data.data_source import DataSource, checksum, locate
from envs.data.dataset_file import DatasetFile, warnings_of
from envs.data.mixture import open_mixture
from envs.host.errors import UserError
from envs.simulators.cameras import as_stored, stored_shape
from envs.simulators.environment import Environment
from envs.simulators.observations import choose_parts
from envs.simulators.task import Task, TaskSetup
from scripts import data as data_command
from tests.envs.simulators.camera_toy import CAMERA_TOY, CameraToy, recording
from tests.helpers import unpack

LENGTHS = (9, 7, 10)
FRONT, TOP, WRIST = (f"observation.images.{name}" for name in ("front", "top", "wrist"))


def load(path, env=None, **setup):
    task = Task(env or "none", setup=TaskSetup(**setup))
    file = DatasetFile(path, Environment(task) if env else None, task=task)
    data = file.load()
    shapes = Shapes.of_frames(file.spaces.observation_dim, 1, 1, 1, file.spaces.cameras)
    return file, data, *(shapes.unpack(data.observations[data.rows + ahead]) for ahead in (0, 1))


@pytest.fixture
def written(tmp_path):
    return unpack("image_datasets", tmp_path)


def assert_shows(images, states, blue):
    """Each made-up picture shows its episode in red and its step in green, and has a white corner."""
    expected = np.column_stack([40 + 60 * states[:, 0], 20 + 20 * states[:, 1], np.full(len(states), blue)])
    np.testing.assert_allclose(images[:, -4, -4], expected, atol=6)
    assert images[:, 2, 2].min() > 240


# Flat files and robomimic's


@pytest.mark.parametrize("form", ["npz", "hdf5", "robomimic"])
def test_cameras_and_a_state_load_as_the_environment_gives_them(form, tmp_path, monkeypatch):
    for module in ("envs.data.formats.frames", "envs.data.transition_reader"):
        monkeypatch.setattr(f"{module}.block_rows", lambda width, dtype: 7)
    arrays, path = recording(), tmp_path / ("data.npz" if form == "npz" else "data.hdf5")
    if form == "npz":
        np.savez_compressed(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            for name, array in arrays.items():
                if form == "hdf5":
                    file[name] = array
                else:
                    for demo, part in enumerate(np.split(array, 5)):
                        file[f"data/demo_{demo}/{name.replace('observations', 'obs')}"] = part
    keys = ("state:position", "side:pixels/side", "front:pixels/front")
    file, data, before, after = load(path, CAMERA_TOY, observation_keys=keys)
    assert data.observations.dtype == np.uint8 and data.observations.shape == (65, 8 + 10 * 100 * 3 + 8 * 8 * 3)
    for found, name in ((before, "observations"), (after, "next_observations")):
        np.testing.assert_array_equal(found["state"], arrays[f"{name}/state"])
        np.testing.assert_array_equal(found["pixels/front"], arrays[f"{name}/front"])
        np.testing.assert_array_equal(found["pixels/side"], arrays[f"{name}/side"].transpose(0, 2, 3, 1)[:, ::2, ::2])
    env = Environment(Task(CAMERA_TOY, setup=TaskSetup(observation_keys=keys)))
    np.testing.assert_array_equal(env.reset(3), data.observations[data.rows[36]])
    assert file.warnings == []

    file, _, before, _ = load(path)
    assert before.shape == (60, 2) and "--observation_keys=state,front,side" in file.warnings[0]
    with pytest.raises(UserError, match=r"a state of 2 with front \(8×8×3\), but .* pixels/side \(10×100×3\)"):
        load(path, CAMERA_TOY, observation_keys=("state:position", "front:pixels/side"))


def test_an_observation_may_be_one_image_or_have_images_beside_it(tmp_path):
    arrays, path = recording(), tmp_path / "data.npz"
    steps = {name: arrays[name] for name in ("actions", "rewards", "terminals", "timeouts")}
    images, is_kept = arrays["observations/front"], ~arrays["timeouts"]
    np.savez(path, observations=images, **steps)
    np.testing.assert_array_equal(load(path)[2], images[is_kept])
    np.savez(path, observations=images / 255, **steps)
    with pytest.raises(UserError, match="save them as uint8"):
        load(path)
    np.savez(path, observations=arrays["observations/state"], pixels=images, **steps)
    assert any("--observation_keys=observations,pixels" in warning for warning in load(path)[0].warnings)
    found = load(path, observation_keys=("observations", "pixels"))[2]
    np.testing.assert_array_equal(found["pixels"], images[is_kept])
    np.savez(path, observations=np.nan * arrays["observations/state"], pixels=images, **steps)
    with pytest.raises(UserError, match="NaN or infinity in row 0"):
        load(path, observation_keys=("observations", "pixels"))


def test_the_checks_of_states_find_an_unfilled_buffer_of_images(tmp_path):
    arrays = {name.partition("/")[0]: x for name, x in recording().items() if not name.endswith(("side", "state"))}
    np.savez(tmp_path / "data.npz", **{name: np.concatenate([x, np.zeros_like(x)]) for name, x in arrays.items()})
    file, data, before, _ = load(tmp_path / "data.npz")
    assert len(data) == 60 and "rows are all zeros" in file.warnings[0]
    np.testing.assert_array_equal(before, arrays["observations"])


@pytest.mark.parametrize("name", ["hdf5", "hdf5_jpeg", "arrow", "arrow_jpeg"])
def test_minaris_images(name, written):
    (path,) = DataSource(Task("none"), str(written / f"minari/{name}-v0"), written).files("")
    _, data, before, after = load(path, observation_keys=("state", "camera"))
    assert data.episode_lengths.tolist() == list(LENGTHS) and (after["state"] - before["state"] == [0, 1]).all()
    for found in (before, after):
        assert_shows(found["camera"], found["state"], 60)
    assert "--observation_keys=state,camera" in load(path)[0].warnings[0]


def test_images_of_floats_are_not_left_out_in_silence(tmp_path, monkeypatch):
    arrays = {name: array for name, array in recording().items() if not name.endswith(("front", "side"))}
    np.savez(tmp_path / "x.npz", **arrays, **{"observations/front": np.zeros((len(arrays["actions"]), 16, 16, 3))})
    assert "images front of the dataset are not of type uint8" in " ".join(load(tmp_path / "x.npz")[0].warnings)
    space = Dict(position=Box(-1, 1, (2,)), front=Box(0, 1, (16, 16, 3)))
    monkeypatch.setattr(CameraToy, "observation_space", space)
    assert re.search("images front of .* are not of type uint8", Environment(Task(CAMERA_TOY)).images_warning)


def test_inspect_takes_the_robot_flag_as_training_does(tmp_path, monkeypatch, capsys):
    np.savez(tmp_path / "x.npz", **recording())
    monkeypatch.setattr(CameraToy, "reset", lambda *_, **__: pytest.fail("The robot was moved."))
    keys = "--observation_keys=state:position"
    data_command.main(["inspect", f"--env={CAMERA_TOY}", "--robot", f"--dataset={tmp_path / 'x.npz'}", keys, "--json"])
    assert json.loads(capsys.readouterr().out)["transitions"] > 0


# LeRobot


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_lerobots_videos_and_pictures_belong_to_their_rows(version, written):
    file, data, before, _ = load(written / f"lerobot_{version}")
    assert before["state"].tolist() == [[episode, step] for episode in range(3) for step in range(LENGTHS[episode])]
    for key, blue in {FRONT: 60, TOP: 120, WRIST: 180}.items():
        assert_shows(before[key], before["state"], blue)
    np.testing.assert_allclose(file.spaces.to_units(data.actions)[:, 1], -before["state"][:, 1], atol=1e-3)
    assert np.flatnonzero(data.rewards).tolist() == np.flatnonzero(data.masks == 0).tolist() == [8, 15, 25]
    assert "every episode is taken to end in success" in file.warnings[-1]
    small = load(written / f"lerobot_{version}", observation_keys=(TOP,), image_size=40)[2]
    assert list(small) == [TOP] and small[TOP].shape == (26, 22, 32, 3)


def rewrite(path, **changes):
    table = pyarrow.parquet.read_table(path)
    for name, values in changes.items():
        table = table.drop([name] if name in table.column_names else []).append_column(name, pyarrow.array(values))
    pyarrow.parquet.write_table(table, path)


def add_features(folder, **columns):
    rewrite(folder / "data/chunk-000/file-000.parquet", **columns)
    info = json.loads((folder / "meta/info.json").read_text())
    info["features"] |= {name: {"dtype": "float32", "shape": [1]} for name in columns}
    (folder / "meta/info.json").write_text(json.dumps(info))


def at(*rows):
    return np.isin(np.arange(26), rows)


def test_drifting_timestamps_a_wrong_file_index_and_a_cameras_own_index(written):
    folder = written / "lerobot_v3"
    times = np.concatenate([np.arange(length) for length in LENGTHS]) / 30
    rewrite(
        folder / "data/chunk-000/file-000.parquet", timestamp=times + np.random.default_rng(0).uniform(-0.01, 0.01, 26)
    )
    rewrite(
        folder / "meta/episodes/chunk-000/file-000.parquet",
        **{"data/file_index": [0, 0, 1], f"videos/{TOP}/file_index": [0, 0, 7]},
    )
    (folder / f"videos/{TOP}/chunk-000/file-001.mp4").rename(folder / f"videos/{TOP}/chunk-000/file-007.mp4")
    before = load(folder)[2]
    assert_shows(before[TOP], before["state"], 120)


DENSE, LASTS = np.linspace(2, 3, 26), at(8, 15, 25)
STATE = ("observation.state",)


@pytest.mark.parametrize(
    ("labels", "ends", "warning"),
    [
        ({"next.reward": at(8), "next.done": LASTS}, [8], ""),  # `done` marks time limits too.
        ({"next.reward": at(8, 25) - 1.0, "next.done": LASTS}, [8, 25], ""),
        ({"next.success": at(15)}, [15], ""),
        ({"next.reward": DENSE, "next.done": LASTS}, [], "pass --terminals=true_end"),
        ({"next.reward": np.ones(26), "next.done": LASTS}, [], "pass --terminals=true_end"),
        ({"next.reward": DENSE, "next.done": LASTS, "next.truncated": at(15)}, [8, 25], ""),
        ({"next.reward": np.ones(26), "next.done": LASTS, "next.truncated": at(15)}, [8, 25], ""),
        ({"next.done": LASTS, "next.truncated": at(15)}, [8, 25], "not truncated is taken to end in success"),
        ({"next.reward": at(8), "is_terminal": at(15)}, [8], "`is_terminal` looks like a flag"),
        ({"next.reward": at(8), "complementary_info.discrete_penalty": at(3)}, [8], "observation that it led to"),
    ],
)
def test_a_recordings_own_labels_say_where_returns_end(labels, ends, warning, written):
    add_features(written / "lerobot_v3", **labels)
    file, data, states, _ = load(written / "lerobot_v3", observation_keys=STATE)
    assert [int(np.r_[0, 9, 16][int(episode)] + step) for episode, step in states[data.masks == 0]] == ends
    assert len(data) == 23 + len(ends)
    about_labels = [found.message for found in file.findings if re.search("doubt|flags", found.check.name)]
    assert len(about_labels) == bool(warning) and warning in "".join(about_labels)


def test_the_user_can_say_that_a_recordings_episodes_really_end(written):
    add_features(written / "lerobot_v3", **{"next.reward": DENSE, "next.done": LASTS})
    file, data, _, _ = load(written / "lerobot_v3", observation_keys=STATE, terminals="true_end")
    assert np.flatnonzero(data.masks == 0).tolist() == [8, 15, 25] and "--terminals" not in "".join(file.warnings)


def test_other_names_for_the_state_and_the_actions_and_a_copy_from_a_mac_change_nothing(written):
    folder = written / "lerobot_v3"
    expected, first_checksum = load(folder)[1], checksum([folder])
    for table in list(folder.rglob("*.parquet")):
        table.with_name(f"._{table.name}").write_bytes(b"\0\5\x16\7")
    assert checksum([folder]) == first_checksum
    rows, names = folder / "data/chunk-000/file-000.parquet", {"observation.state": "state", "action": "actions"}
    table = pyarrow.parquet.read_table(rows)
    pyarrow.parquet.write_table(table.rename_columns([names.get(name, name) for name in table.column_names]), rows)
    info = json.loads((folder / "meta/info.json").read_text())
    info["features"] = {names.get(name, name): feature for name, feature in info["features"].items()}
    (folder / "meta/info.json").write_text(json.dumps(info))
    np.testing.assert_equal(vars(load(folder)[1]), vars(expected))


@pytest.mark.parametrize("times_faster", [2, 3])
def test_a_video_with_more_frames_than_rows_is_read_by_time(times_faster, written):
    for episode, length in enumerate(LENGTHS):
        greys = 8 * np.arange(times_faster * length, dtype=np.uint8)
        path = written / f"lerobot_v2/videos/chunk-000/{FRONT}/episode_{episode:06d}.mp4"
        source = ["-f", "rawvideo", "-pix_fmt", "gray", "-s", "16x16", "-r", str(30 * times_faster), "-i", "-"]
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", *source, "-crf", "0", "-pix_fmt", "yuv420p"]
        subprocess.run([*command, path], input=greys.repeat(256).tobytes(), check=True)
    before = load(written / "lerobot_v2", observation_keys=(*STATE, FRONT))[2]
    np.testing.assert_allclose(before[FRONT][:, 0, 0, 0], 8 * times_faster * before["state"][:, 1], atol=3)


def test_depth_pictures_are_refused_and_not_read_as_white(written):
    picture = io.BytesIO()
    Image.fromarray(np.full((16, 16), 900, np.uint16)).save(picture, "png")
    rows = written / "lerobot_v3/data/chunk-000/file-000.parquet"
    rewrite(rows, **{WRIST: [{"bytes": picture.getvalue(), "path": "depth.png"}] * 26})
    with pytest.raises(UserError, match=r"more than 8 bits.*--observation_keys"):
        load(written / "lerobot_v3")


def test_recordings_at_two_rates_are_named_and_a_vast_one_is_refused_unread(written):
    def mixed():
        files = open_mixture([[written / "lerobot_v2"], [written / "lerobot_v3"]], None, 1.0, task)
        return " ".join(warnings_of([dataset[0] for dataset in files], is_mixed=True).values())

    task, path = Task("none", setup=TaskSetup(observation_keys=STATE)), written / "lerobot_v3/meta/info.json"
    assert "steps a second" not in mixed()
    info = json.loads(path.read_text()) | {"fps": 10}
    path.write_text(json.dumps(info))
    assert "at 10 and at 30 steps a second" in mixed()
    info["features"]["observation.state"]["shape"] = [10**12]
    path.write_text(json.dumps(info))
    with pytest.raises(UserError, match="it is read whole, which takes 104"):
        mixed()


VIDEO = f"videos/chunk-000/{FRONT}/episode_000002.mp4"
ROWS = "data/chunk-000/episode_000001.parquet"


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        (VIDEO, lambda path: path.unlink(), "episode_000002.mp4 is missing"),
        (VIDEO, lambda path: shutil.copy(path.with_stem("episode_000001"), path), "ends before the 10 rows"),
        (VIDEO, lambda path: path.write_bytes(path.read_bytes()[:300]), r"or is damaged \(.*moov atom not found"),
        (VIDEO, lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"), "Git LFS pointer"),
        (ROWS, lambda path: path.write_bytes(path.read_bytes()[:-20]), "interrupted recording"),
        (ROWS, lambda path: path.unlink(), "episode 1 should have 7 rows"),
        ("meta/info.json", lambda path: path.write_text(path.read_text().replace('"videos/', '"../')), "outside its"),
    ],
)
def test_inspect_refuses_a_spoilt_recording(name, spoil, message, written):
    spoil(written / "lerobot_v2" / name)
    with pytest.raises(UserError, match=message):
        data_command.main(["inspect", f"--dataset={written / 'lerobot_v2'}"])


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A folder that a server on loopback offers in the hub's place."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_LEROBOT_HOME", str(tmp_path / "cache"))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "hub")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("QAM_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        yield tmp_path / "hub"
        server.shutdown()


def downloaded(name, tmp_path):
    return DataSource(Task("none"), name, tmp_path / "data").files("")


@pytest.mark.parametrize(("version", "layout"), [("v2", "me/robot-v2"), ("v3", "me/robot/resolve/main")])
def test_a_hub_id_is_downloaded_once_and_whole(version, layout, written, hub, tmp_path):
    (tmp_path / "me").mkdir()  # A folder with the owner's name doesn't make the id a path.
    served = shutil.copytree(written / f"lerobot_{version}", hub / layout)
    source = DataSource(Task("none"), layout.removesuffix("/resolve/main"), tmp_path / "data")
    video = sorted(served.rglob("*.mp4"))[-1]
    video.rename(tmp_path / "held back")
    with pytest.raises(UserError, match=r"404.*the download goes on"):
        source.files("")
    assert source.missing()
    (tmp_path / "held back").rename(video)
    source.files("")
    with pytest.raises(UserError, match="no dataset at me/typo"):
        downloaded("me/typo", tmp_path)
    served = served.rename(tmp_path / "no longer served")
    assert checksum(source.files("")) == checksum([served]) and len(load(source.files("")[0])[1]) == 26


def test_lerobots_own_download_is_used_only_if_it_is_whole(written, hub, tmp_path):
    shutil.copytree(written / "lerobot_v2", hub / "me/robot")
    cached = shutil.copytree(written / "lerobot_v2", tmp_path / "cache/me/robot")
    (cached / ".cache/huggingface").mkdir(parents=True)
    assert locate("me/robot") == cached
    (cached / ROWS).unlink()
    assert not locate("me/robot") and len(load(downloaded("me/robot", tmp_path)[0])[1]) == 26


def test_rows_in_a_file_that_the_metadata_omit_are_downloaded_too(written, hub, tmp_path):
    first = shutil.copytree(written / "lerobot_v3", hub / "me/robot") / "data/chunk-000/file-000.parquet"
    table = pyarrow.parquet.read_table(first)
    pyarrow.parquet.write_table(table.slice(0, 16), first)
    pyarrow.parquet.write_table(table.slice(16), first.with_stem("file-001"))
    assert len(load(downloaded("me/robot", tmp_path)[0])[1]) == 26


@pytest.mark.parametrize("tables", ["data", "meta/episodes"])
def test_a_host_with_ever_more_empty_tables_is_not_asked_for_them_all(tables, written, hub, tmp_path):
    first = shutil.copytree(written / "lerobot_v3", hub / "me/robot") / tables / "chunk-000/file-000.parquet"
    empty = pyarrow.parquet.read_table(first).slice(0, 0)
    for number in range(6):
        pyarrow.parquet.write_table(empty, first.with_stem(f"file-{number:03d}"))
    with pytest.raises(UserError, match="fewer rows than its metadata say"):
        downloaded("me/robot", tmp_path)
    assert len(list((tmp_path / "data").rglob(f"{tables}/*/*.parquet"))) == len(LENGTHS)


def test_pictures_in_files_of_their_own_are_downloaded_and_count_in_the_checksum(written, hub, tmp_path):
    served = shutil.copytree(written / "lerobot_v3", hub / "me/robot")
    rows = served / "data/chunk-000/file-000.parquet"
    (served / "images").mkdir()
    for index, picture in enumerate(pyarrow.parquet.read_table(rows)[WRIST].to_pylist()):
        (served / f"images/{index}.png").write_bytes(picture["bytes"])
    names = [{"bytes": None, "path": f"images/{index}.png"} for index in range(26)]
    rewrite(rows, **{WRIST: pyarrow.array(names, pyarrow.parquet.read_schema(rows).field(WRIST).type)})
    (folder,) = downloaded("me/robot", tmp_path)
    before = load(folder)[2]
    assert_shows(before[WRIST], before["state"], 180)
    assert checksum([folder]) == checksum([served])
    shutil.copy(folder / "images/0.png", folder / "images/1.png")
    assert checksum([folder]) != checksum([served])


def test_a_groups_key_leaves_its_images_out_as_it_did_before_images_were_read():
    image = ((32, 32, 3), np.uint8)
    parts = {"sensors/pos": ((3,), np.float32), "sensors/rgb": image, "pixels/front": image}
    assert choose_parts(parts, ["sensors"]) == ("sensors/pos",)
    assert choose_parts(parts, ["sensors", "sensors/rgb", "pixels"]) == tuple(parts)


@pytest.mark.parametrize("shape", [(9, 84, 84), (84, 84, 9)])
def test_a_stack_of_pictures_has_its_channels_last_whichever_way_it_comes(shape):
    assert stored_shape(shape, 128) == as_stored(np.zeros((1, *shape), np.uint8), 128).shape[1:] == (84, 84, 9)
