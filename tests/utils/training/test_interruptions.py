"""Real processes, killed and signalled."""

import json
import os
import signal
import subprocess
import time
from collections import Counter

import numpy as np
import psutil
import pytest

from envs.host.errors import UserError
from envs.host.workers import WorkerDied
from envs.simulators.task import parse_task
from tests.agents.names import by_default
from tests.helpers import assert_same_result, newest_run, run, train, train_command, wait_for
from utils.policies.evaluator import Evaluator
from utils.storage.csv_logs import read_rows

CASES = {"qam_edit": "cube-single-play", "rebrac": "pointmaze-medium-navigate", "rlpd": "cube-single-play"}
MOMENTS = ("mid-save", "mid-evaluation", "anywhere")


class Started:
    def __init__(self, flags, log):
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(train_command(flags), stdout=file, stderr=file, start_new_session=True)
        self.wait_until(lambda: "\nData " in log.read_text() and "Folder" in log.read_text(), pause=0.05)
        self.folder = next(flags["save_dir"].glob("default/*/*/seed*"))

    def wait_until(self, condition, pause=0.002):
        def happened():
            assert self.process.poll() is None, self.log.read_text()
            return condition()

        wait_for(happened, pause=pause)

    def last_step(self, name="train"):
        path = self.folder / f"{name}.csv"
        lines = path.read_text().split("\n")[1:-1] if path.exists() else []
        return int(lines[-1].partition(",")[0]) if lines else 0

    def workers(self):
        try:
            return [x for x in psutil.Process(self.process.pid).children() if "envs.host.workers" in x.cmdline()]
        except psutil.NoSuchProcess:  # git, or a worker that was just replaced
            return self.workers()

    def status(self):
        return json.loads((self.folder / "status.json").read_text())


@pytest.fixture(autouse=True)
def no_run_is_left():
    yield
    for child in psutil.Process().children():
        child.kill()


def all_gone(workers):
    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_for(lambda: all(map(is_gone, workers)), seconds=30)


