"""Writes the sbatch files of a sweep, and reads back the settings in them that a user may have edited."""

import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from envs.host.errors import UserError
from envs.host.gpu_jobs import NEEDS_GPU, has_gpu_build
from envs.host.text_files import read_text

SECONDS_TO_SAVE = 120  # By default, Slurm warns a job this long before its time limit, so that its runs can save.
GB_A_RUN = 4  # The default gigabytes of memory for each run, to hold JAX, CUDA and any official dataset.
GB_A_CORE = 1  # The default gigabytes of memory for each core, to hold the simulators of one evaluation worker.


@dataclass(frozen=True)
class JobOptions:
    """What each of a sweep's jobs asks of Slurm. Each field is the option of that name in `scripts.sweep write`."""

    partition: str
    account: str
    gpus: str  # The GPUs of one job, as a count ("1") or as a type and a count ("a100:1").
    runs_per_gpu: int
    cpus_per_run: int
    mem: str  # The memory of one job, such as "16G". An empty string leaves it to Slurm.
    time: str  # The time limit of one job, such as "8:00:00".
    warn_seconds: int  # How long before the time limit the runs are told to save and stop.
    setup: list[str]  # Shell lines that a job runs first.
    sbatch: list[str]  # More options for sbatch, such as "--qos=low".
    python: str  # The interpreter that the jobs use.
    max_concurrent: int  # The most jobs that may run at once. 0 means no limit.
    array_limit: int  # The most jobs in one job array.

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([\w.-]+:)?\d+", self.gpus):
            raise UserError(f"--gpus={self.gpus} is not valid. Give a count such as 1 or 0, or a type as in a100:1.")
        if not re.fullmatch(r"(\d+[KMGT]?B?)?", self.mem, re.IGNORECASE):
            raise UserError(f"--mem={self.mem} is not valid. Give a size such as 16G.")
        if _time_limit_seconds(self.time) <= self.warn_seconds:
            raise UserError(
                f"A job stops {self.warn_seconds} s early so that its runs can save, and --time={self.time} leaves "
                "no time before that. Raise --time, or lower --warn_seconds."
            )

    @property
    def gpu_count(self) -> int:
        """Return the number of GPUs that a job asks for."""
        _, _, count = self.gpus.rpartition(":")
        return int(count)

    @property
    def runs_per_job(self) -> int:
        """Return the number of runs that a job runs side by side. A job with no GPU runs `runs_per_gpu` of them."""
        return max(self.gpu_count, 1) * self.runs_per_gpu


def _time_limit_seconds(limit: str) -> int:
    """Return a Slurm time limit in seconds, or raise UserError if Slurm would not understand it."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit)
    if not match:
        raise UserError(f"--time={limit} is not valid. Give it as Slurm takes it: 8:00:00, or 1-12:00:00.")
    days, clock = match.groups()
    parts = [int(part) for part in clock.split(":")]
    # Slurm reads the first part as hours if it follows days or is one of three parts, and as minutes otherwise.
    unit_seconds = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return 86_400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, unit_seconds, strict=False))


def _directive(name: str, value: str) -> str:
    """Return the #SBATCH line that sets this option."""
    if len(value.splitlines()) > 1:
        raise UserError(f"Slurm's --{name} can't hold a line break. Take it out.")
    if re.fullmatch(r"[\w@%+=:,./-]+", value):
        return f"#SBATCH --{name}={value}"
    # sbatch splits these lines itself, without a shell. It understands quotes and backslashes, and expands nothing.
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'#SBATCH --{name}="{escaped}"'


def write_scripts(folder: Path, name: str, runs: int, options: JobOptions) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the text of each sbatch file by its file name, and the entries that describe them in sweep.json.

    Each file is one job array, and together they cover `runs` lines of commands.txt. Nothing is written to disk.
    """
    runs_per_job = options.runs_per_job
    runs_per_array = runs_per_job * options.array_limit
    scripts = {}
    arrays = []
    for index, first_line in enumerate(range(1, runs + 1, runs_per_array)):
        runs_in_array = min(runs_per_array, runs + 1 - first_line)
        jobs = math.ceil(runs_in_array / runs_per_job)
        file_name = f"array{index:02d}.sbatch"
        job_name = f"{name}-{index:02d}"
        lines = ["#!/bin/bash", *_directives(folder, job_name, jobs, options), "", *_shell_lines(first_line, options)]
        scripts[file_name] = "\n".join(lines) + "\n"
        arrays.append({"script": file_name, "name": job_name, "first_line": first_line, "jobs": jobs})
    # "feeds_itself" records that this sweep's jobs take work from the backlog, which those of early releases don't.
    return scripts, {"runs_per_job": runs_per_job, "arrays": arrays, "feeds_itself": True}


def _directives(folder: Path, job_name: str, jobs: int, options: JobOptions) -> list[str]:
    """Return the #SBATCH lines of an array of `jobs` jobs. Options with an empty value are left to Slurm."""
    indices = f"0-{jobs - 1}"
    if options.max_concurrent:
        indices += f"%{options.max_concurrent}"
    values = {
        "job-name": job_name,
        "array": indices,
        "partition": options.partition,
        "account": options.account,
        "gres": f"gpu:{options.gpus}" if options.gpu_count else "",
        "cpus-per-task": str(options.cpus_per_run * options.runs_per_job),
        "mem": options.mem,
        "time": options.time,
        "signal": f"B:USR1@{options.warn_seconds}",
        "chdir": str(folder),
        "output": log_pattern(folder),
        "open-mode": "append",
    }
    lines = [_directive(name, value) for name, value in values.items() if value]
    lines.append("#SBATCH --requeue")
    for extra in options.sbatch:
        lines += [f"#SBATCH {line}" for line in extra.splitlines()]
    return lines


