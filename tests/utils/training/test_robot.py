"""Runs on a stand-in robot, which is another process that runs in real time and takes one client."""

import json
import signal
import subprocess
import sys
import time
from collections import Counter

import jax
import numpy as np
import pytest

import qam
from envs.host.command_exit import Failed
from envs.host.errors import UserError
from scripts import evaluate
from tests.envs.simulators import stand_in_robot
from tests.envs.simulators.stand_in_robot import HELP, HELPED_STEPS, STEPS
from tests.helpers import ROOT, final_arrays, newest_run, record, rows, train, train_command, wait_for
from utils.storage.csv_logs import read_columns

pytestmark = [pytest.mark.ci, pytest.mark.xdist_group("robot")]
RAIL = "tests.envs.simulators.stand_in_robot:Rail-v0"


class Machine:
    def __init__(self, log):
        self._log = log
        self.process = subprocess.Popen([sys.executable, stand_in_robot.__file__, log], stdout=subprocess.PIPE)
        self.port = int(self.process.stdout.readline())

    def events(self, kind=None):
        events = [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]
        return [event for event in events if kind in (None, event["event"])]

    def counts(self):
        return Counter(event["event"] for event in self.events())

    def episodes(self):
        """Return the steps that followed each reset."""
        episodes = []
        for event in self.events():
            if event["event"] == "reset":
                episodes.append([])
            elif event["event"] == "step":
                episodes[-1].append(event)
        return episodes

    def lengths(self):
        return [len(episode) for episode in self.episodes()]


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path / "machine.jsonl")
    with machine.process:
        yield machine
        machine.process.kill()


@pytest.fixture
def flags(pendulum, machine):
    steps = {"offline_steps": 4, "online_steps": 30, "start_training": 5, "eval_interval": 0, "eval_episodes": 1}
    return pendulum | steps | {"env": RAIL, "env_kwargs": f"port={machine.port}", "robot": True, "log_interval": 0}


def taken(*episodes):
    return [step["taken"] for episode in episodes for step in episode]


def stored_actions(folder):
    return 2 * final_arrays(folder)["online/actions"][:, 0]


def test_evaluation_takes_turns_and_the_buffer_holds_what_the_robot_did(flags, machine, capsys):
    folder = train(flags, eval_interval=10, log_interval=16)
    # Evaluations are due at steps 4, 10, 20, 30 and 34, and training episodes end at 16, 28 and 34.
    assert machine.lengths() == [12, 12, 12, 12, 12, 6, 12, 12] and machine.counts()["connect"] == 1
    np.testing.assert_allclose(stored_actions(folder), taken(*machine.episodes()[1:6:2]), atol=1e-6)
    assert (stored_actions(folder) == HELP).sum() == 3 * len(HELPED_STEPS)
    evaluations, training = read_columns(folder / "eval.csv"), read_columns(folder / "train.csv")
    assert evaluations["step"].tolist() == [4, 10, 20, 30, 34]
    np.testing.assert_allclose(evaluations["intervention_share"], 2 / 12)
    np.testing.assert_allclose(training["online/intervention_share"], [np.nan, 2 / 12, 3 / 16, 1 / 2])
    said = capsys.readouterr()
    assert "a person took 16.7% of the steps" in said.out and "random" not in said.out + said.err
    for log in (evaluations, {name: column[1:] for name, column in training.items()}):
        assert (log["time/action_lateness_mean"] > 0).all()
        assert (log["time/action_lateness_mean"] <= log["time/action_lateness_max"]).all()


@pytest.mark.parametrize("start", [{"offline_steps": 0}, {"agent": "fql", "pretrain_steps": 3}])
def test_nothing_compiles_after_the_robots_first_motion(start, flags, machine):
    compiled = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append((time.time(), fun_name))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        train(flags | start, log_interval=7, save_interval=9, eval_interval=15)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    first_motion = machine.events("reset")[0]["time"]
    assert compiled and [name for when, name in compiled if when > first_motion] == []


def test_the_buffer_grows_only_between_episodes(flags, machine, monkeypatch):
    from utils.training.online_buffer import OnlineBuffer

    sizes, copy = [], OnlineBuffer.copy_to_device
    monkeypatch.setattr("utils.training.online_buffer.FIRST_ROWS", 24)
    monkeypatch.setattr(OnlineBuffer, "copy_to_device", lambda self: sizes.append(self.size) or copy(self))
    folder = train(flags, eval_episodes=0)
    assert set(sizes) == {0, STEPS}
    np.testing.assert_allclose(stored_actions(folder), taken(*machine.episodes()), atol=1e-6)


