"""A sweep's jobs in Slurm's queue, and the adding of more."""

import contextlib
import math
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from envs.host.errors import UserError
from envs.host.locks import make_lease
from envs.host.progress import say
from utils.storage.run_records import read_json, write_json
from utils.sweeps.job_record import SUSPECT_SECONDS, JobRecord, faults_by_node, read_records, recorded_jobs
from utils.sweeps.job_scripts import JobScript, log_pattern, read_script
from utils.sweeps.scheduler import NoSuchNodes, QueuedJob, QueueFull, call, cluster_options, queued_jobs, sbatch
from utils.sweeps.sweep_folder import SweepFolder

MOST_QUEUED = 1000  # The most jobs that a sweep with no --max_concurrent keeps in the queue, which all users share.
MOST_FAULTS = 3  # A node with this many faults gets no more jobs, even if the sweep has no other node to use.
POOL = "state/pool.json"


@dataclass
class PoolSettings:
    """What `submit`, `cancel` and the jobs must agree on. It is stored in state/pool.json."""

    tops_up: bool = False  # Whether jobs may submit more jobs. `submit` turns this on, and `cancel` turns it off.
    arrays: list[str] = field(default_factory=list)  # The job arrays that have no runs to reopen, by id.
    avoided: list[str] = field(default_factory=list)  # The nodes that pending jobs have been told to keep off.
    forgiven: list[str] = field(default_factory=list)  # The jobs whose faults count against no node.


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 job" or "1,200 jobs"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


class JobSurvey(NamedTuple):
    """A sweep's jobs at one moment."""

    queue: list[QueuedJob]  # The jobs that Slurm lists.
    records: dict[str, JobRecord]  # The record of each job that `submit` has not cleared away, by its id.

    def record_of(self, job: QueuedJob) -> JobRecord:
        """Return the job's record. A pending job gets a blank one, as a requeued job starts afresh."""
        return JobRecord() if job.state == "PENDING" else self.records.get(job.id, JobRecord())

    @property
    def present(self) -> list[QueuedJob]:
        """Return the jobs that count toward --max_concurrent."""
        return [job for job in self.queue if not self.record_of(job).has_left]

    @property
    def workers(self) -> list[QueuedJob]:
        """Return the jobs that will go on to take runs."""
        return [job for job in self.present if not job.is_ending and not self.record_of(job).complaint]