def _shell_lines(first_line: int, options: JobOptions) -> list[str]:
    """Return the shell lines that each job runs, in the array that starts at `first_line` of commands.txt."""
    lines = []
    if options.gpu_count:
        lines.append(f"export {NEEDS_GPU}=1  # a run that finds no GPU stops")
    lines += options.setup
    lines += [
        "# Runs this job's lines of commands.txt, then any that found no room in the queue.",
        "# Near the time limit they save, and the job requeues itself.",
        f"first=$(({first_line} + SLURM_ARRAY_TASK_ID * {options.runs_per_job}))",
        f'exec {shlex.quote(options.python)} code/scripts/job.py "$first" {options.runs_per_job}',
    ]
    return lines


def log_pattern(folder: Path) -> str:
    """Return the value for sbatch's --output that puts each job's log in the logs/ of this sweep folder."""
    if "\\" in str(folder):
        raise UserError("Slurm can't write its logs below a folder with a backslash in its name. Choose another --out.")
    # The pattern is absolute so that a % in the folder's name can be escaped. Slurm would put the working folder
    # before a relative pattern, and then expand any % in that too.
    return f"{str(folder).replace('%', '%%')}/logs/job-%A_%a.out"


def default_memory(options: JobOptions) -> str:
    """Return the memory that a job asks for when --mem is not given, such as "8G".

    Return an empty string if one of the user's --sbatch options asks for memory, as Slurm takes only one such option.
    """
    if any("--mem" in line for line in options.sbatch):
        return ""
    return f"{options.runs_per_job * (GB_A_RUN + GB_A_CORE * options.cpus_per_run)}G"


class JobScript(NamedTuple):
    """The settings that submitting depends on, as an sbatch file has them now. The user may have edited the file."""

    max_concurrent: int  # The most jobs that may run at once. 0 means no limit.
    mem: str  # The value of --mem, or an empty string if there is none.
    asks_for_gpus: bool
    python: str  # The interpreter that runs scripts/job.py, or an empty string if that line is not found.


def read_script(path: Path) -> JobScript:
    """Return the settings in the sbatch file at this path."""
    return parse_script(read_text(path))


def parse_script(text: str) -> JobScript:
    """Return the settings in the text of an sbatch file. If one is given twice, the last counts."""

    def last_match(pattern: str) -> str:
        matches = re.findall(pattern, text, re.MULTILINE)
        return matches[-1] if matches else ""

    python_words = shlex.split(last_match(r"^exec (.+) code/scripts/job\.py"))
    return JobScript(
        max_concurrent=int(last_match(r"^#SBATCH --array=.*?%(\d+)") or 0),
        mem=last_match(r"^#SBATCH --mem=(\S+)"),
        asks_for_gpus=bool(last_match(r"^#SBATCH .*?(--gres[= ].*gpu|--gpus|-G)")),
        python=python_words[0] if python_words else "",
    )


def missing_gpu_build(script: JobScript) -> str:
    """Return a message for the user if the script asks for GPUs that its Python can't use, or else an empty string."""
    if not script.asks_for_gpus:
        return ""
    if "/" not in script.python:
        return ""  # Which interpreter a bare name means is known only after the job's set-up lines have run.
    if has_gpu_build(script.python) is not False:
        return ""  # None means that the interpreter doesn't run on this machine, so it can't be checked.
    return (
        f"This sweep asks for GPUs, but its Python, {script.python}, has no CUDA build of JAX. Before you submit it, "
        "run scripts/venv.sh --cuda, or use that Python's pip: pip install 'jax[cuda12]'. "
        "For CPU jobs, write the sweep with --gpus=0."
    )
