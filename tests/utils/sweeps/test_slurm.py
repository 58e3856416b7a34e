"""On a real Slurm, which listens on loopback only."""

import json
import os
import shutil
import sys
from collections import Counter
from pathlib import Path

import psutil
import pytest

from scripts import sweep
from tests.helpers import assert_same_result, run, train, unpack, wait_for
from tests.utils.sweeps.local_cluster import MOST_JOBS, NEEDS_SLURM, queue
from tests.utils.sweeps.stand_ins import BROKEN_SECOND_NODE, StandIns, states, write
from utils.storage.csv_logs import read_rows
from utils.sweeps import slurm
from utils.sweeps.sweep_folder import SweepFolder

pytestmark = [pytest.mark.ci, pytest.mark.usefixtures("cluster"), *NEEDS_SLURM]
RESTART_SOON = "starttime=now+2"  # Slurm kills a job that starts within the second of its requeue
AWKWARD = 'it\'s "50%j" of $HOME #1'


def wait_for_no_jobs():
    wait_for(lambda: not queue(), pause=0.2)


def test_a_sweep_larger_than_the_queue_finishes_after_cancel_and_an_immediate_submit(tmp_path, capsys, monkeypatch):
    # Jobs that have ended count toward MaxJobCount until Slurm forgets them.
    wait_for(lambda: not run("squeue", "--noheader", "--states=all").stdout, pause=1)
    run("sbatch", "--hold", f"--array=1-{MOST_JOBS - 4}", "--output=/dev/null", "--wrap=true")
    others = queue()
    runs = StandIns(tmp_path, capsys, 16, seconds_to_save=2)
    runs.hold(range(16))
    assert "Slurm has no room for" in runs.do("submit")
    jobs = len(queue()) - len(others)
    assert 2 <= jobs <= 4 and set(runs.states()) <= {"running", "waiting"}
    wait_for(lambda: len(runs.in_progress()) == jobs)
    monkeypatch.setattr(slurm, "SECONDS_BETWEEN_TRIES", 1)
    runs.do("cancel")
    said = runs.do("submit")
    assert f"Waiting for {jobs} jobs to finish saving" in said and "Submitted" in said
    runs.release(range(16))
    wait_for(lambda: queue() == others, pause=0.5)
    assert len(runs.of("stop")) == jobs
    runs.assert_each_finished_once()


def test_a_second_submit_uses_the_whole_limit_and_no_more(tmp_path, capsys, monkeypatch):
    runs = StandIns(tmp_path, capsys, 10, "--max_concurrent=4", "--partition=both")
    runs.hold(range(10))
    for failed_before in runs.folder.commands[3:]:
        runs.folder.record(failed_before, "failed", failed_in={"1": "first", "2": "first", "3": "first"})
    with runs.only(3):
        runs.do("submit")
        wait_for(lambda: len(runs.in_progress()) == 3)
    assert runs.states() == ["running"] * 3 + ["failed"] * 7
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_STATES", "TIMEOUT")
        patch.setenv("SQUEUE_PARTITION", "another")
        for _ in range(2):
            runs.do("submit")
    assert len(queue()) == 4
    run("sbatch", "--array=0", runs.folder.path / "array00.sbatch")  # One too many, by hand.
    wait_for(lambda: len(queue()) == 4, pause=0.5)
    runs.release(range(3))
    wait_for(lambda: len(runs.of("end")) == 3 and len(runs.in_progress()) == 4)
    runs.release(range(3, 10))
    wait_for_no_jobs()
    runs.assert_each_finished_once()
    assert runs.most_at_once() == 4


@pytest.mark.parametrize("count", [3, 20])
def test_a_broken_node_fails_a_few_tries_and_no_run(count, tmp_path, capsys):
    """It is the only free node, so every pending job would go there in turn."""
    blocker = run("sbatch", "--parsable", "--cpus-per-task=4", "--output=/dev/null", "--wrap=sleep 300").stdout.strip()
    wait_for(lambda: queue()[blocker] == "RUNNING", pause=0.2)
    runs = StandIns(tmp_path, capsys, count, "--partition=both", "--max_concurrent=12", BROKEN_SECOND_NODE)
    runs.do("submit")
    wait_for(lambda: runs.of("fail") and set(queue().values()) != {"RUNNING"} and not runs.jobs_on("second"), pause=1)
    said = runs.do("status")
    assert f"{count} runs: {count} waiting" in said and "stopped on node second" in said
    run("scancel", blocker)
    wait_for_no_jobs()
    runs.assert_each_finished_once()
    failures = Counter(event.job for event in runs.of("fail"))
    assert max(failures.values()) == 2 and len(failures) <= 8  # The node holds four jobs at once.


