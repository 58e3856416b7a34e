"""Writes a run's checkpoints, and deletes the ones that are no longer needed."""

import shutil
import time
from concurrent.futures import Future

from envs.host.background import in_background
from envs.host.errors import UserError
from utils.policies.export import unused_targets
from utils.runs.agent_factory import AgentFactory
from utils.runs.run_folder import RunFolder
from utils.storage.checkpoints import Checkpoint, CheckpointFolder, read_checkpoint, write_checkpoint

KEPT_WHILE_RUNNING = 2  # This many of the newest checkpoints are kept, and so is the last one of the offline phase.


class CheckpointSaver:
    """Writes one checkpoint at a time, on another thread. An old one is deleted only after the new one is on disk."""

    def __init__(self, run: RunFolder, offline_steps: int, minutes: float) -> None:
        self.checkpoints, self._run = CheckpointFolder(run.path), run
        self._offline_steps = offline_steps
        self._seconds_between_saves = 60 * minutes
        self._writing: Future[None] | None = None
        self.note_saved(None)

    def note_saved(self, step: int | None) -> None:
        """Remember that `step` is saved, and restart the timer of --save_minutes."""
        self.saved_step, self._saved_at = step, time.monotonic()

    def latest(self) -> Checkpoint | None:
        """Return the checkpoint to resume from, or None if the run has never saved one."""
        checkpoint = self.checkpoints.newest()
        if checkpoint is None and "checkpoint" not in self._run.status:
            return None
        if checkpoint is None or not checkpoint.facts["resumable"]:
            raise UserError(
                f"{self._run.path} has no full checkpoint to resume from: they were deleted, or --keep was not all. "
                "To train it again, choose another --run_group."
            )
        return checkpoint

    def is_overdue(self) -> bool:
        """Return whether more than --save_minutes have passed since the last save."""
        if self._writing and self._writing.done():
            self.wait()  # If the write failed, this stops the run now and not at the next save.
        return time.monotonic() - self._saved_at > self._seconds_between_saves

    def save(self, checkpoint: Checkpoint) -> None:
        """Wait for the previous write, and then start writing this checkpoint in the background."""
        self.wait()
        self.note_saved(checkpoint.facts["step"])
        self._writing = in_background(self._write, checkpoint)

    def _write(self, checkpoint: Checkpoint) -> None:
        step = checkpoint.facts["step"]
        self.checkpoints.write(checkpoint)
        self._run.set_status("running", step=step, checkpoint=step)
        self.checkpoints.prune(KEPT_WHILE_RUNNING, spared=self._offline_steps)

    def wait(self) -> None:
        """Wait until the write that is under way has ended, and raise its error if it failed."""
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def apply_keep(self, keep: str, factory: AgentFactory) -> None:
        """Apply --keep to a finished run. `params` keeps the parameters that end the offline and online phases."""
        if keep == "none":
            shutil.rmtree(self.checkpoints.folder, ignore_errors=True)
        elif keep == "params":
            self.checkpoints.prune(1, spared=self._offline_steps)
            unused = unused_targets(factory.outline(0))
            for step in self.checkpoints.steps():
                self._keep_only_parameters(step, unused)
            self.checkpoints.delete_frames()

    def _keep_only_parameters(self, step: int, unused: set[str]) -> None:
        """Rewrite a checkpoint with only the agent in it, less its optimiser state and the `unused` arrays."""
        full = read_checkpoint(self.checkpoints.path(step))
        if not full.facts["resumable"]:
            return  # It was rewritten before.
        arrays = {}
        for name, array in full.arrays.items():
            if name.startswith("agent/") and not name.startswith("agent/opt_states/") and name not in unused:
                arrays[name] = array
        write_checkpoint(self.checkpoints.path(step), Checkpoint({"step": step, "resumable": False}, arrays))
