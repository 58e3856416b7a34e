"""When checkpoints are written, and what stays of them."""

import shutil
import time
from concurrent.futures import Future

from envs.host.background import in_background
from envs.host.errors import UserError
from utils.policies.export import unused_targets
from utils.runs.agent_factory import AgentFactory
from utils.runs.run_folder import RunFolder
from utils.storage.checkpoints import Checkpoint, CheckpointFolder, read_checkpoint, write_checkpoint

KEPT_WHILE_RUNNING = 2


class CheckpointSaver:
    """Writes on a thread, one checkpoint at a time. An older one goes only once the newer is safely on the disk."""

    def __init__(self, run: RunFolder, offline_steps: int, minutes: float) -> None:
        self.checkpoints, self._run = CheckpointFolder(run.path), run
        self._offline_steps, self._seconds = offline_steps, 60 * minutes
        self._writing: Future[None] | None = None
        self.note_saved(None)

    def note_saved(self, step: int | None) -> None:
        self.saved_step, self._saved_at = step, time.monotonic()

    def latest(self) -> Checkpoint | None:
        """What to resume from. None only for a run that never saved."""
        checkpoint = self.checkpoints.newest()
        if checkpoint is None and "checkpoint" not in self._run.status:
            return None
        if checkpoint is None or not checkpoint.facts["resumable"]:
            raise UserError(
                f"{self._run.path} has no full checkpoint to go on from: they were deleted, or --keep was not all. "
                "To train it again, choose another --run_group."
            )
        return checkpoint

    def is_overdue(self) -> bool:
        if self._writing and self._writing.done():
            self.wait()  # so that a failed write stops the run now
        return time.monotonic() - self._saved_at > self._seconds

    def save(self, checkpoint: Checkpoint) -> None:
        self.wait()
        self.note_saved(checkpoint.facts["step"])
        self._writing = in_background(self._write, checkpoint)

    def _write(self, checkpoint: Checkpoint) -> None:
        step = checkpoint.facts["step"]
        write_checkpoint(self.checkpoints.path(step), checkpoint)
        self._run.set_status("running", step=step, checkpoint=step)
        self.checkpoints.prune(KEPT_WHILE_RUNNING, spared=self._offline_steps)

    def wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def apply_keep(self, keep: str, factory: AgentFactory) -> None:
        """Applies --keep to a finished run. Parameters stay for the end of each phase."""
        if keep == "none":
            shutil.rmtree(self.checkpoints.folder, ignore_errors=True)
        elif keep == "params":
            self.checkpoints.prune(1, spared=self._offline_steps)
            unused = unused_targets(factory.outline(0))
            for step in self.checkpoints.steps():
                full = read_checkpoint(self.checkpoints.path(step))
                if not full.facts["resumable"]:
                    continue
                names = [name for name in full.arrays if name.startswith("agent/") and name not in unused]
                arrays = {name: full.arrays[name] for name in names if not name.startswith("agent/opt_states/")}
                write_checkpoint(self.checkpoints.path(step), Checkpoint({"step": step, "resumable": False}, arrays))
