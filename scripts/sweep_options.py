"""The options of `scripts.sweep write`."""

import argparse
import os
import sys
from pathlib import Path

from agents.parts.config import Count, PositiveCount
from configs.sweeps import STUDIES
from envs.host.values import reader
from utils.sweeps.job_scripts import SECONDS_TO_SAVE
from utils.sweeps.plan import AXES

_AXIS_HELP = {
    "agents": "agents' names or files to use in place of the study's, separated by commas",
    "domains": "environments (as for main.py's --env) to use in place of the study's, separated by commas",
    "tasks": "task numbers to use in place of the study's, as in 2,4 or 1-5; `default` is each domain's default task",
    "seeds": "seeds to use in place of the study's, as in 0,1,2 or 0-4",
}


def add_study_options(write: argparse.ArgumentParser) -> None:
    """Add the options of `write` that say which runs the sweep has, and where it goes."""
    write.add_argument(
        "study",
        help=f"the plan of which runs to make: a TOML file, or one of {', '.join(STUDIES)}. `main` is the paper's main "
        "comparison, `smoke` tests a cluster, and with `custom` you choose the runs; docs/sweeps.md describes the rest",
    )
    write.add_argument("--out", type=Path, required=True, help="the sweep folder to create")
    for singular, plural in AXES.items():
        write.add_argument(f"--{plural}", f"--{singular}", help=_AXIS_HELP[plural])
    write.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="FLAG=A,B",
        help="a training flag and the values to try for it; repeat --grid to run every combination of several flags",
    )
    write.add_argument(
        "--values",
        type=Path,
        metavar="CSV",
        help="a file of hyperparameters to use for each agent and environment, as `report --best` prints it",
    )
    write.add_argument("--dry_run", action="store_true", help="count the runs and check the data, but write nothing")


def add_slurm_options(write: argparse.ArgumentParser) -> None:
    """Add the options of `write` that go into the sbatch file."""
    add = write.add_argument_group("Slurm").add_argument
    add("--partition", default="", help="the Slurm partition to submit to (default: the cluster's own)")
    add("--account", default="", help="the Slurm account to charge (default: your usual one)")
    add("--gpus", default="1", help="the GPUs of each job: a count, 0 for none, or a type as in a100:1 (default: 1)")
    add(
        "--mem",
        help="the memory of each job, as in 16G; an empty --mem= leaves it to Slurm "
        "(default: 4G for each run and 1G for each core)",
    )
    add(
        "--time",
        default="8:00:00",
        help="the time limit of each job; a job that needs longer saves and requeues itself (default: 8:00:00)",
    )
    add(
        "--setup",
        action="append",
        default=[],
        metavar="LINE",
        help="a shell line that each job runs first, as in --setup='module load cuda'; repeat it for more lines",
    )
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="any other option for sbatch, as in --sbatch=--qos=low; repeat it for more options",
    )
    add(
        "--python",
        type=os.path.expanduser,
        default=sys.executable,
        help="the Python interpreter that the jobs use (default: the one that runs this command)",
    )
    for name, kind, default, meaning in (
        ("runs_per_gpu", PositiveCount, 1, "how many runs share each GPU or, with --gpus=0, each job"),
        ("cpus_per_run", PositiveCount, 4, "the CPU cores for each run, which it uses mostly for evaluation"),
        ("max_concurrent", Count, 0, "the most jobs that may run at once; 0 means no limit"),
        ("array_limit", PositiveCount, 1000, "the most jobs in one job array, to fit Slurm's MaxArraySize"),
        ("warn_seconds", PositiveCount, SECONDS_TO_SAVE, "how many seconds before its time limit a job saves its runs"),
    ):
        add(f"--{name}", type=reader(name, kind), default=default, help=f"{meaning} (default: {default})")
