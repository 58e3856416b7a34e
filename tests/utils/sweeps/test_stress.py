"""Random mishaps befall a sweep on a real Slurm, one of whose two nodes is broken."""

import contextlib
import random
import re
import subprocess
import time

import pytest

from tests.helpers import run
from tests.utils.sweeps.local_cluster import NEEDS_SLURM, queue
from tests.utils.sweeps.stand_ins import BROKEN_SECOND_NODE, StandIns

pytestmark = NEEDS_SLURM
RUNS, LIMIT = 30, 3
MISHAPS = ["kill", "kill", "scancel", "scancel", "pre-empt", "cancel", "submit", "submit", "restart"]


class Stress:
    def __init__(self, runs, cluster, rng):
        self.runs, self._cluster, self._rng = runs, cluster, rng
        self.killed = set()
        self._finished = set()
        self._deadline = time.monotonic() + 400

    def cause(self, mishap):
        runs = self.runs
        starts = [] if mishap == "submit" else self._wait_for_victims()
        if mishap in ("submit", "cancel"):
            runs.note(mishap)
            runs.do(mishap)
        elif mishap == "restart":
            self._cluster.restart_controller()
        elif mishap == "pre-empt":
            run("sbatch", "--partition=urgent", "--cpus-per-task=4", "--output=/dev/null", "--wrap=true")
        elif starts and mishap == "kill":
            victim = self._rng.choice(starts)
            self.killed.add(victim.job)
            runs.note("kill", victim.job)
            with contextlib.suppress(ProcessLookupError):
                runs.kill_worker(victim)
        elif starts:
            job = self._rng.choice(starts).job
            if queue().get(job) == "RUNNING":
                runs.note("scancel", job)
                subprocess.run(["scancel", job], capture_output=True)  # It may have ended since.

    def _wait_for_victims(self):
        """Return the runs in progress, once there are any. Like a user, submit again if `status` says to."""
        while len(self._finished) < RUNS:
            starts = [start for start in self.runs.in_progress().values() if start.job not in self.killed]
            if starts:
                return starts
            if self.check_status():
                self.cause("submit")
            time.sleep(0.2)
        return []

    def check_status(self):
        """Compare `status` with the runs' own notes and with the queue, and return whether the queue was empty."""
        assert time.monotonic() < self._deadline, "the sweep never ended"
        runs = self.runs
        jobs_before, before = queue(), runs.in_progress()
        states = runs.states()
        after, jobs_after = runs.in_progress(), queue()
        finished = {number for number, state in enumerate(states) if state == "finished"}
        assert self._finished <= finished <= {end.run for end in runs.of("end")}
        self._finished = finished
        for number, start in before.items():
            if after.get(number) == start and start.job not in self.killed:
                assert states[number] == "running"
        # A job that ends one run and starts the next during `status` may be seen with both.
        changes = len(before.items() ^ after.items())
        started_jobs = {job for jobs in (jobs_before, jobs_after) for job, state in jobs.items() if state != "PENDING"}
        assert states.count("running") <= len(started_jobs) + changes
        if not jobs_before:
            assert not {"running", "waiting"} & set(states)
            left = re.search(r"(\d+) runs? left that no job will take", runs.do("status"))
            assert (int(left[1]) if left else 0) == RUNS - len(finished)
        return not jobs_before

    def watch(self, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.check_status()
            time.sleep(0.4)


def assert_cancelled_runs_waited_for_a_submit(events):
    for index, cancel in enumerate(events):
        later = events[index:]
        submits = [place for place, event in enumerate(later) if event.what == "submit"]
        until_submit = later[: min(submits, default=len(later))]
        stopped = set()
        for event in until_submit if cancel.what in ("scancel", "cancel") else []:
            if event.what == "stop" and cancel.job in (event.job, "-"):
                stopped.add(event.run)
            assert not (event.what in ("start", "fail") and event.run in stopped), (cancel, event)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow if seed else pytest.mark.ci) for seed in range(21)]
)
def test_each_run_finishes_once_whatever_happens_and_status_stays_true(seed, cluster, tmp_path, capsys):
    rng = random.Random(seed)
    argv = ["--partition=both", f"--max_concurrent={LIMIT}", BROKEN_SECOND_NODE]
    runs = StandIns(tmp_path, capsys, RUNS, *argv, seconds=1, seconds_to_save=0.3)
    stress = Stress(runs, cluster, rng)
    stress.cause("submit")
    for mishap in rng.sample(MISHAPS, len(MISHAPS)):
        stress.watch(rng.choice([0, 0.5, 1]))
        stress.cause(mishap)
    stress.cause("submit")  # From here on it gets no help, and the second node is still broken.
    while not stress.check_status():
        time.sleep(0.4)
    runs.assert_each_finished_once(stress.killed)
    assert runs.most_at_once() == LIMIT and runs.of("fail") and runs.of("stop")
    assert_cancelled_runs_waited_for_a_submit(runs.events())
