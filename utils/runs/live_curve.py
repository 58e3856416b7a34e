"""Keeps a run's curve.png current, without holding training up."""

import concurrent.futures
import math
import time
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

from envs.host.background import in_background
from utils.runs.plots import plot_run

# The curve is redrawn at most this often. A drawing takes half a second of the Python interpreter from training.
SECONDS_BETWEEN = 30


class LiveCurve:
    """Redraws curve.png on another thread. Set `is_stale` when the logs have gained a row."""

    def __init__(self, folder: Path, record: dict[str, Any], offline_steps: int) -> None:
        data_note = " (generated data)" if record["data"]["generated"] else ""
        title = f"{record['agent']['name']} on {record['config']['env']}{data_note}, seed {record['config']['seed']}"
        self._plot = partial(plot_run, folder, title, offline_steps)
        self._drawing: Future[Path] | None = None
        self._drawn_at = -math.inf
        self.is_stale = False

    def refresh(self) -> None:
        """Start redrawing the curve in the background, if that is due. A failed drawing does not stop the run."""
        is_due = time.monotonic() - self._drawn_at > SECONDS_BETWEEN
        is_drawing = self._drawing is not None and not self._drawing.done()
        if self.is_stale and is_due and not is_drawing:
            self._drawing = in_background(self._plot)
            self._drawn_at = time.monotonic()
            self.is_stale = False

    def draw(self) -> None:
        """Draw the curve on this thread, after any drawing that is under way has ended."""
        if self._drawing:
            concurrent.futures.wait([self._drawing])
        self._plot()
