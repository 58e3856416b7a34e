"""An optional mirror of the logs in Weights & Biases. If it fails, the run goes on: the CSV files hold every row."""

import concurrent.futures
import copy
import os
import queue
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from envs.host.background import in_background
from envs.host.progress import say


class WandbMirror:
    """Sends a run's log rows to Weights & Biases from another thread, so that a slow network can't delay training."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        # Each message is a tuple (section, row, videos), except for the last, which is the run's exit code.
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._requeued = False
        os.environ.setdefault("WANDB_SILENT", "true")
        self._sending = in_background(self._send_all, folder, copy.deepcopy(record))

    def log(self, section: str, row: dict[str, Any], videos: Sequence[Path] = ()) -> None:
        """Queue a row and its videos for sending, unless the mirror has failed. `section` is "train" or "eval"."""
        if not self._sending.done():
            self._messages.put((section, row, videos))

    def close(self, exit_code: int, seconds: float, requeued: bool = False) -> None:
        """End the run in Weights & Biases, and wait at most `seconds` for the queued rows to be sent."""
        self._requeued = requeued
        self._messages.put(exit_code)
        concurrent.futures.wait([self._sending], timeout=seconds)

    def _send_all(self, folder: Path, record: dict[str, Any]) -> None:
        try:
            import wandb

            config = record["config"]
            run = wandb.init(
                project=config["wandb_project"],
                group=config["run_group"],
                tags=list(config["tags"]),
                name=f"{record['agent']['name']} {config['env']} {folder.name}",
                id=record["id"],
                resume="allow",
                config=config,
                allow_val_change=True,
                dir=folder,
                settings=wandb.Settings(console="off", login_timeout=1),
            )
            if run.disabled and os.environ.get("WANDB_MODE") != "disabled":
                raise RuntimeError("no API key: run `wandb login`")
            # The step is logged as a metric. With its built-in step, wandb drops any row that is older than the
            # newest, which would lose late evaluations and the rows that a resumed run writes again.
            run.define_metric("*", step_metric="step")
            while True:
                message = self._messages.get()
                if isinstance(message, int):
                    break
                section, row, videos = message
                values = {f"{section}/{name}": value for name, value in row.items() if name not in ("step", "phase")}
                values |= {f"video/{index}": wandb.Video(str(path), format="mp4") for index, path in enumerate(videos)}
                run.log(values | {"step": row["step"]})
            if self._requeued:
                run.mark_preempting()  # This keeps Weights & Biases from showing the run as failed.
            run.finish(exit_code=message)
        except Exception as error:
            say(f"Weights & Biases failed, so the run goes on with its CSV files alone: {error}")
