"""Writes the sbatch file of a sweep, and reads back the settings in it that a user may have edited."""

import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from envs.host.errors import UserError
from envs.host.gpu_jobs import NEEDS_GPU, has_gpu_build
from envs.host.text_files import read_text
from utils.sweeps.job_record import JOBS

SCRIPT = "array00.sbatch"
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
    """Return the text of the sbatch file by its file name, and the entries that describe it in sweep.json.

    The file is an array of jobs that are all alike, with enough of them for `runs` runs. Nothing is written to disk.
    """
    jobs = min(math.ceil(runs / options.runs_per_job), options.array_limit)
    lines = ["#!/bin/bash", *_directives(folder, name, jobs, options), "", *_shell_lines(options)]
    manifest = {
        "runs_per_job": options.runs_per_job,
        "array_limit": options.array_limit,
        "arrays": [{"script": SCRIPT, "name": name}],
    }
    return {SCRIPT: "\n".join(lines) + "\n"}, manifest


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


def _shell_lines(options: JobOptions) -> list[str]:
    """Return the shell lines that each job runs."""
    job = "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
    lines = [
        "# With this note, `status` can show a job that dies in the lines below.",
        f"""printf '{{"node": "%s"}}' "$SLURMD_NODENAME" >"{JOBS}/{job}.json\"""",
        "# The jobs that this one submits get the variables as they are here, before the set-up lines.",
        'exec {before_setup}<<<"$(env -0 | base64)"',
        "# This is empty if you submit the file yourself, and the job then takes up failed and cancelled runs again.",
        "sent_by=${1:-} && set --",
        "",
    ]
    if options.gpu_count:
        lines.append(f"export {NEEDS_GPU}=1  # a run that finds no GPU stops")
    lines += options.setup
    lines += [
        "",
        f"# This takes runs from commands.txt, {options.runs_per_job} at a time, until none is left.",
        f'exec {shlex.quote(options.python)} code/scripts/job.py {options.runs_per_job} "$before_setup" "$sent_by"',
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
    if any(re.search(r"--mem(?!-bind)", line) for line in options.sbatch):
        return ""
    return f"{options.runs_per_job * (GB_A_RUN + GB_A_CORE * options.cpus_per_run)}G"


class JobScript(NamedTuple):
    """The settings that submitting depends on, as an sbatch file has them now. The user may have edited the file."""

    max_concurrent: int  # The most jobs that may run at once. 0 means no limit.
    mem: str  # The value of --mem, or an empty string if there is none.
    asks_for_gpus: bool
    python: str  # The interpreter that runs scripts/job.py, or an empty string if that line is not found.
    clusters: str = ""  # The value of --clusters, or an empty string if there is none.
    exclude: str = ""  # The value of --exclude, or an empty string if there is none.
    options: tuple[str, ...] = ()  # All the words of the #SBATCH lines.


def read_script(path: Path) -> JobScript:
    """Return the settings in the sbatch file at this path."""
    return parse_script(read_text(path))


def parse_script(text: str) -> JobScript:
    """Return the settings in the text of an sbatch file. If one is given twice, the last counts."""
    options = _sbatch_options(text)
    limit = re.search(r"%(\d+)", _value_of(options, "--array", "-a"))
    asks_for_gres = "gpu" in _value_of(options, "--gres")
    python_lines = re.findall(r"^exec (.+) code/scripts/job\.py", text, re.MULTILINE)
    return JobScript(
        max_concurrent=int(limit[1]) if limit else 0,
        mem=_value_of(options, "--mem"),
        asks_for_gpus=asks_for_gres or any(option.startswith(("--gpus", "-G")) for option in options),
        python=_split(python_lines[-1])[0] if python_lines else "",
        clusters=_value_of(options, "--clusters", "-M") or _value_of(options, "--cluster"),
        exclude=_value_of(options, "--exclude", "-x"),
        options=tuple(options),
    )


def _sbatch_options(text: str) -> list[str]:
    """Return the words of the #SBATCH lines. Like sbatch, stop reading at the first shell command."""
    options = []
    for line in text.splitlines():
        if line.startswith("#SBATCH"):
            options += _split(line.removeprefix("#SBATCH"))
        elif line.strip() and not line.lstrip().startswith("#"):
            break
    return options


def _split(line: str) -> list[str]:
    try:
        return shlex.split(line, comments=True)
    except ValueError as error:
        raise UserError(f"{error} in the .sbatch file, at: {line.strip()}. Fix the quotes there.") from None


def _value_of(options: list[str], long: str, short: str = "") -> str:
    """Return an option's last value, written as --name=A, --name A, -n A or -nA, or an empty string if it has none."""
    value = ""
    for word, next_word in zip(options, [*options[1:], ""], strict=False):
        if word == long or (short and word == short):
            value = next_word
        elif word.startswith(f"{long}="):
            value = word.removeprefix(f"{long}=")
        elif short and word.startswith(short):
            value = word.removeprefix(short)
    return value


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
