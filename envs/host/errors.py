"""Errors that the user can fix, and helpers for writing their messages."""

import difflib
import os
from collections.abc import Iterable

CLOSE = 0.65  # The least similarity, by difflib's ratio, at which a name is suggested.


class UserError(Exception):
    """A mistake that the user can fix. Its message names the cause and the remedy.

    A command prints the message with no traceback, and exits with status 2.
    """


class RunError(Exception):
    """The error that the Python interface raises when a run diverges or fails."""


def suggest(name: str, valid: Iterable[str], prefix: str = "") -> str:
    """Return a sentence that offers the nearest valid name.

    The result is empty if no name is close, because a far guess misleads.
    """
    nearest = difflib.get_close_matches(name, list(valid), n=1, cutoff=CLOSE)
    return f"Did you mean {prefix}{nearest[0]}?" if nearest else ""


def command(name: str) -> str:
    """Return what the user types to run one of QAM's commands, in a checkout or with the package installed."""
    if os.environ.get("QAM_INSTALLED") or __name__.startswith("qam."):
        return f"qam {name}"
    return "python main.py" if name == "train" else f"python -m scripts.{name}"


def human_size(count: float) -> str:
    """Return a number of bytes as text, such as `1.5 GB`."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "B" or count >= 100 else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