def test_status_shows_jobs_that_died_in_their_set_up(tmp_path, capsys):
    runs = StandIns(tmp_path, capsys, 24, "--max_concurrent=2", "--setup=test -e mended || module load cuda || exit")
    runs.do("submit")
    wait_for_no_jobs()
    said = runs.do("status")
    assert "2 jobs died before a run began" in said and said.count("module: command not found") == 2
    assert "on node first" in said and "24 runs left that no job will take" in said
    (runs.folder.path / "mended").touch()
    with runs.only(1):
        runs.do("submit")
        wait_for_no_jobs()
        assert runs.do("status") == "1 runs: 1 finished\n"


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_new_submit_keeps_off_a_node_where_the_set_up_failed(is_mended, tmp_path, capsys):
    setup = '[ "$SLURMD_NODENAME" != second ] || exit'
    runs = StandIns(tmp_path, capsys, 2, "--partition=both", f"--setup={setup}")
    runs.do("submit")
    wait_for_no_jobs()
    said = runs.do("status")
    assert "2 jobs died before a run began" in said and "#SBATCH --exclude=second" in said
    if is_mended:
        script = runs.folder.path / "array00.sbatch"
        script.write_text(script.read_text().replace(setup, ""))
    assert ("keep off these nodes, where jobs have failed: second" in runs.do("submit")) != is_mended
    wait_for_no_jobs()
    runs.assert_each_finished_once()
    assert {state.node for state in runs.folder.states()} == {"second" if is_mended else "first"}


def test_runs_that_fail_everywhere_are_tried_a_few_times_and_stop_no_other(tmp_path, capsys):
    runs = StandIns(tmp_path, capsys, 8, "--max_concurrent=2")
    (runs.folder.path / "bad.0").touch()
    (runs.folder.path / "bad.4").touch()
    runs.do("submit")
    wait_for_no_jobs()
    assert runs.states() == ["failed", "finished", "finished", "finished"] * 2
    tries = Counter(event.run for event in runs.of("fail"))
    assert {tries[0], tries[4]} <= {2, 3}


def test_a_pre_empted_or_killed_run_goes_on_and_a_cancelled_one_does_not(tmp_path, capsys):
    runs = StandIns(tmp_path, capsys, 4, "--partition=both", "--max_concurrent=4", "--sbatch=--nodelist=first")
    runs.hold(range(4))
    runs.do("submit")
    wait_for(lambda: len(runs.in_progress()) == 4)
    run("scancel", runs.in_progress()[0].job)
    runs.kill_worker(runs.in_progress()[1])
    wait_for(lambda: len(queue()) == 2, pause=0.5)
    runs.release([0, 1])
    run("sbatch", "--partition=urgent", "--cpus-per-task=4", "--output=/dev/null", "--wrap=true")
    wait_for(lambda: len(runs.of("stop")) == 4)
    runs.release([2, 3])
    wait_for_no_jobs()
    assert runs.states() == ["stopped", "finished", "finished", "finished"]
    assert "1 run left that no job will take" in runs.do("status")
    # This is how a job submits another. It may then be killed before it has noted anything about that.
    run("sbatch", "--array=0", runs.folder.path / "array00.sbatch", "sweep")
    wait_for_no_jobs()
    assert runs.states()[0] == "stopped"
    run("sbatch", "--array=0", runs.folder.path / "array00.sbatch")  # This counts as a submit.
    wait_for_no_jobs()
    runs.assert_each_finished_once()


