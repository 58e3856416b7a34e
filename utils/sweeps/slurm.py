"""A sweep in Slurm's queue.

`submit` sends what fits, and puts the rest in the backlog. A job that ends its own runs takes the next piece from
there, and submits more if there is room. Going on needs no room, so a full queue can't stall a sweep.
"""

import time
from collections.abc import Iterator
from itertools import groupby, takewhile
from typing import Any

from envs.host.errors import UserError
from envs.host.progress import say
from envs.host.workers import stop_signals_blocked
from utils.sweeps.backlog import Backlog, editing_backlog, read_backlog
from utils.sweeps.job_scripts import (
    SECONDS_TO_SAVE,
    JobOptions,
    JobScript,
    log_pattern,
    missing_gpu_build,
    read_script,
    write_scripts,
)
from utils.sweeps.scheduler import QueuedJob, QueueFull, call, queued_jobs, sbatch
from utils.sweeps.sweep_folder import DONE, Command, SweepFolder

__all__ = ["SECONDS_TO_SAVE", "JobOptions", "call", "write_scripts"]

MOST_QUEUED = 1000  # of one sweep, as MaxJobCount is for all of a cluster's users
TRIES_FOR_ROOM, SECONDS_BETWEEN_TRIES = 40, 15


def last_line(folder: SweepFolder) -> int:
    """Of commands.txt, that a job covers."""
    array = folder.manifest["arrays"][-1]
    return int(array["first_line"] + array["jobs"] * folder.manifest["runs_per_job"] - 1)


def _piece_of(folder: SweepFolder, run: Command) -> int:
    return int(run.line - (run.line - 1) % folder.manifest["runs_per_job"])


def _array_of(folder: SweepFolder, piece: int) -> dict[str, Any]:
    return next(array for array in reversed(folder.manifest["arrays"]) if array["first_line"] <= piece)


def _script(folder: SweepFolder, piece: int) -> JobScript:
    return read_script(folder.path / _array_of(folder, piece)["script"])


def _queue(folder: SweepFolder) -> list[QueuedJob]:
    return queued_jobs(array["name"] for array in folder.manifest["arrays"])


def _pieces_in(folder: SweepFolder, queue: list[QueuedJob], backlog: Backlog) -> set[int]:
    firsts, size = {x["name"]: x["first_line"] for x in folder.manifest["arrays"]}, folder.manifest["runs_per_job"]
    return {backlog.taken.get(job.id, firsts[job.name] + job.task * size) for job in queue}


def queued_lines(folder: SweepFolder) -> set[int]:
    """The lines whose jobs are waiting or running, and those that these jobs will go on to."""
    queue, backlog = _queue(folder), read_backlog(folder.path)
    pieces = _pieces_in(folder, queue, backlog) | set(backlog.waiting if queue else ())
    return {run.line for run in folder.commands if _piece_of(folder, run) in pieces}


def submit(folder: SweepFolder) -> Iterator[str]:
    """Submits each job that has work left and is not in the queue. Yields lines that say what was done."""
    if problem := missing_gpu_build(_script(folder, 1)):
        raise UserError(problem)
    for tries in range(TRIES_FOR_ROOM):
        try:
            yield from _submit_what_fits(folder)
            return
        except QueueFull as error:
            refusal = f"Slurm has no room for a first job ({error})."
            if not tries:
                yield f"{refusal} Trying for {TRIES_FOR_ROOM * SECONDS_BETWEEN_TRIES // 60} minutes."
            time.sleep(SECONDS_BETWEEN_TRIES)
    raise UserError(f"{refusal} Nothing was submitted. Submit again once other jobs have ended.")


def _submit_what_fits(folder: SweepFolder) -> Iterator[str]:
    feeds_itself = folder.manifest.get("feeds_itself")  # the code in an earlier release's sweep doesn't
    with editing_backlog(folder.path) as backlog:
        queue = _queue(folder)
        left = {_piece_of(folder, run) for run in folder.commands if folder.outcome(run)[0] not in (*DONE, "running")}
        backlog.waiting = sorted(left - _pieces_in(folder, queue, backlog))
        most = max(MOST_QUEUED, _script(folder, 1).max_concurrent) if feeds_itself else len(folder.commands)
        try:
            yield from _feed(folder, backlog, queue, most, size=most)
        finally:
            held = len(backlog.waiting)
            backlog.waiting = backlog.waiting if feeds_itself else []
    if held and feeds_itself:
        yield f"{held:,} more jobs are held back. The queued ones will see to them: there is no need to submit again."
    elif held:
        yield f"Slurm has no room for {held:,} more jobs, and this sweep's code can't submit them. Submit again later."


