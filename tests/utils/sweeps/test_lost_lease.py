"""A runner that was paused for so long that another process removed its lease on a run."""

import os
import signal
import subprocess
import sys
import time

import pytest

from envs.host.locks import LEASE_SECONDS
from tests.helpers import wait_for
from tests.utils.sweeps.stand_ins import write

RUNNER = """
import pathlib, sys
from utils.sweeps import runner, sweep_folder
runner.SECONDS_BETWEEN_LOCK_CHECKS = 0.1
folder = sweep_folder.SweepFolder(pathlib.Path(sys.argv[1]))
runner.Runner(folder, [{}]).run(folder.commands)
"""


@pytest.fixture
def paused(tmp_path):
    """Yield a sweep of one run, and the paused process that runs it, whose lease has expired."""
    folder = write({"preset": "debug", "keep": "none"}, tmp_path / "sweep")
    (folder.path / "commands.txt").write_text("sleep 60\n")
    folder.read_commands()
    with subprocess.Popen([sys.executable, "-u", "-c", RUNNER, folder.path], stdout=subprocess.PIPE) as process:
        try:
            assert b"started" in process.stdout.readline()
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            os.utime(next(folder.path.glob("state/*.lock")), (time.time() - LEASE_SECONDS - 1,) * 2)
            assert folder.outcome(folder.commands[0])[0] == "failed"
            yield folder, process
        finally:
            process.kill()


@pytest.mark.parametrize("was_tried_by_another", [False, True])
def test_it_takes_the_lease_again(was_tried_by_another, paused):
    folder, process = paused
    (only,) = folder.commands
    if was_tried_by_another:
        folder.record(only, "failed", "Another process is training it.")
    process.send_signal(signal.SIGCONT)
    wait_for(lambda: folder.outcome(only) == ("running", ""), 10)
    assert folder.stored_state(only).pid == process.pid


@pytest.mark.parametrize("state", ["running", "finished"])
def test_it_stops_a_run_that_another_runner_has_taken(state, paused):
    folder, process = paused
    (only,) = folder.commands
    with folder.lock(only) as lock:
        folder.record(only, state)
        if state == "finished":
            lock.release()
        process.send_signal(signal.SIGCONT)
        assert process.wait(10) == 0
        assert folder.outcome(only)[0] == state and folder.stored_state(only).pid == os.getpid()
