"""Reads from the runs' CSV files how far each run of a sweep has come, and estimates the time that is left."""

import statistics
from typing import Any, NamedTuple

from envs.host.errors import UserError
from utils.storage.csv_logs import LogRow, describe_score, read_rows
from utils.storage.run_records import read_record
from utils.sweeps.sweep_folder import Command, SweepFolder

FINISHED_SAMPLE = 50  # The most finished runs to read. Their speeds stand in for those of the runs still to come.


class RunProgress(NamedTuple):
    """How far one run has come, according to the files in its folder."""

    spans: dict[str, tuple[int, int]]  # The first and the last step of each phase.
    training: list[LogRow]  # The rows of train.csv.
    score: str  # The latest evaluation in words, or an empty string if there has been none.

    @property
    def step(self) -> int:
        """Return the last step that the run has logged, or its first step if it has logged none."""
        return int(self.training[-1]["step"]) if self.training else self.first_step

    @property
    def first_step(self) -> int:
        """Return the step at which the run began. It is negative if the run has a pre-training phase."""
        return self.spans["pretrain"][0]

    def paces(self) -> dict[str, float]:
        """Return the run's speed, in steps a second, in each phase that it has logged."""
        paces = {}
        for phase in self.spans:
            speeds = [float(row["time/steps_per_second"]) for row in self.training if row["phase"] == phase]
            if speeds:
                # The median of the last rows leaves out the first row, whose time includes compiling.
                paces[phase] = max(statistics.median_high(speeds[-5:]), 1e-3)
        return paces

    def seconds_from(self, step: int, typical: dict[str, float]) -> float | None:
        """Return the seconds that the run needs from this step to its end, or None if no speed is known.

        In a phase that the run has not reached, it is taken to go at the `typical` speed of other runs. If no run has
        reached that phase, it is taken to go at the slowest speed that is known.
        """
        paces = typical | self.paces()
        if not paces:
            return None
        seconds = 0.0
        for phase, (first, last) in self.spans.items():
            steps_left = max(0, last - max(first, step))
            seconds += steps_left / paces.get(phase, min(paces.values()))
        return seconds


def _phase_spans(config: dict[str, Any]) -> dict[str, tuple[int, int]]:
    """Return the first and the last step of each phase of a run with this config."""
    offline_end = config["offline_steps"]
    online = (offline_end, offline_end + config["online_steps"])
    if config["init_from"]:  # The run starts from another run's agent, so it has only an online phase.
        return {"pretrain": (offline_end, offline_end), "offline": (offline_end, offline_end), "online": online}
    return {"pretrain": (-config["pretrain_steps"], 0), "offline": (0, offline_end), "online": online}


def _read_progress(folder: SweepFolder, run: Command) -> RunProgress | None:
    """Return the run's progress, or None if it has no folder yet or its files can't be read."""
    try:
        path = folder.run_folder(run)
        if path is None:
            return None
        spans = _phase_spans(read_record(path)["config"])
        evaluations = read_rows(path / "eval.csv")
        score = describe_score(evaluations[-1]) if evaluations else ""
        return RunProgress(spans, read_rows(path / "train.csv"), score)
    except (OSError, UserError):
        return None


def _typical_paces(runs: list[RunProgress]) -> dict[str, float]:
    """Return the median speed of these runs in each phase that any of them has logged."""
    speeds: dict[str, list[float]] = {}
    for run in runs:
        for phase, pace in run.paces().items():
            speeds.setdefault(phase, []).append(pace)
    return {phase: statistics.median(paces) for phase, paces in speeds.items()}


def forecast(folder: SweepFolder, states: dict[int, str]) -> tuple[dict[int, dict[str, Any]], float | None]:
    """Return the progress of each running run, and the seconds that all unfinished runs need if run one at a time.

    `states` has each run's state. Both it and the progress are keyed by the run's line number in commands.txt.
    The seconds are None until some run has logged its speed.
    """
    running = [run for run in folder.commands if states[run.line] == "running"]
    finished = [run for run in folder.commands if states[run.line] == "finished"]
    stride = 1 + len(finished) // FINISHED_SAMPLE
    seen = {}
    for run in running + finished[::stride]:
        run_progress = _read_progress(folder, run)
        if run_progress:
            seen[run.line] = run_progress
    typical = _typical_paces(list(seen.values()))

    progress: dict[int, dict[str, Any]] = {}
    for line, run_progress in seen.items():
        if states[line] == "running":
            progress[line] = {
                "step": run_progress.step,
                "last_step": run_progress.spans["online"][1],
                "score": run_progress.score,
                "seconds_left": run_progress.seconds_from(run_progress.step, typical),
            }
    if not typical:
        return progress, None

    whole_run_seconds = statistics.mean(run.seconds_from(run.first_step, typical) or 0.0 for run in seen.values())
    unfinished = sum(state in ("running", "waiting", "not started", "stopped") for state in states.values())
    seconds_in_progress = sum(run["seconds_left"] for run in progress.values())
    return progress, (unfinished - len(progress)) * whole_run_seconds + seconds_in_progress


def duration(seconds: float) -> str:
    """Return a length of time in round words, such as "45 seconds", "2.5 hours" or "12 days"."""
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            decimals = 1 if seconds < 10 * size else 0
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{seconds:.0f} seconds"
