"""A dataset, a folder or a disk that changes while a command is using it."""

import contextlib
import errno
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import qam
from envs.data import file_watch
from envs.data.data_source import locate
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import Failed
from envs.host.errors import UserError
from envs.host.files import FolderMoved, guard_folder, release_folder, write_text
from tests.envs.data.test_checks import end_to_end, real_steps, zeros
from tests.envs.data.test_formats import hdf5, minari_arrow, npz
from tests.helpers import ROOT, assert_same_result, newest_run, record, run, train
from utils.interface.calls import config_of
from utils.interface.one_at_a_time import one_at_a_time
from utils.runs.run_folder import RunFolder
from utils.runs.run_logger import RunLogger
from utils.training.offline_data import OfflineData


@pytest.fixture(autouse=True)
def check_at_every_step(monkeypatch):
    monkeypatch.setattr(file_watch, "SECONDS_BETWEEN_CHECKS", 0)
    monkeypatch.setattr(file_watch, "_TIME_SHARE", np.inf)


def opened(paths):
    data = OfflineData(paths, None, 1.0, False, 1, interval=10)
    data.describe()
    data.open(statistics=False)
    return data


def rewrite_in_disguise(path, write):
    """Give the file other rewards, but the same size and modification time, as `cp -p` may."""
    before = path.stat()
    write(path, real_steps() | {"rewards": real_steps()["rewards"] - 1})
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


CHANGES = {
    "was changed": rewrite_in_disguise,
    "was changed during": lambda path, _: path.write_bytes(path.read_bytes()[:500]),
    "was moved or deleted": lambda path, _: path.unlink(),
}


@pytest.mark.parametrize("write", [npz, hdf5])
@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("words", CHANGES)
def test_a_file_that_changes_is_never_trained_on(words, shards, write, tmp_path):
    paths = [write(tmp_path / f"part{index}", real_steps()) for index in range(shards)]
    data = opened(paths)
    CHANGES[words](paths[-1], write)
    with pytest.raises(UserError, match=f"{paths[-1].name} {words}"):
        data.buffer_at(21, StopRequest())


def test_an_arrow_episode_that_disappears_is_noticed(tmp_path):
    data = opened([locate(str(minari_arrow(tmp_path, "arrow")))])
    shutil.rmtree(tmp_path / "data/2")
    with pytest.raises(UserError, match="was changed"):
        data.buffer_at(1, StopRequest())


def test_an_equal_copy_is_no_change(tmp_path):
    data = opened([npz(tmp_path / "x", real_steps())])
    shutil.copy(tmp_path / "x", tmp_path / "copy").replace(tmp_path / "x")
    assert data.buffer_at(1, StopRequest()).size == 200


def test_a_later_shards_warning_is_given_once_when_its_turn_comes(tmp_path, capsys):
    unfilled = end_to_end([real_steps(), zeros(real_steps())])
    data = opened([npz(tmp_path / f"{index}.npz", x) for index, x in enumerate([real_steps(), unfilled, unfilled])])
    assert not any("Warning" in note for note in data.reading_notes())
    assert [int(data.buffer_at(step, StopRequest()).size) for step in range(1, 61, 10)] == [200] * 6
    assert len(re.findall(r"in the shard 1.npz.*all zeros", said := capsys.readouterr().out)) == said.count("\n") == 1


def at_step(monkeypatch, step, action):
    """Call `action` once, just after a run has logged this step."""
    log_training, waiting = RunLogger.log_training, [action]

    def log_and_act(self, logged_step, *more):
        log_training(self, logged_step, *more)
        if logged_step == step and waiting:
            waiting.pop()()

    monkeypatch.setattr(RunLogger, "log_training", log_and_act)


@pytest.mark.ci
def test_a_run_whose_data_is_put_back_ends_as_if_nothing_had_happened(pendulum, tmp_path, monkeypatch):
    flags = pendulum | {"dataset": shutil.copy(pendulum["dataset"], tmp_path), "eval_episodes": 0}
    at_step(monkeypatch, 125, lambda: npz(tmp_path / "pendulum.npz", real_steps()))
    with pytest.raises(UserError, match="was changed during the run"):
        train(flags)
    assert record(newest_run(tmp_path), "status")["checkpoint"] == 125
    shutil.copy(pendulum["dataset"], tmp_path)
    assert_same_result(train(flags), train(flags, run_group="whole"), logs=["train"])