def test_jobs_run_to_the_end_and_only_failures_run_again(pendulum, tmp_path, capsys):
    argv = ["--seeds=0-2", "--runs_per_gpu=2", "--array_limit=1", "--max_concurrent=1", f"--tags={AWKWARD}"]
    folder = write(pendulum | {"eval_episodes": 0}, tmp_path / AWKWARD, *argv)
    commands = folder.path / "commands.txt"
    commands.write_text(commands.read_text().replace("--seed=0", "--seed=zero"))
    run("sbatch", folder.path / "array00.sbatch")  # by hand, from another folder
    assert len(queue()) == 1 and states(folder, capsys)[2] == "waiting"
    wait_for_no_jobs()
    assert states(folder, capsys) == ["failed", "finished", "finished"]
    assert [json.loads(x.read_text())["config"]["tags"] for x in folder.path.glob("runs/*/*/*/*/config.json")] == [
        [AWKWARD]
    ] * 2
    assert len(list(folder.path.glob("logs/job-*.out"))) == 1
    sweep.main(["submit", str(folder.path)])
    assert len(queue()) == 1
    wait_for_no_jobs()
    sweep.main(["status", str(folder.path)])
    assert "--seed=zero is not valid" in capsys.readouterr().out


# The tests' cluster can't serve --clusters, so these note each command and pass it on without that option.
NOTING_COMMAND = """#!/bin/bash
echo "$(basename "$0") $*" >>{notes}
words=()
for word; do [[ $word = --clusters=* ]] || words+=("$word"); done
[[ $0 != *sbatch ]] || {{ grep -v -e --clusters "${{words[-2]}}" >{notes}.sbatch; words[-2]={notes}.sbatch; }}
exec {real} "${{words[@]}}"
"""


def test_the_sweeps_options_win_and_reach_its_cluster(tmp_path, capsys, monkeypatch):
    runs = StandIns(tmp_path, capsys, 2, "--partition=both", "--time=50", "--sbatch=--hold --clusters=far")
    notes = tmp_path / "notes"
    for name in ("sbatch", "squeue", "scancel"):
        (tmp_path / name).write_text(NOTING_COMMAND.format(notes=notes, real=shutil.which(name)))
        (tmp_path / name).chmod(0o755)
    theirs = {"PARTITION": "urgent", "TIMELIMIT": "7", "JOB_NAME": "mine", "GRES": "gpu:1", "ACCOUNT": "lab"}
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        for name, value in theirs.items():
            patch.setenv(f"SBATCH_{name}", value)
        assert "2 pending (JobHeldUser)" in runs.do("submit")
        listed = run("/usr/bin/env", "-i", f"SLURM_CONF={os.environ['SLURM_CONF']}", "squeue", "-ho%P %l %a").stdout
        assert listed.split() == ["both", "50:00", "lab"]  # The sweep names no account, so the variable's is used.
        assert "Cancelled 2 jobs" in runs.do("cancel")
    commands = [line.split() for line in notes.read_text().splitlines()]
    assert {words[0] for words in commands} == {"sbatch", "squeue", "scancel"}
    assert all("--clusters=far" in words for words in commands) and not queue()


LINGERING_SCONTROL = f"""#!{sys.executable}
import subprocess, sys, time
code = subprocess.call([{shutil.which("scontrol")!r}, *sys.argv[1:]])
time.sleep(1 if "requeue" in sys.argv else 0)  # so that the requeue's SIGTERM finds it running
sys.exit(code)
"""


