"""The program that each Slurm job of a sweep runs, from the sweep's folder: job.py COUNT DESCRIPTOR SENT_BY

It takes runs from commands.txt, COUNT at a time, until none is left for it or it is told to stop. DESCRIPTOR is an open
file in which the sbatch file has saved the environment variables from before its set-up lines. SENT_BY is empty if the
user submitted the job by hand.
"""

import base64
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

# The imports below must find the sweep's own copy of the code, whatever other version is installed.
sys.path[0] = str(Path(__file__).resolve().parents[1])

from envs.host.command_exit import run_command
from envs.host.gpu_jobs import visible_gpus
from utils.sweeps.job_pool import JobPool
from utils.sweeps.run_state import DONE
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.scheduler import own_job
from utils.sweeps.sweep_folder import SweepFolder
from utils.sweeps.sweep_worker import SweepWorker


def _environment_before_setup(descriptor: str) -> Mapping[str, str]:
    """Return the variables that the sbatch file saved, or this process's own if a container has closed that file."""
    try:
        with open(int(descriptor), "rb") as file:
            assignments = os.fsdecode(base64.b64decode(file.read())).split("\0")
        return dict(assignment.split("=", 1) for assignment in assignments if assignment) or os.environ
    except (OSError, ValueError):
        return os.environ


def main(argv: Sequence[str]) -> int:
    """Work on the sweep. Return 0 if all the runs that this job took finished or diverged, and 1 otherwise."""
    count, descriptor, sent_by = argv
    environment = _environment_before_setup(descriptor)
    folder = SweepFolder(Path.cwd())
    slots = make_slots(int(count), visible_gpus())
    if own_job():
        all_went_well = SweepWorker(JobPool(folder, environment), slots).work(is_by_hand=not sent_by)
    else:  # The sbatch file was run as a plain shell script.
        all_went_well = all(state in DONE for state in Runner(folder, slots).run(folder.commands))
    return 0 if all_went_well else 1


if __name__ == "__main__":
    run_command(main)
