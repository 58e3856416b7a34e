"""Submits a sweep to Slurm, keeps its jobs supplied with work, and cancels it.

Work is handed out in work units. A work unit is the consecutive lines of commands.txt that one job runs side by side.
It is identified by the number of its first line, so every `unit` in this module is a line number.

`submit` sends a job for each work unit that fits in the queue, and puts the other units in the backlog. A job that
finishes its unit takes the next one from the backlog, and submits more jobs if there is room. Taking a unit needs no
room in the queue, so a full queue can't stall a sweep.
"""

import time
from collections.abc import Iterator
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

# The most jobs that one sweep keeps in the queue. Slurm's own limit, MaxJobCount, is shared by all users.
MOST_QUEUED = 1000
# How many times `submit` tries when the queue has no room for even one job, and how long it waits between tries.
TRIES_FOR_ROOM = 40
SECONDS_BETWEEN_TRIES = 15


def last_line(folder: SweepFolder) -> int:
    """Return the number of the last line of commands.txt that the sweep's job arrays cover."""
    array = folder.manifest["arrays"][-1]
    return int(array["first_line"] + array["jobs"] * folder.manifest["runs_per_job"] - 1)


def _unit_of(folder: SweepFolder, run: Command) -> int:
    """Return the work unit that this run belongs to."""
    position_in_unit = (run.line - 1) % folder.manifest["runs_per_job"]
    return int(run.line - position_in_unit)


def _array_of(folder: SweepFolder, unit: int) -> dict[str, Any]:
    """Return the manifest's entry for the job array that covers this work unit."""
    return next(array for array in reversed(folder.manifest["arrays"]) if array["first_line"] <= unit)


def _script_of(folder: SweepFolder, unit: int) -> JobScript:
    """Read the sbatch file of the job array that covers this work unit."""
    return read_script(folder.path / _array_of(folder, unit)["script"])


def _jobs_in_queue(folder: SweepFolder) -> list[QueuedJob]:
    """Return the sweep's jobs that are waiting or running."""
    return queued_jobs(array["name"] for array in folder.manifest["arrays"])


def _units_in_queue(folder: SweepFolder, queue: list[QueuedJob], backlog: Backlog) -> set[int]:
    """Return each queued job's work unit: the last that it took from the backlog, or else the one it started with."""
    first_lines = {array["name"]: array["first_line"] for array in folder.manifest["arrays"]}
    runs_per_job = folder.manifest["runs_per_job"]
    units = set()
    for job in queue:
        own_unit = first_lines[job.name] + job.task * runs_per_job
        units.add(backlog.taken.get(job.id, own_unit))
    return units


def queued_lines(folder: SweepFolder) -> set[int]:
    """Return the lines of commands.txt that a waiting or running job has now, or will take from the backlog."""
    queue = _jobs_in_queue(folder)
    backlog = read_backlog(folder.path)
    units = _units_in_queue(folder, queue, backlog)
    if queue:  # With no job in the queue, nothing will take work from the backlog.
        units.update(backlog.waiting)
    return {run.line for run in folder.commands if _unit_of(folder, run) in units}


def submit(folder: SweepFolder) -> Iterator[str]:
    """Submit each job that has runs left and is not in the queue, and yield messages that say what was done.

    Jobs that don't fit in the queue go to the backlog. If not even one fits, keep trying for some minutes, and then
    raise UserError.
    """
    problem = missing_gpu_build(_script_of(folder, unit=1))
    if problem:
        raise UserError(problem)
    for attempt in range(TRIES_FOR_ROOM):
        try:
            yield from _submit_what_fits(folder)
            return
        except QueueFull as error:
            refusal = f"Slurm has no room for a first job ({error})."
            if attempt == 0:
                yield f"{refusal} Trying for {TRIES_FOR_ROOM * SECONDS_BETWEEN_TRIES // 60} minutes."
            time.sleep(SECONDS_BETWEEN_TRIES)
    raise UserError(f"{refusal} Nothing was submitted. Submit again once other jobs have ended.")


