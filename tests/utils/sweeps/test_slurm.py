"""On a real one-node Slurm, which listens on loopback only."""

import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from scripts import sweep
from tests.helpers import as_argv, assert_same_result, run, train, wait_for
from utils.storage.csv_logs import read_rows
from utils.sweeps import slurm
from utils.sweeps.sweep_folder import SweepFolder

pytestmark = [
    pytest.mark.ci,
    pytest.mark.xdist_group("slurm"),
    pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("slurmctld"), reason="needs root and Slurm's daemons"),
]
MOST_JOBS = 6
RESTART_SOON = "starttime=now+2"  # Slurm kills a job that starts within the second of its requeue
AWKWARD = 'it\'s "50%j" of $HOME #1'


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        home, host = Path(name), socket.gethostname().partition(".")[0]
        (home / "key").write_bytes(os.urandom(256))
        (home / "key").chmod(0o600)
        settings = {
            "ClusterName": "tests",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
            "AuthInfo": f"socket={home}/munge",
            "StateSaveLocation": home / "state",
            "SlurmdSpoolDir": home / "spool",
            "SlurmctldPidFile": home / "controller.pid",
            "SlurmdPidFile": home / "node.pid",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "MailProg": shutil.which("true"),
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=24000",
            "PartitionName": "only Nodes=ALL Default=YES",
            "MaxJobCount": MOST_JOBS,
            "MinJobAge": 2,
        }
        (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        files = [f"--{kind}-file={home / kind}" for kind in ("key", "pid", "seed")]
        daemons = [subprocess.Popen(["munged", "--foreground", "--force", f"--socket={home}/munge", *files])]
        try:
            wait_for((home / "munge").exists, 30)
            daemons += [subprocess.Popen([daemon, "-D"]) for daemon in ("slurmctld", "slurmd")]
            wait_for(lambda: subprocess.getoutput("sinfo --noheader --format=%T") == "idle", 90, pause=1)
            yield
            run("scancel", "--partition=only")
            wait_for(lambda: not queue(), 60, pause=1)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


def queue():
    return dict(line.split() for line in run("squeue", "--noheader", "--array", "--format=%i %T").stdout.splitlines())


def write(flags, out, *argv):
    flags = {name: value for name, value in flags.items() if name != "save_dir"}
    sweep.main(["write", "custom", f"--out={out}", *as_argv(flags), "--gpus=0", "--cpus_per_run=1", *argv])
    return SweepFolder(out)


def states(folder, capsys):
    capsys.readouterr()
    sweep.main(["status", str(folder.path), "--json"])
    return [entry["state"] for entry in json.loads(capsys.readouterr().out)]


def test_arrays_run_to_the_end_and_only_failures_run_again(pendulum, tmp_path, capsys):
    argv = ["--seeds=0-2", "--runs_per_gpu=2", "--array_limit=1", "--max_concurrent=1", f"--tags={AWKWARD}"]
    folder = write(pendulum | {"eval_episodes": 0}, tmp_path / AWKWARD, *argv)
    commands = folder.path / "commands.txt"
    commands.write_text(commands.read_text().replace("--seed=0", "--seed=zero"))
    run("sbatch", folder.path / "array00.sbatch")  # by hand, from another folder
    sweep.main(["submit", str(folder.path)])
    assert len(queue()) == 2 and states(folder, capsys)[2] == "waiting"
    wait_for(lambda: not queue(), pause=1)
    assert states(folder, capsys) == ["failed", "finished", "finished"]
    assert [json.loads(x.read_text())["config"]["tags"] for x in folder.path.glob("runs/*/*/*/*/config.json")] == [
        [AWKWARD]
    ] * 2
    assert len(list(folder.path.glob("logs/job-*.out"))) == 2
    sweep.main(["submit", str(folder.path)])
    assert len(queue()) == 1
    wait_for(lambda: not queue(), pause=1)
    sweep.main(["status", str(folder.path)])
    assert "--seed=zero is not valid" in capsys.readouterr().out


SLEEPER = """
trap "exit 75" TERM
echo "start $1" >>"$2"
sleep "$3" || exit 75 # Slurm may signal it before this shell
echo "end $1" >>"$2"
"""


def write_sleepers(out, count, seconds, *argv):
    """A real sweep whose runs only note their start and end."""
    folder = write({"preset": "debug"}, out, f"--seeds=0-{count - 1}", *argv)
    (out / "sleeper.sh").write_text(SLEEPER)
    (out / "events").touch()
    (out / "commands.txt").write_text("".join(f"sh sleeper.sh {n} events {seconds}\n" for n in range(count)))
    return SweepFolder(folder.path)


def events(folder):
    return [line.split() for line in (folder.path / "events").read_text().splitlines()]


def assert_each_ran_once(folder, capsys):
    """Returns the most that ran at once."""
    wait_for(lambda: not queue(), pause=1)
    assert set(states(folder, capsys)) == {"finished"}
    assert sorted(int(n) for what, n in events(folder) if what == "start") == list(range(len(folder.commands)))
    return max(itertools.accumulate(1 if what == "start" else -1 for what, _ in events(folder)))


@pytest.fixture
def no_old_jobs():
    """They count toward MaxJobCount until Slurm forgets them."""
    wait_for(lambda: not run("squeue", "--noheader", "--states=all").stdout, pause=1)


def test_a_sweep_larger_than_the_queue_feeds_itself(tmp_path, capsys, no_old_jobs):
    folder = write_sleepers(tmp_path / "sweep", 4 * MOST_JOBS, 0.5, "--array_limit=10")
    sweep.main(["submit", str(folder.path)])
    said = capsys.readouterr().out
    assert "held back" in said and "not started" not in said
    assert assert_each_ran_once(folder, capsys) > 2


def test_the_limit_holds_after_a_second_submit(tmp_path, capsys, monkeypatch, no_old_jobs):
    folder = write_sleepers(tmp_path / "sweep", 12, 1.5, "--max_concurrent=2")
    for failed_before in folder.commands[:9]:
        folder.record(failed_before, "finished")
    sweep.main(["submit", str(folder.path)])
    for failed_before in folder.commands[:9]:
        folder.record(failed_before, "failed")
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_STATES", "TIMEOUT")
        patch.setenv("SQUEUE_PARTITION", "another")
        for _ in range(2):
            sweep.main(["submit", str(folder.path)])
    assert assert_each_ran_once(folder, capsys) == 2


LINGERING_SCONTROL = f"""#!{sys.executable}
import subprocess, sys, time
code = subprocess.call([{shutil.which("scontrol")!r}, *sys.argv[1:]])
time.sleep(1 if "requeue" in sys.argv else 0)  # so that the requeue's SIGTERM finds it running
sys.exit(code)
"""


def test_a_requeued_job_keeps_the_work_it_took_and_cancel_ends_it_all(tmp_path, capsys, no_old_jobs):
    folder = write_sleepers(tmp_path / "sweep", 4, 4, "--max_concurrent=1", "--mem=")
    (tmp_path / "scontrol").write_text(LINGERING_SCONTROL)
    (tmp_path / "scontrol").chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slurm, "MOST_QUEUED", 1)
        patch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        sweep.main(["submit", str(folder.path)])
    (job,) = queue()
    wait_for(lambda: ["start", "1"] in events(folder))
    run("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: queue().get(job) == "PENDING", pause=0.5)
    assert list(queue()) == [job]
    assert states(folder, capsys) == ["finished", "waiting", "waiting", "waiting"]
    run("scontrol", "update", f"jobid={job}", RESTART_SOON)
    wait_for(lambda: events(folder).count(["start", "1"]) == 2)
    sweep.main(["cancel", str(folder.path)])
    wait_for(lambda: not queue(), pause=0.5)
    assert states(folder, capsys) == ["finished", "stopped", "not started", "not started"]


def test_a_node_smaller_than_the_default_memory_still_takes_the_job(tmp_path, capsys, no_old_jobs):
    folder = write_sleepers(tmp_path / "sweep", 1, 0, "--gpus=0", "--runs_per_gpu=4", "--cpus_per_run=1")
    for name in ("array00.sbatch", "sweep.json"):
        (folder.path / name).write_text((folder.path / name).read_text().replace("20G", "99G"))
    sweep.main(["submit", str(folder.path)])
    assert "No node offers the default --mem=99G" in capsys.readouterr().out
    assert_each_ran_once(folder, capsys)


def test_a_job_outlives_requeues_and_its_time_limit_but_not_scancel(pendulum, tmp_path, capsys):
    flags = pendulum | {"online_steps": 3000, "eval_interval": 500, "save_interval": 500, "keep": "all"}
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