def test_a_robot_that_says_so_needs_no_flag_and_gets_random_actions_only_if_asked(flags, machine, monkeypatch, capsys):
    monkeypatch.setattr("agents.rebrac.ReBRAC.explores_uniformly", True)
    flags |= {"robot": False, "env_kwargs": f"port={machine.port},says_so=true", "eval_episodes": 0}
    flags |= {"online_steps": 3, "start_training": 3}
    default, policys, random = (train(flags, uniform_warm_up=asked) for asked in ("none", False, True))
    assert machine.lengths() == [3, 3, 3] and record(default)["config"]["robot"]
    uniform = stored_actions(random)
    assert not np.isin(stored_actions(default), uniform).any() and not np.isin(stored_actions(policys), uniform).any()
    assert capsys.readouterr().out.count("first 3 online actions are random") == 1


def test_a_stopped_run_resumes_with_a_new_episode_and_no_replay(flags, machine, tmp_path):
    flags |= {"online_steps": 200, "eval_episodes": 2}
    with subprocess.Popen(train_command(flags), cwd=ROOT) as process:
        wait_for(lambda: machine.counts()["step"] >= 3, pause=0.002)
        process.send_signal(signal.SIGINT)  # This is in the first evaluation, which must not hold up the stop.
    assert process.returncode == 75 and machine.counts()["step"] < 2 * STEPS
    earlier = len(machine.episodes())
    with subprocess.Popen(train_command(flags), cwd=ROOT) as process:
        wait_for(lambda: len(machine.episodes()) > earlier + 3 and 2 <= machine.lengths()[-1] <= 4, pause=0.002)
        process.send_signal(signal.SIGTERM)
    folder = newest_run(flags["save_dir"])
    assert process.returncode == 75 and train(flags) == folder
    training = machine.episodes()[earlier + 2 : -2]
    np.testing.assert_allclose(stored_actions(folder), taken(*training), atol=1e-6)
    ends = np.flatnonzero(final_arrays(folder)["online/terminals"]) + 1
    assert ends.tolist()[: len(training) - 1] == np.cumsum([len(episode) for episode in training[:-1]]).tolist()
    assert [row["step"] for row in rows(folder, "eval")] == ["4", "204"] and not machine.events("refused")


def test_a_fault_of_the_robot_loses_none_of_its_steps(flags, machine):
    flags |= {"eval_episodes": 0, "env_kwargs": f"port={machine.port},breaks_at=18"}
    with pytest.raises(Failed, match="the cable was pulled.*stand_in_robot.py.*checkpoint of step 21 is kept"):
        train(flags)
    folder = train(flags)
    assert machine.lengths() == [12, 5, 12, 1]
    np.testing.assert_allclose(stored_actions(folder), taken(*machine.episodes()), atol=1e-6)


def test_a_stored_run_uses_one_connection_at_a_time_and_only_the_policys_actions(flags, machine, capsys):
    run = qam.load(train(flags, online_steps=0, eval_episodes=0))
    assert len(run.data) and set(machine.counts()) == {"connect"}
    episode = run.rollout()
    np.testing.assert_allclose(episode["actions"][:, 0], taken(*machine.episodes()), atol=1e-6)
    assert (np.flatnonzero(episode["intervened"]) + 1).tolist() == list(HELPED_STEPS)
    assert run.evaluate(episodes=2)["length"] == STEPS
    evaluate.main([str(run.folder), "--episodes=2"])
    for film in (lambda: run.rollout(frames=True), lambda: evaluate.main([str(run.folder), "--video_episodes=1"])):
        with pytest.raises(UserError, match="is a robot, and filming"):
            film()
    assert machine.lengths() == [STEPS] * 5 and not machine.events("refused")


def test_a_simulators_run_moves_to_a_robot(machine, pendulum, capsys):
    in_simulation = {"dataset": "generated", "generate_episodes": 2, "env_kwargs": "g=9", "uniform_warm_up": True}
    source = train(pendulum | in_simulation, offline_steps=4, online_steps=0, eval_episodes=0)
    to_robot = {"env": RAIL, "env_kwargs": f"port={machine.port}"}
    evaluate.main(["--robot", str(source), *(f"--{name}={value}" for name, value in to_robot.items()), "--episodes=1"])
    moved = {"init_from": source, "robot": True, "save_dir": pendulum["save_dir"], "eval_episodes": 1}
    folder = train(moved | to_robot, online_steps=5)
    said = capsys.readouterr()
    assert f"trained on Pendulum-v1, and goes on in {RAIL}" in said.out and "random" not in said.out + said.err
    assert machine.lengths() == [STEPS, STEPS, 5, STEPS]
    before, after = final_arrays(source), final_arrays(folder)  # Updates have not started yet.
    assert all(np.array_equal(before[name], after[name]) for name in before if name.startswith("agent/params"))
