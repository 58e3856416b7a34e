"""A run's output: its CSV files, their copies in Weights & Biases and TensorBoard, and the lines on the screen."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from envs.host.errors import command
from envs.host.progress import say
from utils.compute.jax_setup import on_cpu
from utils.policies.evaluator import Evaluation, describe_score
from utils.runs.health import HealthMonitor
from utils.runs.live_curve import LiveCurve
from utils.runs.plots import MEAN_LOSSES
from utils.runs.run_folder import RunFolder
from utils.runs.schedule import PhaseSettings, phase_name, phases
from utils.runs.wandb_mirror import WandbMirror
from utils.storage.checkpoints import Checkpoint
from utils.storage.csv_logs import CsvLog, LogRow, read_rows

if TYPE_CHECKING:
    from utils.runs.tensorboard_mirror import TensorBoardMirror

LONG_HOURS = 2  # A run that would take longer than this on a CPU gets a warning.


class LoggerSettings(PhaseSettings, Protocol):
    """The settings that `RunLogger` reads."""

    wandb: bool
    tensorboard: bool


class RunLogger:
    """Writes a run's training metrics and evaluations to all its logs. Call `open` first, and `close` last."""

    def __init__(self, run: RunFolder, config: LoggerSettings) -> None:
        self._run, self._config, self.folder = run, config, run.path
        self._wandb: WandbMirror | None = None
        self._tensorboard: TensorBoardMirror | None = None
        self.curve = LiveCurve(run.path, run.record, config.offline_steps)
        self._paces_noted = 0
        self.latest_score = ""

    def open(self, step: int, checkpoint: Checkpoint | None) -> None:
        """Record that training starts at `step`, and open the logs. Rows that the run will write again are dropped."""
        self._run.record_start(step)
        self._health = HealthMonitor(self.folder, self._run.record["config"])
        pending_step = checkpoint.facts["pending_evaluation"] if checkpoint else None

        def keeps_row(row_step: int) -> bool:
            return checkpoint is not None and row_step <= step

        def keeps_evaluation(row_step: int) -> bool:
            # An evaluation that was unfinished at the checkpoint is repeated.
            return keeps_row(row_step) and row_step != pending_step

        self._training_log = CsvLog(self.folder / "train.csv", keeps_row)
        self._mean_loss_log = CsvLog(self.folder / MEAN_LOSSES, keeps_row)
        self._evaluation_log = CsvLog(self.folder / "eval.csv", keeps_evaluation)
        evaluations = read_rows(self.folder / "eval.csv")
        self.latest_score = describe_score(evaluations[-1]) if evaluations else ""
        earlier_seconds = checkpoint.facts["seconds"] if checkpoint else 0
        self._started_at = time.monotonic() - earlier_seconds
        self._last_log_step, self._last_log_seconds = step, self.seconds()
        if checkpoint:
            say(f"Resuming from step {step:,}.")
        if self._config.wandb:
            self._wandb = WandbMirror(self.folder, self._run.record)
        if self._config.tensorboard:
            from utils.runs.tensorboard_mirror import TensorBoardMirror

            self._tensorboard = TensorBoardMirror(self.folder, self._config.pretrain_steps)

    def seconds(self) -> float:
        """Return how many seconds the run has trained for, including the time before it was resumed."""
        return time.monotonic() - self._started_at

    def _row(self, step: int, metrics: dict[str, float]) -> LogRow:
        return {
            "step": step,
            "phase": phase_name(self._config, step),
            **metrics,
            "time/total": round(self.seconds(), 2),
        }

    def log_training(self, step: int, metrics: dict[str, float], mean_losses: dict[str, float] | None = None) -> None:
        """Add a row to train.csv. `mean_losses`, the means since the previous row, go to a file of their own."""
        seconds = self.seconds()
        speed = (step - self._last_log_step) / (seconds - self._last_log_seconds)
        self._last_log_step, self._last_log_seconds = step, seconds
        row = self._row(step, metrics) | {"time/steps_per_second": round(speed, 2)}
        self._training_log.append(row)
        if mean_losses:
            self._mean_loss_log.append({"step": step, "phase": row["phase"]} | mean_losses)
        self._update_mirrors("train", row, [])

    def _update_mirrors(self, section: str, row: LogRow, videos: list[Path]) -> None:
        """Send a new row to Weights & Biases and TensorBoard, and mark the curve for redrawing."""
        self.curve.is_stale = True
        if self._wandb:
            self._wandb.log(section, row, videos)
        if self._tensorboard:
            self._tensorboard.log(section, row)

    def log_evaluation(self, step: int, evaluation: Evaluation) -> None:
        """Add a row to eval.csv, and print its score and any warning about the run's health."""
        row = self._row(step, evaluation.metrics)
        self._evaluation_log.append(row)
        self.latest_score = describe_score(read_rows(self.folder / "eval.csv")[-1])
        say(f"step {step:,} ({row['phase']}): {self.latest_score}")
        for warning in self._health.new_warnings():
            say(warning)
        self._update_mirrors("eval", row, evaluation.videos)

    def note_pace(self, step: int, seconds_an_update: float) -> None:
        """Warn once if the rest of the run would take hours on this CPU. A pace of 0 means that it is not known yet."""
        if not seconds_an_update:
            return
        self._paces_noted += 1
        if self._paces_noted != 4:  # The first calls are slower than the rest, so the fourth pace is the one judged.
            return
        hours = (phases(self._config)[-1].end - step) * seconds_an_update / 3600
        if hours > LONG_HOURS and on_cpu():
            say(
                f"At {1000 * seconds_an_update:.0f} ms an update on this CPU, this will take about {hours:.0f} hours."
                f" Use a GPU, or see it learn in minutes: {command('train')} --preset=quickstart"
            )

    def close(self, exit_code: int, hurry: bool, requeued: bool = False) -> None:
        """Close the mirrors. With `hurry`, Weights & Biases gets only a few seconds to send what is left."""
        if self._tensorboard:
            self._tensorboard.close()
        if self._wandb:
            self._wandb.close(exit_code, seconds=3 if hurry else 120, requeued=requeued)
