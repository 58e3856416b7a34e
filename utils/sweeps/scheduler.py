"""Calls Slurm's commands, such as sbatch and squeue, and reads their answers."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

from envs.host.errors import UserError

# What sbatch says when a limit on the number of jobs is reached. The first two phrases come from the cluster's
# MaxJobCount, and the last from the MaxSubmitJobs of an association (a user's account) or a QOS (quality of service).
_QUEUE_FULL_MESSAGE = re.compile(r"temporarily|queue full|(Max|Grp)Submit", re.IGNORECASE)
# The environment variables that describe the current job, and would be wrong in a job that it submits.
_CURRENT_JOB_VARIABLE = re.compile(
    r"SLURM_(?!CONF|CLUSTERS$|JWT).*|CUDA_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL|QAM_NEEDS_GPU"
)


class QueueFull(UserError):
    """The error raised when Slurm refuses a submission because too many jobs are already queued."""


class QueuedJob(NamedTuple):
    """One job of a job array that is waiting or running, as squeue lists it."""

    name: str
    array: str  # The id of the job array.
    task: int  # The job's index in its array.
    state: str  # Slurm's word for the job's state, such as PENDING or RUNNING.
    reason: str  # Why the job is waiting, such as Dependency.

    @property
    def id(self) -> str:
        """Return the id by which Slurm's commands know this job, such as 1234_5."""
        return f"{self.array}_{self.task}"


def _environment_for(program: str) -> dict[str, str]:
    """Return the environment variables to run a Slurm command with, or raise UserError if it is not installed."""
    if not shutil.which(program):
        raise UserError(
            f"There is no {program} here. Use a login node of a Slurm cluster, or use `run` in place of `submit`."
        )
    in_job = "SLURM_JOB_ID" in os.environ
    environment = {}
    for name, value in os.environ.items():
        if name.startswith(("SQUEUE_", "SCANCEL_")):
            continue  # The user's own filters could hide some of the sweep's jobs.
        if in_job and _CURRENT_JOB_VARIABLE.fullmatch(name):
            continue  # A job that this one submits would inherit it.
        environment[name] = value
    return environment


def call(*words: str) -> str:
    """Run a Slurm command and return what it printed. Raise UserError if it fails."""
    program = words[0]
    result = subprocess.run(words, capture_output=True, text=True, env=_environment_for(program))
    if result.returncode:
        raise UserError(f"{program} failed: {result.stderr.strip()}")
    return result.stdout.strip()


def sbatch(*arguments: str) -> str:
    """Submit a job and return its id. Raise QueueFull if Slurm has no room, and UserError for any other refusal."""
    command = ["sbatch", "--parsable", *arguments]
    environment = _environment_for("sbatch")
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment
    ) as process:
        assert process.stdout and process.stderr
        error_lines = []
        for line in process.stderr:
            error_lines.append(line.strip())
            if "sleeping and retrying" in line:
                # sbatch would go on retrying for minutes, when a smaller array might fit right now.
                process.kill()
                break
        job_id = re.search(r"^(\d+)(;.*)?$", process.stdout.read(), re.MULTILINE)
        if job_id:
            return job_id[1]
    error_text = " ".join(error_lines)
    if _QUEUE_FULL_MESSAGE.search(error_text):
        raise QueueFull(f"sbatch failed: {error_text}")
    raise UserError(f"sbatch failed: {error_text}")


def _has_slurm() -> bool:
    """Return whether this machine is part of a Slurm cluster. The commands may be installed on one that is not."""
    if not shutil.which("squeue"):
        return False
    answer = subprocess.run(["scontrol", "ping"], capture_output=True, text=True)
    return answer.returncode == 0 or "configuration" not in answer.stderr


def queued_jobs(names: Iterable[str]) -> list[QueuedJob]:
    """Return the waiting and running jobs that have one of these names, including those in hidden partitions.

    Jobs are looked up by name so that those submitted by hand are found too. With no Slurm, the list is empty.
    """
    if not _has_slurm():
        return []
    listed = call("squeue", "--all", "--noheader", "--array", f"--name={','.join(names)}", "--format=%j|%F|%K|%T|%r")
    jobs = re.findall(r"^(.+?)\|(\d+)\|(\d+)\|(\w+)\|(.*)$", listed, re.MULTILINE)
    return [QueuedJob(name, array, int(task), state, reason) for name, array, task, state, reason in jobs]