@pytest.mark.ci
def test_a_moved_run_stops_leaves_nothing_behind_and_resumes_where_it_is(pendulum, tmp_path, monkeypatch):
    flags = pendulum | {"eval_episodes": 0}
    at_step(monkeypatch, 175, lambda: flags["save_dir"].rename(tmp_path / "moved"))
    with pytest.raises(Failed, match="was moved or deleted.*--resume"):
        train(flags)
    assert not flags["save_dir"].exists()
    assert_same_result(train({"resume": newest_run(tmp_path / "moved")}), train(flags), logs=["train"])


def test_a_write_does_not_make_a_moved_folder_again(tmp_path):
    write_text(marker := tmp_path / "run/config.json", "{}")
    guard_folder(marker.parent, marker.exists)
    write_text(tmp_path / "run/videos/1.mp4", "")
    marker.parent.rename(tmp_path / "moved")
    with pytest.raises(FolderMoved):
        write_text(tmp_path / "run/videos/2.mp4", "")
    release_folder(marker.parent)
    assert os.listdir(tmp_path) == ["moved"]


@pytest.mark.ci
@pytest.mark.parametrize(
    "words",
    [
        "scripts.data generate --env=Pendulum-v1 --episodes=2 --workers=1 --data_dir={}",
        "scripts.data inspect --dataset={}/x.npz --plot={}/x.png",
        "scripts.sweep write custom --domains=cube-double-play --out={}/sweep",
    ],
)
def test_a_full_disk_gets_a_plain_message(words, tmp_path):
    npz(tmp_path / "x.npz", real_steps())
    limited = "import os, resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, (200, 200))\n"
    limited += "os.execv(sys.argv[1], sys.argv[1:])"
    command = [sys.executable, "-B", "-m", *words.replace("{}", str(tmp_path)).split()]
    errors = run(sys.executable, "-c", limited, *command, code=1).stderr
    assert re.search(f"Can't write.*{tmp_path}.*Make room", errors) and "Traceback" not in errors


@pytest.mark.ci
def test_output_to_a_full_disk_gets_a_plain_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "scripts.data", "list"]
        result = subprocess.run(command, cwd=ROOT, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr == "Can't write the output: No space left on device. Make room, and run it again.\n"


NOISY_ENVIRONMENT = """
import time, gymnasium, numpy as np
from gymnasium.envs.classic_control import PendulumEnv

class Noisy(PendulumEnv):
    def step(self, action):
        time.sleep(0.002)  # Another thread could now seed the global generator.
        return super().step(action + np.random.normal(size=1))

gymnasium.register("Noisy-v0", Noisy, max_episode_steps=200)
"""


@pytest.mark.ci
def test_two_runs_on_threads_equal_the_same_two_in_turn(pendulum, tmp_path, monkeypatch):
    (tmp_path / "noisy_pendulum.py").write_text(NOISY_ENVIRONMENT)
    monkeypatch.syspath_prepend(tmp_path)
    flags = pendulum | {"env": "noisy_pendulum:Noisy-v0", "eval_episodes": 0}
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda seed: qam.train(**flags, seed=seed, run_group="threads").folder, (1, 2)))
    for seed, folder in zip((1, 2), together, strict=True):
        assert_same_result(folder, qam.train(**flags, seed=seed).folder, logs=["train"])


@pytest.mark.parametrize("is_changed", [False, True])
def test_a_file_that_is_touched_while_it_is_hashed_is_compared(is_changed, tmp_path, monkeypatch):
    path = npz(tmp_path / "x", real_steps())
    checksum, expected = file_watch.checksum, file_watch.checksum([path])

    def hash_and_touch(paths):
        found = checksum(paths)
        if is_changed:
            rewrite_in_disguise(path, npz)
        os.utime(path, (1, 1))
        return found

    monkeypatch.setattr(file_watch, "checksum", hash_and_touch)
    with pytest.raises(UserError, match="was changed") if is_changed else contextlib.nullcontext():
        assert file_watch.FileWatch([path]).checksum() == expected


def test_a_file_system_that_fails_for_a_moment_stops_nothing(tmp_path, monkeypatch):
    path = npz(tmp_path / "x", real_steps())
    data = opened([path])

    def fail(*_, **__):
        raise OSError(errno.ESTALE, "Stale file handle")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", fail)
        patch.setattr(Path, "open", fail)
        size = data.buffer_at(1, StopRequest()).size
        is_in_place = RunFolder._is_in_place(SimpleNamespace(path=tmp_path))
    assert size == 200 and is_in_place
    path.unlink()
    with pytest.raises(UserError, match="was moved or deleted"):
        data.buffer_at(2, StopRequest())


def test_a_call_from_inside_a_run_does_not_wait_for_that_run():
    with one_at_a_time():  # qam.train holds the turn like this, while its run is on another thread.
        call = in_background(config_of, {"preset": "debug", "seed": 7})
        assert call.result(timeout=30).seed == 7
