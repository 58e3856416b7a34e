"""The program that each Slurm job of a sweep runs, from the sweep's folder: job.py FIRST_LINE COUNT

It runs one work unit, which is COUNT lines of commands.txt side by side, starting at FIRST_LINE. Then it takes more
units from the sweep's backlog, until none is left for it or it is told to stop.
"""

import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

# The imports below must find the sweep's own copy of the code, whatever other version is installed.
sys.path[0] = str(Path(__file__).resolve().parents[1])

from envs.host.command_exit import run_command
from envs.host.gpu_jobs import NO_GPU, visible_gpus
from utils.sweeps import slurm
from utils.sweeps.backlog import read_backlog
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.sweep_folder import DONE, Command, SweepFolder


def _gpu_was_unusable(folder: SweepFolder, runs: list[Command]) -> bool:
    """Return whether any of these runs stopped because JAX could not use the job's GPU."""
    for run in runs:
        _, error = folder.outcome(run)
        if NO_GPU in error:
            return True
    return False


def main(argv: Sequence[str]) -> int:
    """Run this job's work units. Return 0 if all of their runs finished or diverged, and 1 otherwise."""
    own_first_line, count = map(int, argv)
    folder = SweepFolder(Path.cwd())
    runner = Runner(folder, make_slots(count, visible_gpus()))
    job_id = f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    # A job that was requeued continues the work unit that it last took from the backlog, if it took any.
    first_line: int | None = read_backlog(folder.path).taken.get(job_id, own_first_line)
    all_states: set[str] = set()
    while first_line is not None:
        runs = [run for run in folder.commands if first_line <= run.line < first_line + count]
        states = set(runner.run(runs))
        all_states |= states
        # SIGUSR1 is Slurm's warning that the time limit is near. It is the only signal after which a job requeues
        # itself. SIGTERM comes from scancel, which must stay cancelled, or from pre-emption, when Slurm requeues it.
        if runner.signals - {signal.SIGUSR1}:
            break
        if runner.signals and ("stopped" in states or "not started" in states):
            slurm.requeue(folder, job_id, first_line)
            break
        if "SLURM_ARRAY_JOB_ID" not in os.environ:
            break  # This script was started by hand, so it is not one of the jobs that share the backlog.
        if _gpu_was_unusable(folder, runs):
            break  # Every run that this job took from the backlog would fail in the same way.
        first_line = slurm.take_next(folder, job_id)
        if first_line is not None and runner.signals == {signal.SIGUSR1}:
            slurm.requeue(folder, job_id, first_line)  # There is no time left to start the new work unit.
            break
    return 0 if all_states.issubset(DONE) else 1


if __name__ == "__main__":
    run_command(main)
