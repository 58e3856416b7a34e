"""A progress bar on a terminal or in a notebook, and plain periodic lines in a log file."""

import os
import sys
import time
from typing import Any

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 30


def _has_screen() -> bool:
    """Return whether stderr can show a progress bar.

    A terminal with no size, which `docker -t` or `script` can give, would show no bar at all.
    """
    if type(sys.stderr).__module__.startswith("ipykernel."):  # A notebook can redraw a line, as a terminal can.
        return True
    return sys.stderr.isatty() and min(os.get_terminal_size(sys.stderr.fileno())) > 1


class Progress:
    """A display of progress on stderr: a bar if there is a screen, and otherwise a line every 30 seconds."""

    def __init__(self, label: str, total: int | None, unit: str, done: int = 0) -> None:
        self._options: dict[str, Any] = {"total": total, "unit": unit, "unit_scale": unit == "B", "initial": done}
        self._label = label
        self._done = done
        self._note = ""
        self._started = time.monotonic()
        self._last_printed = self._started
        self._bar = tqdm(desc=label, dynamic_ncols=True, smoothing=0.1, **self._options) if _has_screen() else None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int, note: str = "") -> None:
        """Count `count` more units as done. A `note` is shown beside the count until another replaces it."""
        self._done += count
        self._note = note or self._note
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(self._note, refresh=False)
            self._bar.update(count)
        elif now - self._last_printed >= SECONDS_BETWEEN_LINES:
            self._last_printed = now
            line = tqdm.format_meter(
                self._done,
                elapsed=now - self._started,
                ncols=0,
                prefix=self._label,
                postfix=self._note,
                **self._options,
            )
            print(line, file=sys.stderr, flush=True)


def say(message: str, to_stderr: bool = False) -> None:
    """Print a line without breaking a progress bar that is on the screen."""
    stream = sys.stderr if to_stderr else sys.stdout
    tqdm.write(message, stream)
    stream.flush()
