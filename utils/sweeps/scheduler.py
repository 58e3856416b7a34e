"""Calls Slurm's commands, such as sbatch and squeue, and reads their answers."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from envs.host.errors import UserError
from envs.host.workers import stop_signals_blocked

# What sbatch says when a limit on the number of jobs is reached. The first two phrases come from the cluster's
# MaxJobCount, and the last from the MaxSubmitJobs of an association (a user's account) or a QOS (quality of service).
_QUEUE_FULL_MESSAGE = re.compile(r"temporarily|queue full|(Max|Grp)Submit", re.IGNORECASE)
# The environment variables that describe the current job, and would be wrong in a job that it submits.
_CURRENT_JOB_VARIABLE = re.compile(
    r"SLURM_(?!CONF|CLUSTERS$|JWT).*|CUDA_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL|QAM_NEEDS_GPU"
)
# The variables that would hide some of a sweep's jobs, make sbatch wait for them to end, or give GPUs to a sweep that
# asks for none.
_UNWANTED_VARIABLE = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|GRES|GPUS.*)")


class QueueFull(UserError):
    """The error raised when Slurm refuses a submission because too many jobs are already queued."""


class NoSuchNodes(UserError):
    """The error raised when Slurm refuses a submission because no node could ever run it."""


class QueuedJob(NamedTuple):
    """One job that is pending, running or ending, as squeue lists it."""

    name: str
    array: str  # The id of the job array, or the job's own id if it is not part of one.
    task: int | None  # The job's index in its array.
    state: str  # Slurm's word for the job's state, such as PENDING or RUNNING.
    reason: str  # Why the job is pending, such as Priority.

    @property
    def id(self) -> str:
        """Return the id by which Slurm's commands know this job, such as 1234_5."""
        return self.array if self.task is None else f"{self.array}_{self.task}"

    @property
    def is_ending(self) -> bool:
        """Return whether Slurm is ending the job. A cancelled job is in this state while its runs save."""
        return self.state == "COMPLETING"

    @property
    def description(self) -> str:
        """Return the job's state in words, such as "running" or "pending (Priority)"."""
        if self.state == "PENDING" and self.reason != "None":
            return f"pending ({self.reason})"
        return self.state.lower()


def cluster_options(clusters: str) -> list[str]:
    """Return the options that make a Slurm command talk to these clusters. An empty string means this machine's."""
    return [f"--clusters={clusters}"] if clusters else []


def environment_for_slurm(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    """Return these environment variables, without those that would mislead Slurm's commands."""
    in_job = "SLURM_JOB_ID" in environment
    kept = {}
    for name, value in environment.items():
        if not _UNWANTED_VARIABLE.fullmatch(name) and not (in_job and _CURRENT_JOB_VARIABLE.fullmatch(name)):
            kept[name] = value
    return kept


def _find(program: str) -> str:
    """Return the path of a Slurm command, or raise UserError if it is not installed."""
    path = shutil.which(program)
    if not path:
        raise UserError(
            f"There is no {program} here. Use a login node of a Slurm cluster, or use `run` in place of `submit`."
        )
    return path


def call(*words: str) -> str:
    """Run a Slurm command and return what it printed. Raise UserError if it fails."""
    program, *arguments = words
    result = subprocess.run([_find(program), *arguments], capture_output=True, text=True, env=environment_for_slurm())
    if result.returncode:
        raise UserError(f"{program} failed: {result.stderr.strip()}")
    return result.stdout.strip()


def sbatch(*arguments: str, environment: Mapping[str, str] = os.environ) -> str:
    """Submit a job that inherits `environment`, and return its id, which is empty with --test-only.

    Raise QueueFull if Slurm has no room, NoSuchNodes if no node fits, and UserError for any other refusal.
    """
    command = [_find("sbatch"), "--parsable", *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment_for_slurm(environment)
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
    if process.returncode == 0 and "--test-only" in arguments:
        return ""
    message = f"sbatch failed: {' '.join(error_lines)}"
    if _QUEUE_FULL_MESSAGE.search(message):
        raise QueueFull(message)
    if "node configuration is not available" in message:
        raise NoSuchNodes(message)
    raise UserError(message)


def _has_slurm() -> bool:
    """Return whether this machine is part of a Slurm cluster. The commands may be installed on one that is not."""
    if not shutil.which("squeue"):
        return False
    answer = subprocess.run(["scontrol", "ping"], capture_output=True, text=True)
    return answer.returncode == 0 or "configuration" not in answer.stderr


def queued_jobs(names: Iterable[str], clusters: str = "") -> list[QueuedJob]:
    """Return the jobs in the queue that have one of these names, including those in hidden partitions.

    Jobs are looked up by name so that those submitted by hand are found too. With no Slurm, the list is empty.
    """
    if not _has_slurm():
        return []
    options = ["--all", "--noheader", "--array", f"--name={','.join(names)}", "--format=%j|%F|%K|%T|%r"]
    listed = call("squeue", *cluster_options(clusters), *options)
    jobs = []
    for name, array, task, state, reason in re.findall(r"^(.+?)\|(\d+)\|(\d+|N/A)\|(\w+)\|(.*)$", listed, re.MULTILINE):
        jobs.append(QueuedJob(name, array, int(task) if task.isdigit() else None, state, reason))
    return jobs


def own_job() -> str:
    """Return the id of the Slurm job that this process is in, as squeue shows it, or an empty string outside a job."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID", "")


def why_own_job_ends() -> str:
    """Return "requeued", "pre-empted", "out of time" or "cancelled", or an empty string if Slurm isn't ending this job.

    The job's processes can't tell these apart by themselves, as each of them sends SIGTERM.
    """
    columns = "--Format=State:|,Reason:|,PreemptTime:|,RestartCnt:|"
    with stop_signals_blocked():  # Slurm signals every process in the job, which would include squeue.
        listed = call("squeue", "--all", "--noheader", "--states=all", f"--jobs={own_job()}", columns)
    found = re.search(r"^(\w+)\|(.*)\|(.*)\|(\d+)\|", listed, re.MULTILINE)
    if not found:
        raise UserError(f"squeue does not list this job, {own_job()}.")
    state, reason, preempt_time, restarts = found.groups()
    if int(restarts) > int(os.environ.get("SLURM_RESTART_COUNT") or 0):
        return "requeued"
    if state not in ("COMPLETING", "CANCELLED"):
        return ""
    if preempt_time[:1].isdigit():
        return "pre-empted"
    return "out of time" if reason == "TimeLimit" else "cancelled"


def requeue_own_job() -> None:
    """Put this job back in Slurm's queue, so that it starts again. Raise UserError if the cluster forbids that."""
    # Requeuing sends this job SIGTERM. If that killed scontrol, it would look as if Slurm had refused.
    with stop_signals_blocked():
        call("scontrol", "requeue", own_job())