def _submit_what_fits(folder: SweepFolder) -> Iterator[str]:
    """Put all unfinished work that no job has into the backlog, submit as much as fits, and yield messages."""
    # A sweep's jobs run its own copy of the code. In a sweep from an earlier release, that code has no backlog.
    jobs_use_backlog = folder.manifest.get("feeds_itself")
    with editing_backlog(folder.path) as backlog:
        queue = _jobs_in_queue(folder)
        backlog.waiting = sorted(_units_with_runs_left(folder) - _units_in_queue(folder, queue, backlog))
        if jobs_use_backlog:
            max_queued = max(MOST_QUEUED, _script_of(folder, unit=1).max_concurrent)
        else:
            max_queued = len(folder.commands)
        try:
            yield from _submit_from_backlog(folder, backlog, queue, max_queued, array_size=max_queued)
        finally:
            held_back = len(backlog.waiting)
            if not jobs_use_backlog:
                backlog.waiting = []
    if held_back and jobs_use_backlog:
        yield (
            f"{held_back:,} more jobs are held back. The queued jobs will run or submit them, "
            "so there is no need to submit again."
        )
    elif held_back:
        yield (
            f"Slurm has no room for {held_back:,} more jobs, and this sweep's code is too old to submit them itself. "
            "Submit again later."
        )


def _units_with_runs_left(folder: SweepFolder) -> set[int]:
    """Return the work units that have a run which is neither done nor running now."""
    units = set()
    for run in folder.commands:
        state, _ = folder.outcome(run)
        if state not in (*DONE, "running"):
            units.add(_unit_of(folder, run))
    return units


def _submit_from_backlog(
    folder: SweepFolder, backlog: Backlog, queue: list[QueuedJob], max_queued: int, array_size: int
) -> Iterator[str]:
    """Submit waiting work units until the sweep has `max_queued` jobs in the queue, and yield a message for each array.

    A cluster's limits are hard to look up, so they are found by trying. The first array has up to `array_size` jobs.
    That size doubles after each success until Slurm first refuses an array, and halves after each refusal.
    Raise QueueFull if Slurm refuses a single job while the sweep has none in the queue.
    """
    queued_count = len(queue)
    array_ids = sorted({job.array for job in queue})
    was_refused = False
    while backlog.waiting and array_size and queued_count < max_queued:
        array = _array_of(folder, backlog.waiting[0])
        count = min(array_size, max_queued - queued_count)
        units = _leading_units_in(folder, array, backlog.waiting[:count])
        try:
            array_id = _submit_array(folder, units, queued_count, array_ids)
        except QueueFull:
            was_refused = True
            array_size = len(units) // 2
            if array_size == 0 and queued_count == 0:
                raise
            continue
        array_ids.append(array_id)
        del backlog.waiting[: len(units)]
        queued_count += len(units)
        if not was_refused:
            array_size *= 2
        yield f"Submitted {len(units):,} jobs of {array['script']} as array {array_id}."


def _leading_units_in(folder: SweepFolder, array: dict[str, Any], units: list[int]) -> list[int]:
    """Return `units` up to the first that this job array doesn't cover, as one submission takes one sbatch file."""
    leading = []
    for unit in units:
        if _array_of(folder, unit) is not array:
            break
        leading.append(unit)
    return leading


