"""What a sweep's Slurm job runs, from the sweep's folder: job.py FIRST_LINE COUNT"""

import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])  # the snapshot's code, whatever else is installed

from envs.host.command_exit import run_command
from envs.host.gpu_jobs import NO_GPU, visible_gpus
from utils.sweeps import slurm
from utils.sweeps.backlog import read_backlog
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.sweep_folder import DONE, SweepFolder


def main(argv: Sequence[str]) -> int:
    own, count = map(int, argv)
    folder = SweepFolder(Path.cwd())
    runner = Runner(folder, make_slots(count, visible_gpus()))
    job_id = f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    first: int | None = read_backlog(folder.path).taken.get(job_id, own)  # it may have been requeued
    states: set[str] = set()
    while first is not None:
        runs = [run for run in folder.commands if first <= run.line < first + count]
        latest = set(runner.run(runs))
        states |= latest
        # SIGTERM is scancel, which must stay cancelled, or pre-emption, after which Slurm requeues the job itself.
        if runner.signals - {signal.SIGUSR1}:
            break
        if runner.signals and latest & {"stopped", "not started"}:
            slurm.requeue(folder, job_id, first)
            break
        if "SLURM_ARRAY_JOB_ID" not in os.environ or any(NO_GPU in folder.outcome(run)[1] for run in runs):
            break  # without its GPU, it would fail all of the backlog
        first = slurm.take_next(folder, job_id)
        if first is not None and runner.signals == {signal.SIGUSR1}:
            slurm.requeue(folder, job_id, first)
            break
    return int(not states <= set(DONE))


if __name__ == "__main__":
    run_command(main)