class JobPool:
    """The Slurm jobs of one sweep. They are all alike: each takes whichever run is next.

    New jobs inherit the variables in `environment`, which by default are those of this process.
    """

    def __init__(self, folder: SweepFolder, environment: Mapping[str, str] = os.environ) -> None:
        self.folder = folder
        self._environment = environment
        self._names = [array["name"] for array in folder.manifest["arrays"]]
        self._script_path = folder.path / folder.manifest["arrays"][0]["script"]

    @property
    def script(self) -> JobScript:
        """Return the settings that the sbatch file has now."""
        return read_script(self._script_path)

    @property
    def clusters(self) -> str:
        """Return the value of --clusters that the jobs are sent with, or an empty string for this machine's cluster."""
        named = self.script.clusters if self._script_path.exists() else ""
        return named or self._environment.get("SBATCH_CLUSTERS", "")

    def survey(self) -> JobSurvey:
        """Ask Slurm for the sweep's jobs, and read their records."""
        # In this order, a job that has a record and is not in the queue has surely ended, and its record is final.
        started = recorded_jobs(self.folder.path)
        queue = queued_jobs(self._names, self.clusters)
        return JobSurvey(queue, read_records(self.folder.path, started, {job.id for job in queue}))

    def settings(self) -> PoolSettings:
        """Return the stored settings, without locking them."""
        return PoolSettings(**read_json(self.folder.path / POOL))

    @contextlib.contextmanager
    def editing(self, timeout: float = -1) -> Iterator[PoolSettings]:
        """Yield the settings to be changed, while no other process may count, submit or cancel the sweep's jobs.

        They are saved even after an error. Raise filelock's Timeout if the lock is not free within `timeout` seconds.
        """
        with make_lease(self.folder.path / f"{POOL}.lock").acquire(timeout=timeout):
            settings = self.settings()
            try:
                yield settings
            finally:
                write_json(self.folder.path / POOL, asdict(settings))

    def cancel(self, *filters: str) -> None:
        """Cancel the sweep's jobs, or those of them that match these options of scancel."""
        for name in self._names:
            call("scancel", *cluster_options(self.clusters), f"--name={name}", *filters)

    def top_up(self, settings: PoolSettings, first_size: int = 1) -> Iterator[str]:
        """Submit as many jobs as the waiting runs need and the limits allow, and yield a message for each array.

        A cluster's limits are hard to look up, so they are found by trying. The first array has up to `first_size`
        jobs. The size doubles after each success until Slurm first refuses an array, and halves after each refusal.
        Raise QueueFull if there is no room for a job and the sweep has no other. Call this inside `editing`.
        """
        survey = self.survey()
        self._avoid_faulty_nodes(settings, survey)
        wanted = self._jobs_wanted(survey, settings.avoided)
        has_workers = bool(survey.workers)
        size = first_size
        growth = 2
        while wanted > 0 and size > 0:
            count = min(size, wanted, self.folder.manifest["array_limit"])
            try:
                array = self._sbatch(count, settings.avoided)
            except QueueFull:
                if count == 1 and not has_workers:
                    raise
                size = count // 2
                growth = 1
                continue
            settings.arrays.append(array)
            has_workers = True
            wanted -= count
            size *= growth
            yield f"Submitted {counted(count, 'job')} as array {array}."
        if wanted > 0:
            yield f"Slurm has no room for {counted(wanted, 'more job')}. The queued jobs will take all the runs."

    def _jobs_wanted(self, survey: JobSurvey, avoided: list[str]) -> int:
        """Return the number of jobs to add, so that every waiting run has one, within the sweep's limit."""
        room = (self.script.max_concurrent or MOST_QUEUED) - len(survey.present)
        if room <= 0:
            return 0
        states = self.folder.states()
        waiting = sum(state.state != "running" and state.is_open_to("", JobRecord(), avoided) for state in states)
        busy_jobs = {state.job for state in states if state.state == "running"}
        idle = sum(job.id not in busy_jobs for job in survey.workers)
        return min(room, math.ceil(waiting / self.folder.manifest["runs_per_job"]) - idle)

    def _avoid_faulty_nodes(self, settings: PoolSettings, survey: JobSurvey) -> None:
        """Keep pending and new jobs off the nodes that have faults. A broken node is always free, so it draws them.

        If that leaves no node, those with only a few faults are used after all. If it still leaves none, raise
        UserError, so that no more jobs are submitted.
        """
        faults = faults_by_node(record for job, record in survey.records.items() if job not in settings.forgiven)
        for least_faults in (1, MOST_FAULTS):
            nodes = sorted(node for node, count in faults.items() if count >= least_faults)
            if nodes == settings.avoided:
                return
            try:
                if nodes:
                    self._sbatch(1, nodes, "--test-only")
            except NoSuchNodes:
                continue
            settings.avoided = nodes
            for array in sorted({job.array for job in survey.queue if job.state == "PENDING"}):
                # Slurm reports an error for those of an array's jobs that have started, but changes the others.
                with contextlib.suppress(UserError):
                    changes = f"JobId={array}", f"ExcNodeList={self._excluded(nodes)}"
                    call("scontrol", *cluster_options(self.clusters), "update", *changes)
            return
        raise UserError(f"No more jobs are submitted, as they keep failing on every node: {', '.join(sorted(faults))}.")

    def jobs_lost_to_their_nodes(self, settings: PoolSettings, survey: JobSurvey) -> set[str]:
        """Return the jobs that died in their set-up lines, and whose nodes a new `submit` should still keep off.

        Such a job can't warn the others, so a broken node would otherwise use up the jobs of every `submit`. But the
        lines may be to blame, and may have been fixed. So there are none if the sbatch file has been edited since, or
        if the sweep has no other node.
        """
        records = {job: record for job, record in survey.records.items() if job not in settings.forgiven}
        faults = faults_by_node(records.values())
        since = max(self._script_path.stat().st_mtime, time.time() - SUSPECT_SECONDS)
        recent = {job: record for job, record in records.items() if record.time > since}
        lost = {job for job, record in recent.items() if record.is_lost and record.node in faults}
        try:
            if lost:
                with contextlib.suppress(QueueFull):  # A full queue says nothing about the nodes.
                    self._sbatch(1, sorted({records[job].node for job in lost}), "--test-only")
        except UserError:
            return set()
        return lost

    def _excluded(self, avoided: list[str]) -> str:
        """Return the value for sbatch's --exclude that has these nodes, and any that the user excluded."""
        return ",".join(nodes for nodes in (self.script.exclude, *avoided) if nodes)

    def _sbatch(self, count: int, avoided: list[str], *more_options: str) -> str:
        """Submit an array of `count` jobs that keep off the `avoided` nodes, and return its id."""
        script = self.script
        path = self.folder.path
        # The file's own options are repeated here, because the user's SBATCH_* variables win over a file and lose to
        # the command line. Those after them replace the file's, as the folder may have moved since it was written.
        options = [*script.options, f"--job-name={self._names[0]}", f"--chdir={path}", f"--output={log_pattern(path)}"]
        options += [f"--array=0-{count - 1}", *more_options]
        if avoided:
            options.append(f"--exclude={self._excluded(avoided)}")
        script_call = str(self._script_path), "sweep"  # The argument tells the job that the user didn't submit it.
        try:
            return sbatch(*options, *script_call, environment=self._environment)
        except UserError as error:
            if "Memory specification" not in str(error) or script.mem != self.folder.manifest.get("default_mem"):
                raise
            say(f"No node offers the default --mem={script.mem}, so each job asks for all of its node's memory.")
            return sbatch(*options, "--mem=0", *script_call, environment=self._environment)