def _feed(folder: SweepFolder, backlog: Backlog, queue: list[QueuedJob], most: int, size: int) -> Iterator[str]:
    """Submits until the queue holds `most`. No site's limits are easy to read, so it finds them by trying."""
    queued, arrays, growth = len(queue), sorted({job.array for job in queue}), 2
    while backlog.waiting and size and queued < most:
        array = _array_of(folder, backlog.waiting[0])
        pieces = backlog.waiting[: min(size, most - queued)]
        pieces = list(takewhile(lambda piece: _array_of(folder, piece) is array, pieces))  # noqa: B023
        try:
            arrays.append(_submit_array(folder, pieces, queued, arrays))
        except QueueFull:
            size, growth = len(pieces) // 2, 1
            if not size and not queued:
                raise
            continue
        del backlog.waiting[: len(pieces)]
        queued, size = queued + len(pieces), size * growth
        yield f"Submitted {len(pieces):,} jobs of {array['script']} as array {arrays[-1]}."


def _submit_array(folder: SweepFolder, pieces: list[int], queued: int, queued_arrays: list[str]) -> str:
    array, script = _array_of(folder, pieces[0]), _script(folder, pieces[0])
    tasks = _ranges([(piece - array["first_line"]) // folder.manifest["runs_per_job"] for piece in pieces])
    # Slurm's limit holds within one array. So this one gets what the others leave of it, or else waits for them.
    if (limit := script.max_concurrent) > queued:
        options = [f"--array={tasks}%{limit - queued}"]
    elif limit:
        options = [f"--array={tasks}%{limit}", f"--dependency=afterany:{':'.join(queued_arrays)}"]
    else:
        options = [f"--array={tasks}"]
    # The folder may have moved, and the user's SBATCH_JOB_NAME would win over the script's.
    options += [f"--job-name={array['name']}", f"--chdir={folder.path}", f"--output={log_pattern(folder.path)}"]
    path = str(folder.path / array["script"])
    try:
        return sbatch(*options, path)
    except UserError as error:
        if "Memory specification" not in str(error) or script.mem != folder.manifest.get("default_mem"):
            raise
        say(f"No node offers the default --mem={script.mem}, so each job asks for all of its node's memory.")
        return sbatch(*options, "--mem=0", path)


def _ranges(numbers: list[int]) -> str:
    spans = ([number for _, number in span] for _, span in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def take_next(folder: SweepFolder, job_id: str) -> int | None:
    """For a job that has ended a piece: the one to go on to, if any."""
    if not read_backlog(folder.path).waiting:
        return None
    with editing_backlog(folder.path) as backlog:
        if not backlog.waiting:
            return None
        limit = _script(folder, backlog.waiting[0]).max_concurrent
        try:
            queue = _queue(folder)
        except UserError as error:  # a busy controller is no reason to stop
            say(str(error))
            queue = []
        pending = [job for job in queue if job.state == "PENDING"]
        if limit and pending and (len(queue) > limit or any(job.reason == "Dependency" for job in pending)):
            return None  # a queued job is waiting for this one's place
        backlog.taken[job_id] = backlog.waiting.pop(0)
        if queue:
            _top_up(folder, backlog, queue, limit or MOST_QUEUED)
        return backlog.taken[job_id]


def requeue(folder: SweepFolder, job_id: str, piece: int) -> None:
    """Where the site forbids that, the piece goes to another job."""
    try:
        with stop_signals_blocked():  # the requeue's own SIGTERM could kill scontrol, which would read as a refusal
            call("scontrol", "requeue", job_id)
    except UserError as error:
        say(str(error))
        with editing_backlog(folder.path) as backlog:
            backlog.waiting.insert(0, piece)
            others = [job for job in _queue(folder) if job.id != job_id]
            _top_up(folder, backlog, others, len(others) + 1)


def _top_up(folder: SweepFolder, backlog: Backlog, queue: list[QueuedJob], most: int) -> None:
    try:
        for line in _feed(folder, backlog, queue, most, size=1):
            say(line)
    except UserError as error:  # some sites take no jobs from compute nodes
        say(str(error))


def cancel(folder: SweepFolder) -> int:
    """Returns the number of jobs. The backlog goes first, so that none of them submits another."""
    with editing_backlog(folder.path) as backlog:
        backlog.waiting = []
        if queue := _queue(folder):
            call("scancel", *sorted({job.array for job in queue}))
    return len(queue)
