"""Writes a sweep (a folder of many training runs), submits it to Slurm or runs it here, and shows how it is going."""

import argparse
import os
import re
import shlex
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from agents.parts.config import PositiveCount
from envs.host.command_exit import EXIT_CODES, Parser, run_command
from envs.host.errors import command, human_size
from envs.host.gpu_jobs import NEEDS_GPU
from envs.host.machine import nvidia_gpus
from envs.host.progress import say
from envs.host.values import reader, to_json
from scripts.sweep_options import add_slurm_options, add_study_options
from utils.reports.formats import aligned
from utils.settings.flags import parse_flags
from utils.sweeps import slurm
from utils.sweeps.forecast import duration, forecast
from utils.sweeps.job_pool import JobPool
from utils.sweeps.job_scripts import (
    JobOptions,
    default_memory,
    missing_gpu_build,
    parse_script,
    write_scripts,
)
from utils.sweeps.plan import Plan, load_study, make_plan, narrowed, read_values
from utils.sweeps.run_state import DONE
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.sweep_folder import Command, SweepFolder, sources_of, write_folder

# The states that a run can be in, in the order in which `status` counts them.
STATES = ("finished", "running", "waiting", "not started", "stopped", "diverged", "failed")


def make_parser() -> Parser:
    """Return the parser for the actions write, submit, run, status and cancel."""
    parser = Parser("sweep", description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)

    write = actions.add_parser(
        "write", help="write a sweep folder", epilog="Any flag of main.py is also accepted, and goes to every run."
    )
    add_study_options(write)
    add_slurm_options(write)

    submit = actions.add_parser(
        "submit", help="submit Slurm jobs for the runs that have neither finished nor diverged (had a NaN or inf loss)"
    )

    run = actions.add_parser("run", help="train the remaining runs on this machine, except those queued in Slurm")
    run.add_argument("--gpus", help="the indices of the GPUs to use, as in 0,1, or `none` (default: all of them)")
    run.add_argument(
        "--runs_per_gpu",
        "--jobs",
        type=reader("runs_per_gpu", PositiveCount),
        default=1,
        metavar="N",
        help="how many runs share each GPU or, with no GPU, how many run at once (default: 1)",
    )

    status = actions.add_parser("status", help="count the runs in each state, and show progress, time left and errors")
    status.add_argument("--json", action="store_true", help="print each run's state and progress as JSON")

    cancel = actions.add_parser("cancel", help="stop the sweep's Slurm jobs and submit no more; each run saves first")

    for action in (submit, run, status, cancel):
        action.add_argument("folder", type=Path, help="the sweep folder that `write` made")
    return parser


def write(options: argparse.Namespace, flags: dict[str, str]) -> None:
    """Plan the sweep, describe it, and write its folder unless this is a dry run. `flags` go to every run."""
    from utils.compute.jax_setup import keep_to_cpu

    keep_to_cpu()
    if os.environ.get("QAM_DATA_DIR"):
        flags.setdefault("data_dir", os.environ["QAM_DATA_DIR"])
    study = narrowed(load_study(options.study), vars(options), flags, _split_assignments(options.grid))
    job_options = _job_options(options)
    tuned_values = read_values(options.values, study.agents) if options.values else {}
    plan = make_plan(study, tuned_values)
    out = options.out.resolve()
    scripts, manifest = write_scripts(out, _unique_job_name(out), len(plan.runs), job_options)
    if options.mem is None:
        manifest["default_mem"] = job_options.mem  # If no node has this much, `submit` may ask for another amount.

    say(f"{len(plan.runs):,} runs, about {human_size(plan.disk_bytes)} on disk.")
    for note in plan.notes:
        say(f"Note: {note}")
    data_is_missing = _report_missing_data(plan)
    first_script = next(iter(scripts.values()))
    problem = missing_gpu_build(parse_script(first_script))
    if problem:
        say(problem)
    if options.dry_run:
        return

    write_folder(out, plan.runs, scripts, manifest)
    quoted_out = shlex.quote(str(options.out))
    if data_is_missing:
        say(f"Get the data:  {command('data')} download --sweep={quoted_out}")
    say(f"With Slurm:    {command('sweep')} submit {quoted_out}\nWithout Slurm: {command('sweep')} run {quoted_out}")


def _split_assignments(words: list[str]) -> dict[str, str]:
    """Return the value of each name in words such as "--seed=1" or "seed=1". Nothing is checked."""
    values = {}
    for word in words:
        name, _, value = word.lstrip("-").partition("=")
        values[name] = value
    return values


def _job_options(options: argparse.Namespace) -> JobOptions:
    """Return the Slurm options from the command line, with the default memory if --mem was not given."""
    given: dict[str, Any] = vars(options) | {"mem": options.mem or ""}
    job_options = JobOptions(**{field.name: given[field.name] for field in fields(JobOptions)})
    if options.mem is None:
        return replace(job_options, mem=default_memory(job_options))
    return job_options


def _unique_job_name(out: Path) -> str:
    """Return a name for the sweep's jobs. Jobs are found by name, so a random ending keeps sweeps apart."""
    safe_name = re.sub(r"[^A-Za-z0-9_-]", "_", out.name)
    return f"{safe_name[:24]}-{uuid.uuid4().hex[:6]}"


