"""Slurm for sweep folders of format 1, which earlier releases wrote.

The jobs of such a sweep run the code in its folder, where each job has its own lines of commands.txt. In some of them,
a job then goes on to lines from a backlog. Only that code can submit those jobs, so it is called to do so.
"""

import subprocess
import sys
from collections.abc import Iterator

from envs.host.errors import UserError
from envs.host.locks import make_lease
from utils.storage.run_records import read_json, write_json
from utils.sweeps.scheduler import QueuedJob, environment_for_slurm
from utils.sweeps.sweep_folder import SweepFolder

BACKLOG = "state/backlog.json"
# This program runs the sweep's own `submit`, and leaves the status that follows it to today's code.
_SUBMIT = "from scripts import sweep; sweep.show_status = lambda *_, **__: None; sweep.run_command(sweep.main)"


def submit(folder: SweepFolder, clusters: str) -> Iterator[str]:
    """Run the `submit` of the sweep's own code, and yield the lines that it prints."""
    environment = environment_for_slurm()
    environment.pop("SBATCH_JOB_NAME", None)  # Jobs are found by their names.
    if clusters:
        environment["SLURM_CLUSTERS"] = clusters  # That code would look for its jobs on this machine's cluster.
    # The working folder comes first on Python's path, so the imports find the sweep's own code.
    environment.pop("PYTHONSAFEPATH", None)
    command = [sys.executable, "-u", "-c", _SUBMIT, "submit", str(folder.path)]
    with subprocess.Popen(
        command, cwd=folder.path / "code", env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout and process.stderr
        for line in process.stdout:
            yield line.rstrip()
        error = process.stderr.read().strip()
    if process.returncode:
        raise UserError(error)


def queued_lines(folder: SweepFolder, queue: list[QueuedJob]) -> set[int]:
    """Return the lines of commands.txt that the jobs in this queue have now, or will take from the backlog."""
    if not queue:
        return set()
    backlog = read_json(folder.path / BACKLOG)
    runs_per_job = folder.manifest["runs_per_job"]
    array_starts = {array["name"]: array["first_line"] for array in folder.manifest["arrays"]}
    first_lines = list(backlog.get("waiting", []))
    for job in queue:
        own_first_line = array_starts[job.name] + (job.task or 0) * runs_per_job
        first_lines.append(backlog.get("taken", {}).get(job.id, own_first_line))
    return {first_line + offset for first_line in first_lines for offset in range(runs_per_job)}


def empty_backlog(folder: SweepFolder) -> None:
    """Leave the sweep's jobs nothing more to take or to submit."""
    with make_lease(folder.path / f"{BACKLOG}.lock"):
        write_json(folder.path / BACKLOG, read_json(folder.path / BACKLOG) | {"waiting": []})
