"""What each Slurm job of a sweep does: take the next run that nobody has, until none is left."""

import contextlib
import os
import random
import signal
import socket
from collections import Counter
from collections.abc import Iterator
from typing import Any

from filelock import Timeout

from envs.host.errors import UserError
from envs.host.progress import say
from utils.sweeps.job_pool import JobPool
from utils.sweeps.job_record import JobRecord, write_record
from utils.sweeps.run_state import DONE, RunState
from utils.sweeps.runner import Runner
from utils.sweeps.scheduler import own_job, requeue_own_job, why_own_job_ends
from utils.sweeps.slurm import reopen, wait_for_ending_jobs
from utils.sweeps.sweep_folder import Command

MOST_EARLY_FAILURES = 2  # A job gives up when this many runs in a row fail in one slot before they train.
SECONDS_FOR_POOL = 20  # How long a job that is leaving waits for its turn to submit. Slurm may kill it after 30.


@contextlib.contextmanager
def _despite_refusals() -> Iterator[None]:
    """Print a UserError in place of raising it. Slurm may be busy, or take no submissions from compute nodes."""
    try:
        yield
    except UserError as error:
        say(str(error))


class SweepWorker(Runner):
    """A runner inside a Slurm job. It shares the sweep's runs with the other jobs, and keeps up their number."""

    def __init__(self, pool: JobPool, slots: list[dict[str, str]]) -> None:
        super().__init__(pool.folder, slots)
        self._pool = pool
        self._job = own_job()
        self._record = JobRecord(node=os.environ.get("SLURMD_NODENAME") or socket.gethostname(), has_begun=True)
        self._ending = ""  # Why Slurm is ending this job, once that is known.
        self._early_failures: Counter[int] = Counter()  # For each slot, the runs in a row that failed before training.
        self._done: set[str] = set()  # The keys of the runs that are known to be done, which need not be read again.
        self._all_went_well = True

    def work(self, is_by_hand: bool) -> bool:
        """Take runs until none is left or the job must end. Return whether all of them finished or diverged.

        `is_by_hand` says whether the user submitted this job with sbatch.
        """
        self._save_record()
        with _despite_refusals():
            if is_by_hand:
                self._reopen_runs()
            self._leave_if_over_the_limit()
        if self._record.has_left:
            return True
        try:
            self._keep_slots_busy()
        except Exception as error:
            self._complain(f"it crashed with {error!r}")
            raise
        if self.signals:
            self._ask_why_it_ends()
        if self._ending != "requeued" and not self._requeue_for_more_time():
            self._leave()
        return self._all_went_well

    def _save_record(self) -> None:
        write_record(self._folder.path, self._job, self._record)

    def _reopen_runs(self) -> None:
        """Make the user's own call of sbatch count as a `submit`, so that cancelled and failed runs are taken again."""
        array, _, _ = self._job.partition("_")
        if array in self._pool.settings().arrays:
            return
        wait_for_ending_jobs(self._pool)
        with self._pool.editing() as settings:
            if array not in settings.arrays:  # Only one job of the array does this.
                settings.arrays.append(array)
                reopen(self._pool, settings)

    def _leave_if_over_the_limit(self) -> None:
        """Keep to --max_concurrent also when jobs were added by hand, or Slurm has requeued one that had left."""
        limit = self._pool.script.max_concurrent
        if not limit or len(self._pool.survey().workers) <= limit:
            return
        with self._pool.editing():
            survey = self._pool.survey()
            if sum(survey.record_of(job).has_begun for job in survey.workers) > limit:
                say(f"This job takes no runs, as the sweep already has its {limit:,} jobs at once.")
                self._record.has_left = True
                self._save_record()

    # Choosing runs

    def _read_commands(self) -> None:
        # The user may be halfway through an edit, or an editor may have taken the file away to write it again. The last
        # good version stays in use.
        with _despite_refusals(), contextlib.suppress(OSError):
            self._folder.read_commands()

    def _candidates(self, slot: int) -> Iterator[Command]:
        """Yield the runs that this job may take: first those that haven't failed, and last those of killed jobs."""
        self._read_commands()
        runs = [run for run in self._folder.commands if run.key not in self._done]
        if self._early_failures[slot]:
            # Neighbouring runs tend to fail alike, as with a missing dataset. One from elsewhere tests the node.
            random.Random(f"{self._job} {len(runs)}").shuffle(runs)
        later = []
        for run in runs:
            state = self._folder.stored_state(run)
            if state.state in DONE:
                self._done.add(run.key)
            elif self._may_take(state):
                # Most runs that are recorded as running really are, and it takes a try at the lock to find out.
                if state.failed_in or state.state == "running":
                    later.append((state.state == "running", len(state.failed_in), run))
                else:
                    yield run
        for _, _, run in sorted(later):
            yield run

    def _takes_runs(self) -> bool:
        return not (self.signals or self._ending or self._record.complaint)

    def _may_take(self, state: RunState) -> bool:
        return state.is_open_to(self._job, self._record)

    def _fill_slots(self) -> None:
        super()._fill_slots()
        if self._started and self._takes_runs():
            self._top_up(timeout=0)  # If the pool is locked, another job is doing the same.

    # Recording runs

    def _record_start(self, run: Command) -> None:
        before = self._folder.stored_state(run)
        starts = 1 if self._folder.has_trained_since(run, before.step) else before.starts + 1
        step = self._folder.last_step(run)
        self._folder.record(run, "running", job=self._job, node=self._record.node, starts=starts, step=step)

    def _record_resumption(self, run: Command) -> None:
        # The run was not started again, so this adds nothing to its count of starts.
        self._folder.record(run, "running", job=self._job, node=self._record.node)

    def _stop_runs(self) -> None:
        super()._stop_runs()
        # This is recorded at once, as Slurm kills the job if its runs take too long to save.
        if self._ask_why_it_ends() == "cancelled":
            for slot in self._started.keys() - self._given_up:
                self._folder.record(self._started[slot].run, "running", is_cancelled=True)

    def _record_end(self, slot: int, run: Command, state: str, error: str) -> None:
        before = self._folder.stored_state(run)
        has_trained = state in DONE or self._folder.has_trained_since(run, before.step)
        changes: dict[str, Any] = {}
        if state not in DONE:
            self._all_went_well = False
            # Slurm may signal a run before it signals this process, so only Slurm knows whether the run is to blame.
            ending = self._ask_why_it_ends()
            changes["is_cancelled"] = ending == "cancelled"
            if state == "failed" and not ending and not self.signals:
                changes["failed_in"] = before.failed_in | {self._job: self._record.node}
        if has_trained:
            self._early_failures[slot] = 0
            self._record.has_trained = True
            self._save_record()
        elif "failed_in" in changes:
            self._early_failures[slot] += 1
            if self._early_failures[slot] >= MOST_EARLY_FAILURES:
                self._complain(f"{MOST_EARLY_FAILURES} runs in a row failed before they trained")
        self._folder.record(run, state, error, **changes)

    def _complain(self, what: str) -> None:
        """Take no more runs, and record that this job's node may be broken."""
        if not self._record.complaint:
            self._record.complaint = f"Job {self._job} stopped on node {self._record.node}: {what}."
            say(self._record.complaint)
            self._save_record()

    # Ending

    def _ask_why_it_ends(self) -> str:
        """Return why Slurm is ending this job, or an empty string if it isn't."""
        try:
            self._ending = self._ending or why_own_job_ends()
        except UserError as error:
            say(str(error))
            if signal.SIGTERM in self.signals:
                self._ending = "cancelled"  # Of the two possible mistakes, undoing a cancellation is the worse.
        return self._ending

    def _requeue_for_more_time(self) -> bool:
        """Requeue this job if Slurm has warned of its time limit and it has work left. Return whether it did."""
        if self.signals != {signal.SIGUSR1} or self._ending or self._record.complaint:
            return False
        if any(state.state != "running" and self._may_take(state) for state in self._folder.states()):
            with _despite_refusals():  # If the cluster forbids requeuing, a new job replaces this one.
                requeue_own_job()
                return True
        return False

    def _leave(self) -> None:
        """Give up this job's place, and see that the runs which are left have jobs."""
        if self._early_failures.total() and not self._record.has_trained and not self.signals:
            self._complain("every run that it took failed before it trained")
        # The runs are read after this is saved. So a `submit` at this moment either doesn't count on this job, or has
        # reopened its runs early enough for them to be seen here.
        self._record.has_left = True
        self._save_record()
        if self._ending == "cancelled":
            return
        self._read_commands()
        open_runs = [state.state for state in self._folder.states() if state.has_tries_left]
        if not open_runs:
            self._cancel_spare_jobs()
        elif set(open_runs) != {"running"}:
            self._top_up(timeout=SECONDS_FOR_POOL)

    def _top_up(self, timeout: float) -> None:
        with _despite_refusals(), contextlib.suppress(Timeout), self._pool.editing(timeout) as settings:
            if settings.tops_up:
                for message in self._pool.top_up(settings):
                    say(message)

    def _cancel_spare_jobs(self) -> None:
        """Cancel the pending jobs, which would wait for a node only to find no run."""
        with _despite_refusals(), contextlib.suppress(Timeout), self._pool.editing(SECONDS_FOR_POOL) as settings:
            self._read_commands()
            pending = [job for job in self._pool.survey().queue if job.state == "PENDING"]
            # A job that was just submitted by hand will reopen the failed and cancelled runs.
            are_spare = pending and all(job.array in settings.arrays for job in pending)
            if are_spare and not any(state.has_tries_left for state in self._folder.states()):
                self._pool.cancel("--state=PENDING")
