"""What a sweep remembers about each run, and the rule for which jobs may take it."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from utils.sweeps.job_record import JobRecord

DONE = ("finished", "diverged")  # The states in which starting a run again would change nothing.
MOST_TRIES = 3  # A run that has failed this many times waits for the next `submit`.
MOST_STARTS = 10  # The same holds for a run that was started this many times in a row and trained no further.


@dataclass(frozen=True)
class RunState:
    """How a run last ended, and what has happened to it since the sweep was last submitted."""

    state: str = "not started"  # Once started, it is running, stopped, failed, diverged or finished.
    error: str = ""
    job: str = ""  # The id of the Slurm job that started it last. It is empty for a run outside Slurm.
    node: str = ""  # The machine that started it last.
    pid: int = 0  # The id of the process that recorded this state.
    failed_in: dict[str, str] = field(default_factory=dict)  # The node of each job in which it failed, by job id.
    starts: int = 0  # The number of times that a job has started it since it last trained further.
    step: int | None = None  # The last step in its train.csv when it was last started, if there was any.
    is_cancelled: bool = False  # Whether the user cancelled the job that was running it.

    @property
    def has_tries_left(self) -> bool:
        """Return whether the run is unfinished, and some job may still try it before the next `submit`."""
        if self.state in DONE or self.is_cancelled:
            return False
        return len(self.failed_in) < MOST_TRIES and self.starts < MOST_STARTS

    def is_open_to(self, job: str, record: JobRecord, avoided: Collection[str] = ()) -> bool:
        """Return whether the job with this id and record may take the run, unless another has it now.

        A job that has no node yet will get one that is not among the `avoided`.
        """
        if not self.has_tries_left or job in self.failed_in:
            return False
        if len(self.failed_in) < MOST_TRIES - 1 or record.has_trained:
            return True
        # The jobs on one broken node must not use up all the tries. So a job that has trained nothing gets the last
        # try only on a node where the run has not failed.
        failed_on = set(self.failed_in.values())
        return record.node not in failed_on if record.node else failed_on.issubset(avoided)

    def reopened(self) -> "RunState":
        """Return this state with its count of tries and any cancellation forgotten."""
        return replace(self, failed_in={}, starts=0, is_cancelled=False)
