"""Job arrays: writing their scripts, and asking Slurm about them."""

import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from envs.errors import UserError
from utils.sweeps.folder import DONE, Command, SweepFolder
from utils.text_files import read_text

SECONDS_TO_SAVE = 120  # a job is warned this long before its time limit


@dataclass(frozen=True)
class JobOptions:
    partition: str
    account: str
    gpus: str  # a count, or type:count
    runs_per_gpu: int
    cpus_per_run: int
    mem: str
    time: str
    warn_seconds: int
    setup: list[str]
    sbatch: list[str]
    python: str
    max_concurrent: int
    array_limit: int

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([\w.-]+:)?\d+", self.gpus):
            raise UserError(f"--gpus={self.gpus} is not valid. Give a count such as 1 or 0, or a type as in a100:1.")
        if not re.fullmatch(r"(\d+[KMGT]?B?)?", self.mem, re.IGNORECASE):
            raise UserError(f"--mem={self.mem} is not valid. Give a size such as 16G.")
        if _seconds(self.time) <= self.warn_seconds:
            raise UserError(f"A job stops {self.warn_seconds} s early, to save. Raise --time, or lower --warn_seconds.")

    @property
    def gpu_count(self) -> int:
        return int(self.gpus.rpartition(":")[2])

    @property
    def runs_per_job(self) -> int:
        return max(self.gpu_count, 1) * self.runs_per_gpu


def _seconds(limit: str) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit)
    if not match:
        raise UserError(f"--time={limit} is not valid. Give it as Slurm takes it: 8:00:00, or 1-12:00:00.")
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return 86_400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def _directive(name: str, value: str) -> str:
    """sbatch splits these lines itself: it knows quotes and backslashes, and expands nothing."""
    if len(value.splitlines()) > 1:
        raise UserError(f"Slurm's --{name} can't hold a line break. Take it out.")
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f"#SBATCH --{name}={value}" if re.fullmatch(r"[\w@%+=:,./-]+", value) else f'#SBATCH --{name}="{escaped}"'


def write_scripts(folder: Path, name: str, runs: int, options: JobOptions) -> tuple[dict[str, str], dict[str, Any]]:
    """The text of each sbatch file, and what the manifest must know of them."""
    per_job, scripts, arrays = options.runs_per_job, {}, []
    per_array = per_job * options.array_limit
    for index, first in enumerate(range(1, runs + 1, per_array)):
        jobs = -(-min(per_array, runs + 1 - first) // per_job)
        array = {"script": f"array{index:02d}.sbatch", "name": f"{name}-{index:02d}", "first_line": first, "jobs": jobs}
        directives = {
            "job-name": str(array["name"]),
            "array": f"0-{jobs - 1}" + (f"%{options.max_concurrent}" if options.max_concurrent else ""),
            "partition": options.partition,
            "account": options.account,
            "gres": f"gpu:{options.gpus}" if options.gpu_count else "",
            "cpus-per-task": str(options.cpus_per_run * per_job),
            "mem": options.mem,
            "time": options.time,
            "signal": f"B:USR1@{options.warn_seconds}",
            "chdir": str(folder),
            "output": _log_pattern(folder),
            "open-mode": "append",
        }
        lines = [
            "#!/bin/bash",
            *(_directive(key, value) for key, value in directives.items() if value),
            "#SBATCH --requeue",
            *(f"#SBATCH {line}" for extra in options.sbatch for line in extra.splitlines()),
            "",
            *options.setup,
            "# Runs this job's lines of commands.txt. Near the time limit they save, and the job requeues itself.",
            f"first=$(({first} + SLURM_ARRAY_TASK_ID * {per_job}))",
            f'exec {shlex.quote(options.python)} code/scripts/job.py "$first" {per_job}',
        ]
        scripts[str(array["script"])] = "\n".join(lines) + "\n"
        arrays.append(array)
    return scripts, {"runs_per_job": per_job, "arrays": arrays}


def _log_pattern(folder: Path) -> str:
    if "\\" in str(folder):
        raise UserError("Slurm can't write its logs below a folder with a backslash in its name. Choose another --out.")
    # Absolute, because Slurm puts the working folder before a relative pattern and then expands any % in that too.
    return f"{str(folder).replace('%', '%%')}/logs/job-%A_%a.out"


def call(*words: str) -> str:
    if not shutil.which(words[0]):
        raise UserError(f"There is no {words[0]} here. Use a login node, or `run` in place of `submit`.")
    result = subprocess.run(words, capture_output=True, text=True)
    if result.returncode:
        raise UserError(f"{words[0]} failed: {result.stderr.strip()}")
    return result.stdout.strip()


def _jobs(folder: SweepFolder, array: dict[str, Any]) -> dict[int, list[Command]]:
    per_job, first = folder.manifest["runs_per_job"], array["first_line"]
    inside = [run for run in folder.commands if 0 <= run.line - first < array["jobs"] * per_job]
    return {index: list(runs) for index, runs in groupby(inside, lambda run: (run.line - first) // per_job)}


def last_line(folder: SweepFolder) -> int:
    """Of commands.txt, that a job covers."""
    array = folder.manifest["arrays"][-1]
    return int(array["first_line"] + array["jobs"] * folder.manifest["runs_per_job"] - 1)


def _has_slurm() -> bool:
    """Its commands may be installed on a machine that is in no cluster."""
    if not shutil.which("squeue"):
        return False
    answer = subprocess.run(["scontrol", "ping"], capture_output=True, text=True)
    return answer.returncode == 0 or "configuration" not in answer.stderr


def queued_lines(folder: SweepFolder) -> set[int]:
    """The lines whose jobs are waiting or running. They go by name, so those submitted by hand count too."""
    if not _has_slurm():
        return set()
    jobs = {array["name"]: _jobs(folder, array) for array in folder.manifest["arrays"]}
    listed = call("squeue", "--noheader", "--array", f"--name={','.join(jobs)}", "--format=%j %K")
    queued = (line.split() for line in listed.splitlines())
    return {run.line for name, index in queued if index.isdigit() for run in jobs[name].get(int(index), [])}


def submit(folder: SweepFolder) -> Iterator[str]:
    """Submits each job that has work left and is not in the queue. Yields a line for each array submitted."""
    queued, previous = queued_lines(folder), ""
    for array in folder.manifest["arrays"]:
        jobs = _jobs(folder, array)
        todo = [
            index
            for index, runs in jobs.items()
            if runs[0].line not in queued and any(folder.outcome(run)[0] not in (*DONE, "running") for run in runs)
        ]
        if not todo:
            continue
        script = folder.path / array["script"]
        limit = "".join(re.findall(r"^#SBATCH --array=.*?(%\d+)", read_text(script), re.MULTILINE)[-1:])
        # A limit holds within one array, so limited arrays take turns.
        after = [f"--dependency=afterany:{previous}"] if limit and previous else []
        place = [f"--chdir={folder.path}", f"--output={_log_pattern(folder.path)}"]  # the folder may have moved
        answer = call("sbatch", "--parsable", f"--array={_ranges(todo)}{limit}", *after, *place, str(script))
        previous = answer.partition(";")[0]
        yield f"Submitted {len(todo)} jobs of {array['script']} as array {previous}."


def _ranges(numbers: list[int]) -> str:
    spans = ([number for _, number in span] for _, span in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)