def test_a_job_requeues_itself_near_its_time_limit_and_cancel_ends_it_all(tmp_path, capsys, monkeypatch):
    runs = StandIns(tmp_path, capsys, 4, "--max_concurrent=1", "--mem=")
    runs.hold([1])
    (tmp_path / "scontrol").write_text(LINGERING_SCONTROL)
    (tmp_path / "scontrol").chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        runs.do("submit")
    (job,) = queue()
    wait_for(lambda: 1 in runs.in_progress())
    run("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: queue().get(job) == "PENDING", pause=0.5)
    assert list(queue()) == [job]
    assert runs.states() == ["finished", "waiting", "waiting", "waiting"]
    run("scontrol", "update", f"jobid={job}", "requeue=0", RESTART_SOON)
    wait_for(lambda: 1 in runs.in_progress())
    run("scancel", "--batch", "--signal=USR1", job)  # This time Slurm refuses, so a new job takes its place.
    wait_for(lambda: any(event.job != job for event in runs.in_progress().values()))
    runs.do("cancel")
    wait_for_no_jobs()
    assert runs.states() == ["finished", "stopped", "not started", "not started"]


def test_a_node_smaller_than_the_default_memory_still_takes_the_job(tmp_path, capsys):
    runs = StandIns(tmp_path, capsys, 1, "--runs_per_gpu=4")
    for path in (runs.folder.path / "array00.sbatch", runs.folder.path / "sweep.json"):
        path.write_text(path.read_text().replace("20G", "99G"))
    assert "No node offers the default --mem=99G" in runs.do("submit")
    wait_for_no_jobs()
    runs.assert_each_finished_once()


def test_stored_sweeps_are_submitted_cancelled_and_finished(tmp_path, capsys):
    sweeps = []
    for fixture in ("sweep_format_1", "sweep_format_1_with_backlog", "sweep_format_2"):
        folder = SweepFolder(unpack(fixture, tmp_path / fixture) / "sweep")
        script = folder.path / "array00.sbatch"
        text = script.read_text().replace("exec python ", f"exec {sys.executable} ")
        script.write_text(text.replace("--array=0-2", "--array=0-2%1"))
        runs = StandIns(tmp_path, capsys, 3, folder=folder)
        runs.hold(range(3))
        assert "Submitted" in runs.do("submit")
        sweeps.append(runs)
    for runs in sweeps:
        wait_for(runs.in_progress)
        assert sorted(runs.states()) == ["running", "waiting", "waiting"]
        runs.do("cancel")
    wait_for_no_jobs()
    for runs in sweeps:
        assert sorted(runs.states()) == ["not started", "not started", "stopped"]
        runs.release(range(3))
        runs.do("submit")
    wait_for_no_jobs()
    for runs in sweeps:
        runs.assert_each_finished_once()


def test_a_job_outlives_requeues_and_its_time_limit_but_not_scancel(pendulum, tmp_path, capsys):
    flags = pendulum | {"online_steps": 1200, "eval_interval": 500, "save_interval": 500, "keep": "all"}
    folder = write(flags, tmp_path / "sweep", "--time=30", "--warn_seconds=100", f"--python={sys.executable}")

    def last_step():
        return max((int(row["step"]) for path in folder.path.rglob("train.csv") for row in read_rows(path)), default=0)

    def hold_after(step):
        """Pauses the run, so that however fast this machine is, the signal finds it in mid-run."""
        wait_for(lambda: last_step() > step)
        (trainer,) = (
            x
            for x in psutil.process_iter(["cmdline", "cwd"])
            if "code/main.py" in (x.info["cmdline"] or ()) and x.info["cwd"] == str(folder.path)
        )
        trainer.suspend()
        return trainer

    def restart(job):
        wait_for(lambda: queue().get(job) == "PENDING", pause=0.5)
        assert folder.outcome(folder.commands[0])[0] == "stopped" and states(folder, capsys) == ["waiting"]
        run("scontrol", "update", f"jobid={job}", "timelimit=30", RESTART_SOON)

    sweep.main(["submit", str(folder.path)])
    (job,) = queue()
    hold_after(50)
    run("scontrol", "requeue", job)  # as pre-emption does; Slurm wakes the job to signal it
    restart(job)

    trainer = hold_after(last_step() + 100)
    run("scontrol", "update", f"jobid={job}", "timelimit=2")
    wait_for(lambda: "ShdPnd:\t0000000000000000" not in Path(f"/proc/{trainer.pid}/status").read_text(), pause=0.5)
    trainer.resume()
    restart(job)

    hold_after(last_step() + 100)
    run("scancel", job)
    wait_for(lambda: not queue(), pause=0.5)
    assert states(folder, capsys) == ["stopped"]
    sweep.main(["submit", str(folder.path)])
    wait_for(lambda: not queue(), pause=1)
    assert folder.log(folder.commands[0]).read_text().count("Resuming from step") == 3
    assert_same_result(next(folder.path.glob("runs/*/*/*/seed*")), train(flags))
