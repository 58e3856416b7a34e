"""What a sweep's Slurm job runs, from the sweep's folder: job.py FIRST_LINE COUNT"""

import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])  # the snapshot's code, whatever else is installed

from utils.endings import run_command
from utils.sweeps.folder import DONE, SweepFolder
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.slurm import call


def main(argv: Sequence[str]) -> int:
    first, count = map(int, argv)
    folder = SweepFolder(Path.cwd())
    gpus = [gpu for gpu in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if gpu]
    runner = Runner(folder, make_slots(count, gpus))
    states = runner.run([run for run in folder.commands if first <= run.line < first + count])
    # SIGTERM is scancel, which must stay cancelled, or pre-emption, after which Slurm requeues the job itself.
    if runner.signals == {signal.SIGUSR1} and {"stopped", "not started"} & set(states):
        call("scontrol", "requeue", f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}")
    return int(not set(states) <= set(DONE))


if __name__ == "__main__":
    run_command(main)
