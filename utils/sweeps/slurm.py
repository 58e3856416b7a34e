"""Submits a sweep to Slurm, cancels it, and says what its jobs are doing.

No run belongs to a job. Each job takes the next run that nobody has, until none is left (see sweep_worker.py). So
`submit` only has to see that there are enough jobs, and one job is enough to finish a sweep of any size.
"""

import shlex
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from envs.host.errors import UserError, command
from envs.host.locks import LEASE_SECONDS
from envs.host.progress import say
from utils.sweeps import format_1
from utils.sweeps.job_pool import MOST_QUEUED, JobPool, JobSurvey, PoolSettings, counted
from utils.sweeps.job_record import JOBS, JobRecord, end_of_log, record_path, write_record
from utils.sweeps.job_scripts import SECONDS_TO_SAVE, JobOptions, missing_gpu_build, write_scripts
from utils.sweeps.run_state import DONE
from utils.sweeps.scheduler import QueueFull, call
from utils.sweeps.sweep_folder import SweepFolder

__all__ = ["MOST_QUEUED", "SECONDS_TO_SAVE", "JobOptions", "call", "write_scripts"]

# How many times `submit` tries when the queue has no room for even one job, and how long it waits between tries.
TRIES_FOR_ROOM = 40
SECONDS_BETWEEN_TRIES = 15
SECONDS_TO_END = 60 + LEASE_SECONDS  # This is time enough for Slurm to kill a job, and for its runs' locks to expire.
MOST_SHOWN = 3  # The number of jobs with each kind of trouble that `status` describes.


def submit(folder: SweepFolder) -> Iterator[str]:
    """Give every unfinished run a fresh set of tries, submit the jobs that are missing, and yield what was done.

    If the queue has no room for even one job, keep trying for some minutes, and then raise UserError.
    """
    pool = JobPool(folder)
    problem = missing_gpu_build(pool.script)
    if problem:
        raise UserError(problem)
    if folder.is_format_1:
        yield from format_1.submit(folder, pool.clusters)
        return
    wait_for_ending_jobs(pool)
    for attempt in range(TRIES_FOR_ROOM):
        try:
            with pool.editing() as settings:
                reopen(pool, settings)
                settings.tops_up = True
                yield from pool.top_up(settings, first_size=len(folder.commands))
                if settings.avoided:
                    yield (
                        f"The jobs keep off these nodes, where jobs have failed: {', '.join(settings.avoided)}. "
                        "To use them again, edit or `touch` the .sbatch file, and then cancel and submit the sweep."
                    )
            return
        except QueueFull as error:
            refusal = f"Slurm has no room for a first job ({error})."
            if attempt == 0:
                yield f"{refusal} Trying for {TRIES_FOR_ROOM * SECONDS_BETWEEN_TRIES // 60} minutes."
            time.sleep(SECONDS_BETWEEN_TRIES)
    raise UserError(f"{refusal} Nothing was submitted. Submit again once other jobs have ended.")


def wait_for_ending_jobs(pool: JobPool) -> None:
    """Wait until the jobs that were cancelled or killed have let go of their runs and of their places in the queue."""
    ending = _ending_jobs(pool)
    if ending:
        say(f"Waiting for {counted(len(ending), 'job')} to finish saving and end.")
    deadline = time.monotonic() + SECONDS_TO_END
    pause = 0.5
    while ending and time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(1.5 * pause, 5)
        ending &= _ending_jobs(pool)
    for job, record in pool.survey().records.items():
        if job in ending:  # Slurm can list a job on a dead node for hours. It must not keep a place from a new job.
            write_record(pool.folder.path, job, replace(record, has_left=True))


def _ending_jobs(pool: JobPool) -> set[str]:
    """Return the ids of the jobs that Slurm is ending, and of those that have gone but still hold a run's lock."""
    holders = {state.job for state in pool.folder.states() if state.state == "running" and state.job}
    queue = pool.survey().queue
    return {job.id for job in queue if job.is_ending} | (holders - {job.id for job in queue})


