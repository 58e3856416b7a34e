"""How far each run of a sweep has come, and when it and the whole sweep should end. All is read from their logs."""

import contextlib
import re
import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

from envs.host.errors import UserError
from utils.storage.csv_logs import LogRow, describe_score, read_rows
from utils.storage.run_records import read_record
from utils.sweeps.sweep_folder import Command, SweepFolder

FINISHED_SAMPLE = 50  # of the finished runs, whose paces stand in for those not yet seen


class RunProgress(NamedTuple):
    spans: dict[str, tuple[int, int]]  # each phase's first and last step
    training: list[LogRow]
    score: str

    @property
    def step(self) -> int:
        return int(self.training[-1]["step"]) if self.training else self.spans["pretrain"][0]

    def paces(self) -> dict[str, float]:
        """Steps a second in each phase so far: the median of its last rows, as the first includes compiling."""
        speeds = {
            x: [float(row["time/steps_per_second"]) for row in self.training if row["phase"] == x] for x in self.spans
        }
        return {phase: max(statistics.median_high(x[-5:]), 1e-3) for phase, x in speeds.items() if x}

    def seconds_from(self, step: int, typical: dict[str, float]) -> float | None:
        if not (paces := typical | self.paces()):
            return None
        steps = {phase: max(0, last - max(first, step)) for phase, (first, last) in self.spans.items()}
        return sum(count / paces.get(phase, min(paces.values())) for phase, count in steps.items())


def _read(folder: SweepFolder, run: Command) -> RunProgress | None:
    with contextlib.suppress(OSError, IndexError, UserError):
        path = folder.path / re.findall(r"^Folder  (.+)$", folder.log(run).read_text(errors="replace"), re.M)[-1]
        config = read_record(path)["config"]
        offline, end = config["offline_steps"], config["offline_steps"] + config["online_steps"]
        spans = {"pretrain": (-config["pretrain_steps"], 0), "offline": (0, offline), "online": (offline, end)}
        spans |= {"offline": (offline, offline), "pretrain": (offline, offline)} if config["init_from"] else {}
        score = "".join(map(describe_score, read_rows(path / "eval.csv")[-1:]))
        return RunProgress(spans, read_rows(path / "train.csv"), score)
    return None


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.mean(known) if known else None


def forecast(folder: SweepFolder, states: dict[int, str]) -> tuple[dict[int, dict[str, Any]], float | None]:
    """`states` are by line. Gives each running line's progress, and the seconds that all runs still need."""
    running = [run for run in folder.commands if states[run.line] == "running"]
    finished = [run for run in folder.commands if states[run.line] == "finished"]
    sample = finished[:: 1 + len(finished) // FINISHED_SAMPLE]
    logs = {run.line: log for run in running + sample if (log := _read(folder, run))}
    paces = [log.paces() for log in logs.values()]
    typical = {phase: statistics.median(x[phase] for x in paces if phase in x) for phase in set().union(*paces)}
    progress: dict[int, dict[str, Any]] = {
        line: {"step": log.step, "last_step": log.spans["online"][1], "score": log.score}
        | {"seconds_left": log.seconds_from(log.step, typical)}
        for line, log in logs.items()
        if states[line] == "running"
    }
    if (whole_run := _mean(log.seconds_from(log.spans["pretrain"][0], typical) for log in logs.values())) is None:
        return progress, None
    to_come = sum(state in ("running", "waiting", "not started", "stopped") for state in states.values()) - len(
        progress
    )
    return progress, to_come * whole_run + sum(run["seconds_left"] for run in progress.values())


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{int(seconds < 10 * size)}f} {unit}"
    return f"{seconds:.0f} seconds"