def kill_and_compare(agent, kills, tmp_path):
    """Kills are spread over the run. The first one after the offline phase is at the phase change."""
    span, rng = 60, np.random.default_rng(kills)
    offline = 0 if agent == "rlpd" else span * (kills // 2)
    flags = {
        "preset": "debug",
        "agent": agent,
        "env": CASES[agent],
        "horizon_length": 5,
        "offline_steps": offline,
        "online_steps": span * (kills + 4) - offline,
        "log_interval": 3,
        "save_interval": 13,
        "eval_interval": 2 * span,
        "eval_episodes": 1,
        "save_dir": tmp_path,
    }
    whole, hit = train(flags, run_group="whole"), Counter()
    for index in range(kills):
        target = span * index + (0 if span * index == offline > 0 else int(rng.integers(14, span)))
        moment = "phase change" if target == offline else MOMENTS[(index + len(agent)) % 3]
        started = Started(flags, tmp_path / "log")
        started.wait_until(lambda: "Resuming" in started.log.read_text() or not hit, pause=0.05)  # noqa: B023
        started.wait_until(lambda: started.last_step() >= target)  # noqa: B023
        if moment == "mid-save":
            started.wait_until(lambda: list(started.folder.glob("checkpoints/.*.unfinished")), pause=0.0005)  # noqa: B023
        if moment == "mid-evaluation":
            started.wait_until(lambda: started.last_step() // (2 * span) > started.last_step("eval") // (2 * span))  # noqa: B023
        time.sleep(rng.uniform(0, 0.02) * (moment in ("anywhere", "mid-evaluation")))
        workers = started.workers()
        started.process.kill()
        assert started.process.wait() == -signal.SIGKILL and all_gone(workers)
        hit.update([moment, "online" if started.last_step() > offline else "offline"])
    print(agent, dict(hit))
    resumed = train(flags)
    assert_same_result(whole, resumed)
    assert not list(resumed.rglob("*.unfinished"))


@pytest.fixture(params=["0", pytest.param("1", marks=pytest.mark.ci)], ids=["the CPU's form", "the GPU's form"])
def both_forms(request, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", request.param)


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("agent", by_default(["rebrac"], CASES))
def test_a_killed_run_ends_as_an_undisturbed_one(agent, tmp_path):
    kill_and_compare(agent, 3, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["0", "1"])
@pytest.mark.parametrize(("agent", "kills"), [("qam_edit", 16), ("rebrac", 60), ("rlpd", 24)])
def test_a_hundred_kills(agent, kills, form, tmp_path, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", form)
    kill_and_compare(agent, kills, tmp_path)


@pytest.mark.ci
@pytest.mark.usefixtures("both_forms")
def test_signals_save_and_a_dead_worker_is_replaced(pendulum, tmp_path):
    flags = pendulum | {"online_steps": 600}
    for index, number in enumerate((signal.SIGTERM, signal.SIGUSR1, signal.SIGINT), start=1):
        started = Started(flags, tmp_path / "log")
        started.wait_until(lambda: started.last_step() > 100 * index and started.workers())  # noqa: B023
        workers = started.workers()
        os.killpg(started.process.pid, number)  # as Slurm and a terminal do
        assert started.process.wait(60) == 75 and all_gone(workers)
        assert started.status()["state"] == "stopped" and started.status()["checkpoint"] >= started.last_step()
        assert "Traceback" not in started.log.read_text()
    started = Started(flags, tmp_path / "log")
    started.wait_until(started.workers)
    started.process.send_signal(signal.SIGSTOP)
    started.workers()[0].kill()
    with pytest.raises(UserError, match="Another process"):
        train(flags)
    started.process.send_signal(signal.SIGCONT)
    assert started.process.wait(200) == 0 and "Starting the evaluation again" in started.log.read_text()
    assert_same_result(started.folder, train(flags, run_group="whole"))


@pytest.mark.parametrize(("number", "told"), [(signal.SIGUSR1, True), (signal.SIGINT, False)])
@pytest.mark.ci
def test_wandb_hears_of_a_requeue(number, told, pendulum, tmp_path, monkeypatch):
    from wandb.proto.wandb_internal_pb2 import Record

    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb home"))
    started = Started(pendulum | {"wandb": True, "online_steps": 10**6, "eval_episodes": 0}, tmp_path / "log")
    started.wait_until(lambda: any(b"train/" in x.read_bytes() for x in started.folder.glob("wandb/off*/*.wandb")), 0.1)
    started.process.send_signal(number)
    assert started.process.wait(60) == 75
    log, kinds = next(started.folder.glob("wandb/off*/*.wandb")).read_bytes(), set()
    position = 7  # LevelDB's log format, after W&B's own header
    while position < len(log):
        length, whole = int.from_bytes(log[position + 4 : position + 6], "little"), log[position + 6] == 1
        kinds |= {Record.FromString(log[position + 7 :][:length]).WhichOneof("record_type")} if whole else set()
        position += 7 + length
        position += -position % 32768 if -position % 32768 < 7 else 0
    assert "exit" in kinds and ("preempting" in kinds) == told


def test_a_closed_evaluator_starts_no_worker():
    evaluator = Evaluator(parse_task("Pendulum-v1"), False, 0, episodes=1)
    evaluator.close()
    with pytest.raises(WorkerDied, match="closed"):
        evaluator.evaluate(None, 0, None)


@pytest.mark.ci
def test_a_full_disk_keeps_the_last_checkpoint(pendulum):
    flags = pendulum | {"eval_episodes": 0, "online_steps": 600}
    folder = train(flags, online_steps=50)
    limit = (folder / "checkpoints/step_150.npz").stat().st_size + 2500  # they grow with the online data
    limited = f"import os, resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, ({limit},) * 2)\n"
    limited += "os.execv(sys.argv[1], sys.argv[1:])"
    command = train_command(flags)
    errors = run(command[0], "-c", limited, *command, code=1).stderr
    assert "The checkpoint of step 200 is kept" in errors and "Traceback" not in errors
    assert json.loads((folder / "status.json").read_text())["state"] == "failed"
    assert_same_result(train(flags), train(flags, run_group="whole"), logs=["train"])


def test_it_saves_by_the_clock(pendulum):
    train(pendulum, save_interval=0, save_minutes=1e-9, eval_episodes=0)
    folder = newest_run(pendulum["save_dir"])
    steps = sorted(int(path.stem[5:]) for path in (folder / "checkpoints").iterdir())
    assert 197 <= steps[1] < steps[2] == int(read_rows(folder / "train.csv")[-1]["step"])