def reopen(pool: JobPool, settings: PoolSettings) -> None:
    """Forget the failures and cancellations so far, of runs and of jobs. Call this inside `pool.editing`.

    Only the jobs that died in their set-up lines may be remembered, so that new jobs keep off their nodes.
    """
    (pool.folder.path / JOBS).mkdir(parents=True, exist_ok=True)
    survey = pool.survey()
    kept = {job.id for job in survey.queue} | pool.jobs_lost_to_their_nodes(settings, survey)
    for job in survey.records.keys() - kept:
        record_path(pool.folder.path, job).unlink(missing_ok=True)
    settings.forgiven = [job.id for job in survey.queue if survey.record_of(job).complaint]
    pool.folder.reopen_runs()


def cancel(folder: SweepFolder) -> int:
    """Cancel all of the sweep's jobs, and return how many there were."""
    pool = JobPool(folder)
    with pool.editing() as settings:
        # This comes first, so that no job submits another as it ends.
        settings.tops_up = False
        if folder.is_format_1:
            format_1.empty_backlog(folder)
        queue = pool.survey().queue
        settings.forgiven += [job.id for job in queue]  # Those in their set-up lines are about to die there.
        if queue:
            pool.cancel()
    return len(queue)


def queued_lines(folder: SweepFolder, survey: JobSurvey | None = None) -> set[int]:
    """Return the lines of commands.txt that a pending or running job has now, or may take."""
    pool = JobPool(folder)
    survey = survey or pool.survey()
    if folder.is_format_1:
        return format_1.queued_lines(folder, survey.queue)
    workers = {job.id: survey.record_of(job) for job in survey.workers}
    avoided = pool.settings().avoided
    lines = set()
    for run in folder.commands if workers else []:
        state = folder.stored_state(run)
        if state.has_tries_left and any(state.is_open_to(job, record, avoided) for job, record in workers.items()):
            lines.add(run.line)
    return lines


def _exclusion_hint(records: Iterable[JobRecord]) -> str:
    """Return a sentence that says how to keep a sweep off the nodes of these jobs."""
    nodes = ",".join(sorted({record.node for record in records if record.node}))
    return f"If the nodes are at fault, add: #SBATCH --exclude={nodes}"


def describe_jobs(folder: SweepFolder, survey: JobSurvey, states: list[str]) -> Iterator[str]:
    """Yield paragraphs on the jobs that died or gave up, on those in the queue, and on work that has no job.

    `states` has the state that `status` shows for each run.
    """
    forgiven = JobPool(folder).settings().forgiven
    lost = [job for job, record in survey.records.items() if record.is_lost and job not in forgiven]
    if lost:
        yield f"\n{counted(len(lost), 'job')} died before a run began. Check the set-up lines in the .sbatch file."
        yield _exclusion_hint(survey.records[job] for job in lost)
    for job in lost[-MOST_SHOWN:]:
        log, lines = end_of_log(folder.path, job)
        yield "\n    ".join([f"Job {job}, on node {survey.records[job].node}: {log}", *(lines or ["(no output)"])])
    complaints = [record for record in survey.records.values() if record.complaint]
    if complaints:
        yield f"\n{counted(len(complaints), 'job')} gave up. {_exclusion_hint(complaints)}"
        yield from (record.complaint for record in complaints[-MOST_SHOWN:])

    kinds = Counter(job.description for job in survey.queue)
    if kinds:
        yield "\nJobs: " + ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
    left = sum(state not in (*DONE, "running", "waiting") for state in states)
    is_run_here = "running" in states and not survey.queue
    if left and not is_run_here:
        remedy = f"{command('sweep')} submit {shlex.quote(str(folder.path))}"
        if survey.queue and not survey.workers:
            yield f"\n{counted(left, 'run')} left, and every job is ending. If no job comes back, go on with: {remedy}"
        else:
            yield f"\n{counted(left, 'run')} left that no job will take. Go on with: {remedy}"