def _submit_array(folder: SweepFolder, units: list[int], queued_count: int, queued_array_ids: list[str]) -> str:
    """Submit one job array that has a job for each of these work units, and return its id."""
    array = _array_of(folder, units[0])
    script = _script_of(folder, units[0])
    indices = _as_ranges([(unit - array["first_line"]) // folder.manifest["runs_per_job"] for unit in units])
    # Slurm applies a limit on jobs at once to each array separately, but ours is for the whole sweep. So this array
    # gets the part of the limit that the queued jobs leave free. If they leave none, it waits until they have ended.
    limit = script.max_concurrent
    if limit > queued_count:
        options = [f"--array={indices}%{limit - queued_count}"]
    elif limit:
        options = [f"--array={indices}%{limit}", f"--dependency=afterany:{':'.join(queued_array_ids)}"]
    else:
        options = [f"--array={indices}"]
    # The script has these options too. They are repeated because the folder may have moved since it was written,
    # and because the user's SBATCH_JOB_NAME would win over the script's job name.
    options += [f"--job-name={array['name']}", f"--chdir={folder.path}", f"--output={log_pattern(folder.path)}"]
    path = str(folder.path / array["script"])
    try:
        return sbatch(*options, path)
    except UserError as error:
        memory_was_refused = "Memory specification" in str(error)
        memory_is_our_default = script.mem == folder.manifest.get("default_mem")
        if not (memory_was_refused and memory_is_our_default):
            raise
        say(f"No node offers the default --mem={script.mem}, so each job asks for all of its node's memory.")
        return sbatch(*options, "--mem=0", path)


def _as_ranges(numbers: list[int]) -> str:
    """Return the numbers as sbatch's --array takes them. For example, [0, 1, 2, 5] gives "0-2,5"."""
    spans: list[list[int]] = []
    for number in numbers:
        if spans and number == spans[-1][-1] + 1:
            spans[-1].append(number)
        else:
            spans.append([number])
    return ",".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)


def take_next(folder: SweepFolder, job_id: str) -> int | None:
    """Give a job that has finished its work unit the next one from the backlog, and submit more jobs if there is room.

    Return the number of the unit's first line in commands.txt, or None if the job should end.
    """
    if not read_backlog(folder.path).waiting:  # An empty backlog is not worth waiting for the lock.
        return None
    with editing_backlog(folder.path) as backlog:
        if not backlog.waiting:
            return None
        limit = _script_of(folder, backlog.waiting[0]).max_concurrent
        try:
            queue = _jobs_in_queue(folder)
        except UserError as error:  # Slurm may be too busy to answer, which is no reason to stop working.
            say(str(error))
            queue = []
        if _another_job_needs_the_place(queue, limit):
            return None
        backlog.taken[job_id] = backlog.waiting.pop(0)
        if queue:
            _top_up_queue(folder, backlog, queue, max_queued=limit or MOST_QUEUED)
        return backlog.taken[job_id]


def _another_job_needs_the_place(queue: list[QueuedJob], max_concurrent: int) -> bool:
    """Return whether the limit on jobs at once keeps one of the sweep's jobs waiting until a running one ends."""
    pending = [job for job in queue if job.state == "PENDING"]
    if not max_concurrent or not pending:
        return False
    return len(queue) > max_concurrent or any(job.reason == "Dependency" for job in pending)


def requeue(folder: SweepFolder, job_id: str, piece: int) -> None:
    """Put this job back in Slurm's queue, so that it starts again and continues its work unit.

    `piece` is the number of that unit's first line in commands.txt. If the cluster forbids requeuing, the unit goes
    to the front of the backlog for another job to run.
    """
    try:
        # Requeuing sends this job SIGTERM. If that killed scontrol, it would look as if Slurm had refused.
        with stop_signals_blocked():
            call("scontrol", "requeue", job_id)
    except UserError as error:
        say(str(error))
        with editing_backlog(folder.path) as backlog:
            backlog.waiting.insert(0, piece)
            other_jobs = [job for job in _jobs_in_queue(folder) if job.id != job_id]
            _top_up_queue(folder, backlog, other_jobs, max_queued=len(other_jobs) + 1)


def _top_up_queue(folder: SweepFolder, backlog: Backlog, queue: list[QueuedJob], max_queued: int) -> None:
    """Submit more of the backlog from inside a job. A refusal is printed and not raised."""
    try:
        for message in _submit_from_backlog(folder, backlog, queue, max_queued, array_size=1):
            say(message)
    except UserError as error:  # Some clusters take no submissions from compute nodes.
        say(str(error))


def cancel(folder: SweepFolder) -> int:
    """Cancel all of the sweep's jobs, and return how many there were."""
    with editing_backlog(folder.path) as backlog:
        backlog.waiting = []  # The backlog is emptied first, so that no job submits another as it ends.
        queue = _jobs_in_queue(folder)
        if queue:
            call("scancel", *sorted({job.array for job in queue}))
    return len(queue)
