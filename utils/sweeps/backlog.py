"""The backlog holds the work of a sweep that Slurm's queue had no room for.

Work is handed out in work units. A work unit is the consecutive lines of commands.txt that one job runs side by side.
It is identified by the number of its first line.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from envs.host.locks import make_lease
from utils.storage.run_records import read_json, write_json

BACKLOG = "state/backlog.json"


@dataclass
class Backlog:
    """The work units that wait for a job, and those that jobs have taken. Each is given by its first line's number."""

    waiting: list[int] = field(default_factory=list)  # The work units that no job has, in the order to hand them out.
    taken: dict[str, int] = field(default_factory=dict)  # For each job id, the work unit that it last took from here.


def read_backlog(sweep: Path) -> Backlog:
    """Return the backlog of the sweep in this folder, without locking it. It is empty if none has been written."""
    return Backlog(**read_json(sweep / BACKLOG))


@contextlib.contextmanager
def editing_backlog(sweep: Path) -> Iterator[Backlog]:
    """Lock the sweep's backlog, yield it to be changed, and then write it back.

    It is written even after an error, so that changes made before the error are kept. The lock is a lease file,
    because on some clusters `flock` only keeps out processes on the same node.
    """
    with make_lease(sweep / f"{BACKLOG}.lock"):
        backlog = read_backlog(sweep)
        try:
            yield backlog
        finally:
            write_json(sweep / BACKLOG, asdict(backlog))
