"""What each Slurm job of a sweep notes about itself in state/jobs/, and what those notes say about its node.

The sbatch file writes a job's record before any set-up line runs, so even a job that never reaches Python leaves one.
"""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from utils.storage.run_records import read_json, write_json

JOBS = "state/jobs"
SUSPECT_SECONDS = 3600  # A fault counts against its node for this long, as nodes get repaired.


@dataclass
class JobRecord:
    """One job's node, and how far the job has come."""

    node: str = ""
    has_begun: bool = False  # Whether the job got past its set-up lines, and began to look for runs.
    has_trained: bool = False  # Whether any of its runs has trained.
    has_left: bool = False  # Whether it has no run and will take no more. Slurm may still list it for a moment.
    complaint: str = ""  # Why the job suspects its node, if it does.
    is_lost: bool = False  # Whether it ended before it had begun. This is worked out from the queue, and not stored.
    time: float = 0.0  # When the record was written. This is the file's own time.


def record_path(sweep: Path, job: str) -> Path:
    """Return the path of a job's record. `job` is its id as Slurm shows it, such as 1234_5."""
    return sweep / JOBS / f"{job}.json"


def write_record(sweep: Path, job: str, record: JobRecord) -> None:
    """Save a job's record in this sweep folder."""
    stored = {name: value for name, value in asdict(record).items() if name not in ("is_lost", "time")}
    write_json(record_path(sweep, job), stored)


def recorded_jobs(sweep: Path) -> list[str]:
    """Return the ids of the jobs that have a record."""
    return [path.stem for path in (sweep / JOBS).glob("[0-9]*.json")]


def read_records(sweep: Path, jobs: list[str], queued: set[str]) -> dict[str, JobRecord]:
    """Return the records of these jobs, oldest first. `queued` has the ids of the jobs that Slurm still lists."""
    records = {}
    for job in jobs:
        path = record_path(sweep, job)
        with contextlib.suppress(FileNotFoundError):  # `submit` may just have cleared it away.
            record = JobRecord(**read_json(path), time=path.stat().st_mtime)
            record.is_lost = not record.has_begun and job not in queued
            records[job] = record
    return dict(sorted(records.items(), key=lambda item: item[1].time))


def faults_by_node(records: Iterable[JobRecord]) -> Counter[str]:
    """Count the jobs that recently died or gave up on each node, since a job last trained there.

    The records must be in order, oldest first.
    """
    faults: Counter[str] = Counter()
    for record in records:
        if not record.node or time.time() - record.time > SUSPECT_SECONDS:
            continue
        if record.has_trained:
            del faults[record.node]
        if record.complaint or record.is_lost:
            faults[record.node] += 1
    return faults


def end_of_log(sweep: Path, job: str) -> tuple[Path, list[str]]:
    """Return the path of a job's log, and the last few lines in it."""
    logs = sweep / "logs"
    # For a job that is not part of an array, Slurm puts a placeholder where the index would be.
    path = next(logs.glob(f"job-{job}_*.out"), logs / f"job-{job}.out")
    text = path.read_bytes()[-2000:].decode(errors="replace") if path.exists() else ""
    return path, text.rstrip().splitlines()[-5:]
