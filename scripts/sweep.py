"""Writes a sweep folder, submits it to Slurm or runs it here, and shows how it is going."""

import argparse
import os
import re
import shlex
import sys
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from agents.parts.config import Count, PositiveCount
from configs.sweeps import STUDIES
from envs.host.command_exit import EXIT_CODES, Parser, run_command
from envs.host.errors import UserError, command, human_size
from envs.host.gpu_jobs import NEEDS_GPU
from envs.host.machine import nvidia_gpus
from envs.host.progress import say
from envs.host.values import reader, to_json
from utils.reports.formats import aligned
from utils.settings.flags import parse_flags
from utils.sweeps import slurm
from utils.sweeps.forecast import duration, forecast
from utils.sweeps.job_scripts import (
    SECONDS_TO_SAVE,
    JobOptions,
    default_memory,
    missing_gpu_build,
    parse_script,
    write_scripts,
)
from utils.sweeps.plan import AXES, load_study, make_plan, narrowed, read_values
from utils.sweeps.runner import Runner, make_slots
from utils.sweeps.sweep_folder import DONE, SweepFolder, sources_of, write_folder

STATES = ("finished", "running", "waiting", "not started", "stopped", "diverged", "failed")


def make_parser() -> Parser:
    parser = Parser("sweep", description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    write = actions.add_parser("write", help="write a sweep folder", epilog="Any other flag goes to every run.")
    write.add_argument("study", help=f"{', '.join(STUDIES)}, or a TOML file")
    write.add_argument("--out", type=Path, required=True, help="the folder to make")
    for singular, plural in AXES.items():
        write.add_argument(f"--{plural}", f"--{singular}", help="in place of the study's; separated by commas")
    write.add_argument("--grid", action="append", default=[], metavar="FLAG=A,B", help="run every combination")
    write.add_argument("--values", type=Path, metavar="CSV", help="tuned values, as the report's --best prints them")
    write.add_argument("--dry_run", action="store_true", help="only count the runs and check the data")
    jobs = write.add_argument_group("Slurm")
    jobs.add_argument("--partition", default="")
    jobs.add_argument("--account", default="")
    jobs.add_argument("--gpus", default="1", help="a job's: 1 (default), 0 for none, or as in a100:1")
    jobs.add_argument("--mem", help="a job's, as in 16G; by default 4G a run and 1G a core; --mem= for Slurm's")
    jobs.add_argument("--time", default="8:00:00", help="a job's limit (default 8:00:00); longer runs requeue")
    jobs.add_argument("--setup", action="append", default=[], metavar="LINE", help="a shell line to run first")
    jobs.add_argument("--sbatch", action="append", default=[], metavar="OPTION", help="as in --sbatch=--qos=low")
    jobs.add_argument(
        "--python", type=os.path.expanduser, default=sys.executable, help="the jobs' interpreter; this one by default"
    )
    for name, kind, default, words in (
        ("runs_per_gpu", PositiveCount, 1, "runs that share a GPU, or a job that has none"),
        ("cpus_per_run", PositiveCount, 4, "cores for each run, which mostly evaluate"),
        ("max_concurrent", Count, 0, "the most jobs at once; 0 is no limit"),
        ("array_limit", PositiveCount, 1000, "the most jobs in an array"),
        ("warn_seconds", PositiveCount, SECONDS_TO_SAVE, "how long before its limit a job saves"),
    ):
        jobs.add_argument(f"--{name}", type=reader(name, kind), default=default, help=f"{words} (default {default})")
    submit = actions.add_parser("submit", help="submit what is unfinished, not diverged and not already queued")
    run = actions.add_parser("run", help="run the same here, with no Slurm")
    run.add_argument("--gpus", help="their indices, as in 0,1, or none; all of them by default")
    run.add_argument("--runs_per_gpu", "--jobs", type=reader("runs_per_gpu", PositiveCount), default=1, metavar="N")
    status = actions.add_parser("status", help="count the runs in each state, with progress, time left and errors")
    status.add_argument("--json", action="store_true", help="print each run's state")
    cancel = actions.add_parser("cancel", help="stop its jobs, which save first, and submit no more")
    for action in (submit, run, status, cancel):
        action.add_argument("folder", type=Path)
    return parser


def write(options: argparse.Namespace, flags: dict[str, str]) -> None:
    from utils.compute.jax_setup import keep_to_cpu

    keep_to_cpu()
    if os.environ.get("QAM_DATA_DIR"):
        flags.setdefault("data_dir", os.environ["QAM_DATA_DIR"])
    grid = {name: values for name, _, values in (axis.lstrip("-").partition("=") for axis in options.grid)}
    study = narrowed(load_study(options.study), vars(options), flags, grid)
    given: dict[str, Any] = vars(options) | {"mem": options.mem or ""}
    jobs = JobOptions(**{field.name: given[field.name] for field in fields(JobOptions)})
    if options.mem is None:
        jobs = replace(jobs, mem=default_memory(jobs))
    plan, out = make_plan(study, read_values(options.values) if options.values else {}), options.out.resolve()
    name = f"{re.sub(r'[^A-Za-z0-9_-]', '_', out.name)[:24]}-{uuid.uuid4().hex[:6]}"
    scripts, manifest = write_scripts(out, name, len(plan.runs), jobs)
    manifest |= {"default_mem": jobs.mem} if options.mem is None else {}
    say(f"{len(plan.runs):,} runs in {len(scripts)} job arrays, about {human_size(plan.disk_bytes)} on disk.")
    for note in plan.notes:
        say(f"Note: {note}")
    missing = [source for source in sources_of(plan.runs) if source.missing()]
    for source in missing:
        absent = source.missing()
        say(f"Missing data: {absent[0]}" + (f", and {len(absent) - 1} more shards" if absent[1:] else ""))
    if problem := missing_gpu_build(parse_script(next(iter(scripts.values())))):
        say(problem)
    if options.dry_run:
        return
    write_folder(out, plan.runs, scripts, manifest)
    shown = shlex.quote(str(options.out))
    if missing:
        say(f"Get it first:  {command('data')} download --sweep={shown}")
    say(f"With Slurm:    {command('sweep')} submit {shown}\nWithout:       {command('sweep')} run {shown}")


def run_here(folder: SweepFolder, options: argparse.Namespace) -> int:
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES") if options.gpus is None else options.gpus
    gpus = list(map(str, range(len(nvidia_gpus())))) if chosen is None else re.findall(r"[^,\s]+", chosen)
    if gpus in (["none"], ["-1"]) or (options.gpus is None and os.environ.get("JAX_PLATFORMS") == "cpu"):
        gpus = []
        os.environ |= {"JAX_PLATFORMS": "cpu", NEEDS_GPU: "0"}
    runner = Runner(folder, make_slots(max(len(gpus), 1) * options.runs_per_gpu, gpus))
    queued = slurm.queued_lines(folder)
    states = runner.run([run for run in folder.commands if run.line not in queued])
    show_status(folder, as_json=False)
    return EXIT_CODES["stopped" if runner.signals else "finished" if set(states) <= set(DONE) else "failed"]


def show_progress(folder: SweepFolder, progress: dict[int, Any], seconds: float | None, running: int) -> None:
    lines = []
    for run in (run for run in folder.commands if run.line in progress):
        found, flags = progress[run.line], dict(word.lstrip("-").partition("=")[::2] for word in run.words[2:])
        name = f"{Path(flags.get('agent', '')).stem} {flags.get('env', '')} seed {flags.get('seed', 0)}"
        step = "pre-training" if found["step"] < 0 else f"step {found['step']:,} of {found['last_step']:,}"
        left = "" if found["seconds_left"] is None else f"{duration(found['seconds_left'])} left"
        lines.append([f"line {run.line}", name, step, found["score"], left])
    if lines:
        say(aligned(lines))
    if seconds and running:
        longest = max((found["seconds_left"] for found in progress.values()), default=0)
        say(
            f"The sweep needs about {duration(max(seconds / running, longest))} more, with {running:,} running at once."
        )
    elif seconds:
        say(f"What is left needs about {duration(seconds)}, with one running at a time.")


def show_status(folder: SweepFolder, as_json: bool) -> None:
    queued = slurm.queued_lines(folder)
    runs: list[dict[str, Any]] = []
    for run in folder.commands:
        state, error = folder.outcome(run)
        state = "waiting" if run.line in queued and state not in (*DONE, "running") else state
        runs.append({"line": run.line, "state": state, "error": error, "log": str(folder.log(run))})
    progress, seconds = forecast(folder, {run["line"]: run["state"] for run in runs})
    if as_json:
        print(to_json([run | progress.get(run["line"], {}) for run in runs]))
        return
    counts = Counter(run["state"] for run in runs)
    say(f"{len(runs):,} runs: " + ", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state]))
    show_progress(folder, progress, seconds, counts["running"])
    for entry, run in zip(runs, folder.commands, strict=True):
        if entry["error"]:
            say(f"\nline {run.line}, {entry['state']}: {shlex.join(run.words[2:])}")
            say(f"{entry['error']}\nLog: {entry['log']}")


def main(argv: Sequence[str]) -> int:
    parser = make_parser()
    if list(argv[:1]) == ["write"]:
        options, for_runs = parser.parse_known_args(argv)
        write(options, parse_flags(for_runs, also=parser.flags()))
        return 0
    options = parser.parse(argv)
    folder = SweepFolder(options.folder)
    if options.action == "run":
        return run_here(folder, options)
    if options.action == "status":
        show_status(folder, options.json)
    elif options.action == "cancel":
        say(f"Cancelled {slurm.cancel(folder):,} jobs. To go on later, submit it again.")
    else:
        if beyond := [run.line for run in folder.commands if run.line > slurm.last_line(folder)]:
            raise UserError(f"No job array covers line {beyond[0]} of commands.txt. Write a new sweep for added runs.")
        for line in slurm.submit(folder):
            say(line)
        show_status(folder, as_json=False)
    return 0


if __name__ == "__main__":
    run_command(main)
