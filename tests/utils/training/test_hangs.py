"""A simulator that hangs is named, and its run still saves and ends."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from envs.host import hang_watch
from envs.host.workers import WorkerDied
from envs.simulators.episode_pool import EpisodePool
from envs.simulators.task import parse_task
from tests.helpers import assert_same_result, newest_run, run, train, train_command, wait_for

# It hangs at step HANG_AT, which is counted from when training begins, so that the environment's trial passes.
HANGING_PENDULUM = """
import ctypes, os, pathlib, time
import gymnasium
from gymnasium.envs.classic_control import PendulumEnv
from envs.host import hang_watch

class Hanging(PendulumEnv):
    steps = 0

    def step(self, action):
        if any(pathlib.Path(__file__).parent.rglob("train.csv")):
            self.steps += 1
        if str(self.steps) == os.environ.get("HANG_AT"):
            hang_watch.SECONDS_TO_NAME = hang_watch.SECONDS_AFTER_STOP = 1
            hang_watch.SECONDS_TO_GIVE_UP = int(os.environ.get("GIVE_UP", 1000))
            if os.environ.get("HANG_IN") == "compiled code":
                mutex, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)
                libc.pthread_mutex_lock(mutex)
                libc.pthread_mutex_lock(mutex)  # No signal ends this wait, so Python never runs its handlers.
            time.sleep(1000)
        return super().step(action)

gymnasium.register("Hanging-v0", Hanging, max_episode_steps=20)
"""
ENV = "hanging_pendulum:Hanging-v0"


@pytest.fixture
def hanging(tmp_path, monkeypatch):
    (tmp_path / "hanging_pendulum.py").write_text(HANGING_PENDULUM)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    yield
    sys.modules.pop("hanging_pendulum", None)


@pytest.mark.ci
@pytest.mark.usefixtures("hanging")
@pytest.mark.parametrize(
    ("variables", "is_signalled"),
    [
        ({"HANG_IN": "compiled code", "HANG_AT": "42"}, True),  # in the middle of a chunk
        ({"HANG_IN": "Python", "HANG_AT": "41"}, True),  # at an episode's first step
        ({"HANG_IN": "Python", "HANG_AT": "44", "GIVE_UP": "2"}, False),
    ],
    ids=str,
)
def test_a_run_that_hangs_saves_and_later_ends_as_an_undisturbed_one(
    variables, is_signalled, pendulum, tmp_path, monkeypatch
):
    flags, log = pendulum | {"env": ENV, "eval_episodes": 0}, tmp_path / "log"
    with monkeypatch.context() as patch, log.open("w") as file:
        for name, value in variables.items():
            patch.setenv(name, value)
        process = subprocess.Popen(train_command(flags), stdout=file, stderr=file)
    try:
        wait_for(lambda: "has not returned" in log.read_text() or process.poll() is not None)
        if is_signalled:
            process.send_signal(signal.SIGTERM)
        assert process.wait(120) == (75 if is_signalled else 1), log.read_text()
    finally:
        process.kill()
    said = log.read_text()
    assert f"Warning: A step of the environment {ENV} has not returned" in said and "hanging_pendulum.py, line" in said
    folder = newest_run(flags["save_dir"])
    status = json.loads((folder / "status.json").read_text())
    assert status["state"] == ("stopped" if is_signalled else "failed")
    assert status["checkpoint"] == 100 + int(variables["HANG_AT"]) - 1
    assert_same_result(train(flags), train(flags, run_group="undisturbed"), logs=["train"])


@pytest.mark.usefixtures("hanging")
def test_an_evaluation_worker_that_hangs_is_named_and_ended(tmp_path, monkeypatch, capfd):
    (tmp_path / "train.csv").touch()
    monkeypatch.setenv("HANG_AT", "1")
    pool = EpisodePool(parse_task(ENV), False, 1)
    try:
        pool.reset({0: 0})
        monkeypatch.setattr(hang_watch, "SECONDS_TO_GIVE_UP", 3)
        with pytest.raises(WorkerDied, match=f"An evaluation worker for {ENV} gave no answer for 3 s"):
            pool.step({0: np.zeros((1, 1), np.float32)})
    finally:
        pool.close()
    assert "hanging_pendulum.py, line" in capfd.readouterr().err


FORKED_HELPER = """
import os, signal
from envs.host.background import StopRequest
stop = StopRequest()
stop.listen()
stop.defer()
if not os.fork():
    signal.raise_signal(signal.SIGTERM)
    os._exit(0)
os.wait()
assert not stop.is_requested()
"""


def test_a_signal_to_a_forked_helper_does_not_stop_the_run():
    run(sys.executable, "-c", FORKED_HELPER)


AT_A_BREAKPOINT = """
import io, pdb, time
from envs.host import hang_watch
hang_watch.SECONDS_TO_GIVE_UP = 0.75
hang_watch.set_rescue(hang_watch.Rescue(lambda: False, print))
debugger = pdb.Pdb(stdin=io.StringIO("time.sleep(1.2)\\ncontinue\\n"), stdout=io.StringIO(), readrc=False)
with hang_watch.watched("A step"):
    debugger.set_trace()
    print("The step goes on.")
"""


def test_a_step_that_waits_at_a_breakpoint_has_not_hung():
    assert run(sys.executable, "-c", AT_A_BREAKPOINT).stdout == "The step goes on.\n"


SLOW_RESET = """
import time
from envs.host import hang_watch
from envs.simulators import environment
from envs.simulators.task import Task, TaskSetup
hang_watch.SECONDS_TO_GIVE_UP = 0.5
environment.seeded_reset = lambda env, seed: time.sleep(1.2) or env.reset(seed=seed)
for is_robot in (True, False):
    env = environment.Environment(Task("Pendulum-v1", setup=TaskSetup(robot=is_robot)))
    hang_watch.set_rescue(hang_watch.Rescue(lambda: False, lambda error: None))
    try:
        env.reset(0)
        print("waited")
    except hang_watch.Failed:
        print("gave up")
"""


def test_only_a_robot_may_take_any_time_to_reset():
    assert run(sys.executable, "-c", SLOW_RESET).stdout == "waited\ngave up\n"
