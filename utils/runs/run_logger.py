"""What a run tells: its CSV files, their mirror, and the lines on the screen."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from envs.host.errors import command
from envs.host.progress import say
from utils.compute.jax_setup import on_cpu
from utils.policies.evaluator import Evaluation, describe_score
from utils.runs.live_curve import LiveCurve
from utils.runs.plots import MEAN_LOSSES
from utils.runs.run_folder import RunFolder
from utils.runs.schedule import PhaseSettings, phase_name, phases
from utils.runs.wandb_mirror import WandbMirror
from utils.storage.checkpoints import Checkpoint
from utils.storage.csv_logs import CsvLog, LogRow, read_rows

if TYPE_CHECKING:
    from utils.runs.tensorboard_mirror import TensorBoardMirror

LONG_HOURS = 2  # on a CPU, a run beyond this gets a warning


class LoggerSettings(PhaseSettings, Protocol):
    wandb: bool
    tensorboard: bool


class RunLogger:
    def __init__(self, run: RunFolder, config: LoggerSettings) -> None:
        self._run, self._config, self.folder = run, config, run.path
        self._mirror: WandbMirror | None = None
        self._board: TensorBoardMirror | None = None
        self.curve = LiveCurve(run.path, run.record, config.offline_steps)
        self._calls = 0
        self.latest_score = ""

    def open(self, step: int, checkpoint: Checkpoint | None) -> None:
        """Takes the logs back to the checkpoint."""
        self._run.record_start(step)
        pending = checkpoint.facts["pending_evaluation"] if checkpoint else None
        self._training = CsvLog(self.folder / "train.csv", lambda row: bool(checkpoint) and row <= step)
        self._means = CsvLog(self.folder / MEAN_LOSSES, lambda row: bool(checkpoint) and row <= step)
        self._evaluations = CsvLog(self.folder / "eval.csv", lambda row: bool(checkpoint) and pending != row <= step)
        self.latest_score = "".join(map(describe_score, read_rows(self.folder / "eval.csv")[-1:]))
        self._origin = time.monotonic() - (checkpoint.facts["seconds"] if checkpoint else 0)
        self._last_log = step, self.seconds()
        if checkpoint:
            say(f"Resuming from step {step:,}.")
        if self._config.wandb:
            self._mirror = WandbMirror(self.folder, self._run.record)
        if self._config.tensorboard:
            from utils.runs.tensorboard_mirror import TensorBoardMirror

            self._board = TensorBoardMirror(self.folder, self._config.pretrain_steps)

    def seconds(self) -> float:
        """Of training so far, over all restarts."""
        return time.monotonic() - self._origin

    def _row(self, step: int, metrics: dict[str, float]) -> LogRow:
        return {
            "step": step,
            "phase": phase_name(self._config, step),
            **metrics,
            "time/total": round(self.seconds(), 2),
        }

    def log_training(self, step: int, metrics: dict[str, float], mean_losses: dict[str, float] | None = None) -> None:
        (last_step, last_seconds), self._last_log = self._last_log, (step, self.seconds())
        speed = (step - last_step) / (self._last_log[1] - last_seconds)
        row = self._row(step, metrics) | {"time/steps_per_second": round(speed, 2)}
        self._training.append(row)
        if mean_losses:
            self._means.append({"step": step, "phase": row["phase"]} | mean_losses)
        self._pass_on("train", row, [])

    def _pass_on(self, section: str, row: LogRow, videos: list[Path]) -> None:
        self.curve.is_stale = True
        if self._mirror:
            self._mirror.log(section, row, videos)
        if self._board:
            self._board.log(section, row)

    def log_evaluation(self, step: int, evaluation: Evaluation) -> None:
        row = self._row(step, evaluation.metrics)
        self._evaluations.append(row)
        self.latest_score = describe_score(read_rows(self.folder / "eval.csv")[-1])
        say(f"step {step:,} ({row['phase']}): {self.latest_score}")
        self._pass_on("eval", row, evaluation.videos)

    def note_pace(self, step: int, seconds_an_update: float) -> None:
        """Warn once if the rest of the run would take hours on this CPU. A pace of 0 means that it is not known yet."""
        if not seconds_an_update:
            return
        self._calls += 1
        if self._calls != 4:  # The first calls are slower than the rest.
            return
        hours = (phases(self._config)[-1].end - step) * seconds_an_update / 3600
        if hours > LONG_HOURS and on_cpu():
            say(
                f"At {1000 * seconds_an_update:.0f} ms an update on this CPU, this will take about {hours:.0f} hours."
                f" Use a GPU, or see it learn in minutes: {command('train')} --preset=quickstart"
            )

    def close(self, exit_code: int, hurry: bool, requeued: bool = False) -> None:
        if self._board:
            self._board.close()
        if self._mirror:
            self._mirror.close(exit_code, seconds=3 if hurry else 120, requeued=requeued)
