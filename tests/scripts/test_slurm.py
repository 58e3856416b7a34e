"""On a real one-node Slurm, which listens on loopback only."""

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
from utils.logs import read_rows
from utils.sweeps.folder import SweepFolder

pytestmark = [
    pytest.mark.ci,
    pytest.mark.xdist_group("slurm"),
    pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("slurmctld"), reason="needs root and Slurm's daemons"),
]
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
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2",
            "PartitionName": "only Nodes=ALL Default=YES",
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
        run("scontrol", "update", f"jobid={job}", "timelimit=30", "starttime=now")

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