def _report_missing_data(plan: Plan) -> bool:
    """Print a line for each dataset that the plan needs and that is not on disk. Return whether there is any."""
    incomplete = [source for source in sources_of(plan.runs) if source.missing()]
    for source in incomplete:
        first_file, *other_files = source.missing()
        if other_files:
            say(f"Missing data: {first_file}, and {len(other_files)} more shards")
        else:
            say(f"Missing data: {first_file}")
    return bool(incomplete)


def run_here(folder: SweepFolder, options: argparse.Namespace) -> int:
    """Run on this machine the sweep's runs that are neither done nor queued in Slurm, and return the exit code."""
    gpus = _named_gpus(options.gpus)
    jax_is_set_to_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    if gpus in (["none"], ["-1"]) or (options.gpus is None and jax_is_set_to_cpu):
        gpus = []
        os.environ |= {"JAX_PLATFORMS": "cpu", NEEDS_GPU: "0"}
    runs_at_once = max(len(gpus), 1) * options.runs_per_gpu
    runner = Runner(folder, make_slots(runs_at_once, gpus))
    queued = slurm.queued_lines(folder)
    states = runner.run([run for run in folder.commands if run.line not in queued])
    show_status(folder, as_json=False)
    if runner.signals:
        return EXIT_CODES["stopped"]
    if all(state in DONE for state in states):
        return EXIT_CODES["finished"]
    return EXIT_CODES["failed"]


def _named_gpus(gpus_option: str | None) -> list[str]:
    """Return the GPUs that --gpus names, or else those in CUDA_VISIBLE_DEVICES, or else all of this machine's."""
    named = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus_option is None else gpus_option
    if named is None:
        return [str(index) for index in range(len(nvidia_gpus()))]
    return re.findall(r"[^,\s]+", named)


def show_progress(folder: SweepFolder, progress: dict[int, Any], seconds: float | None, running: int) -> None:
    """Print a row for each run in progress, and then the time that the whole sweep still needs.

    `progress` has each such run's step, score and time left, by line number. `seconds` is the time that all that is
    left would take one run at a time, or None if it is not known. `running` is the number of runs in progress.
    """
    rows = [_progress_row(run, progress[run.line]) for run in folder.commands if run.line in progress]
    if rows:
        say(aligned(rows))
    if seconds and running:
        # However many run at once, the sweep can't end before its slowest run does.
        slowest = max((run_progress["seconds_left"] for run_progress in progress.values()), default=0)
        time_left = duration(max(seconds / running, slowest))
        say(f"The sweep needs about {time_left} more, with {running:,} running at once.")
    elif seconds:
        say(f"What is left needs about {duration(seconds)}, with one running at a time.")


def _progress_row(run: Command, progress: dict[str, Any]) -> list[str]:
    """Return the cells that show one run in progress: its line, name, step, latest score and time left."""
    flags = _split_assignments(run.words[2:])
    name = f"{Path(flags.get('agent', '')).stem} {flags.get('env', '')} seed {flags.get('seed', 0)}"
    if progress["step"] < 0:
        step = "pre-training"
    else:
        step = f"step {progress['step']:,} of {progress['last_step']:,}"
    time_left = "" if progress["seconds_left"] is None else f"{duration(progress['seconds_left'])} left"
    return [f"line {run.line}", name, step, progress["score"], time_left]


def show_status(folder: SweepFolder, as_json: bool) -> None:
    """Print how many runs are in each state, with their progress and errors, and then what the jobs are doing.

    With `as_json`, print an entry for each run, and leave the lines about the jobs to standard error.
    """
    survey = JobPool(folder).survey()
    queued = slurm.queued_lines(folder, survey)
    entries: list[dict[str, Any]] = []
    for run, found in zip(folder.commands, folder.states(), strict=True):
        state = "waiting" if run.line in queued and found.state not in (*DONE, "running") else found.state
        log = str(folder.log(run))
        entries.append({"line": run.line, "state": state, "error": found.error, "node": found.node, "log": log})
    progress, seconds = forecast(folder, {entry["line"]: entry["state"] for entry in entries})
    if as_json:
        print(to_json([entry | progress.get(entry["line"], {}) for entry in entries]))
    else:
        counts = Counter(entry["state"] for entry in entries)
        say(f"{len(entries):,} runs: " + ", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state]))
        show_progress(folder, progress, seconds, counts["running"])
        for entry, run in zip(entries, folder.commands, strict=True):
            if entry["error"]:
                say(f"\nline {run.line}, {entry['state']}: {shlex.join(run.words[2:])}")
                say(f"{entry['error']}\nLog: {entry['log']}" + (f" (on {entry['node']})" if entry["node"] else ""))
    for paragraph in slurm.describe_jobs(folder, survey, [entry["state"] for entry in entries]):
        say(paragraph, to_stderr=as_json)


def main(argv: Sequence[str]) -> int:
    """Do the action that the command line names, and return the exit code."""
    parser = make_parser()
    if argv and argv[0] == "write":  # Only `write` takes flags that the parser doesn't know, to pass to the runs.
        options, training_flags = parser.parse_known_args(argv)
        write(options, parse_flags(training_flags, also=parser.flags()))
        return 0
    options = parser.parse(argv)
    folder = SweepFolder(options.folder)
    if options.action == "run":
        return run_here(folder, options)
    if options.action == "status":
        show_status(folder, options.json)
    elif options.action == "cancel":
        say(f"Cancelled {slurm.cancel(folder):,} jobs. To go on later, submit the sweep again.")
    else:
        for message in slurm.submit(folder):
            say(message)
        show_status(folder, as_json=False)
    return 0


if __name__ == "__main__":
    run_command(main)
