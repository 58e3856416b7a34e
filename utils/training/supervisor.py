"""All that goes on around the loop and changes no result: waiting, logging, evaluating, saving and stopping."""

import contextlib
from collections.abc import Generator, Iterator

from envs.host.background import StopRequest
from envs.host.command_exit import Diverged, Stopped
from envs.host.progress import Progress
from utils.policies.evaluator import Evaluator
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.run_logger import RunLogger
from utils.runs.schedule import Phase, Schedule
from utils.storage.checkpoints import PRETRAINED, Checkpoint, write_checkpoint
from utils.training.background_evaluator import BackgroundEvaluator
from utils.training.checkpoint_layout import capture, restore
from utils.training.trainee import Trainee


class Supervisor:
    def __init__(
        self,
        trainee: Trainee,
        evaluator: Evaluator | None,
        journal: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        self._trainee, self._journal, self._saver, self._stop = trainee, journal, saver, stop
        self._evaluations = BackgroundEvaluator(evaluator, journal)

    def begin(self, checkpoint: Checkpoint | None) -> None:
        trainee = self._trainee
        if checkpoint:
            to_evaluate = restore(trainee, checkpoint)
            self._saver.note_saved(trainee.step)
        else:
            trainee.agent, trainee.step = trainee.starts.first()
            # So that a fine-tuning run's curve starts where the other's ended.
            to_evaluate = (trainee.step, trainee.agent) if trainee.starts.continues_another_run else None
        self._journal.open(trainee.step, checkpoint)
        if to_evaluate:
            self._evaluations.start(*to_evaluate)

    @contextlib.contextmanager
    def turns(self, calendar: Schedule) -> Iterator[Iterator[int]]:
        """The most steps that each turn of the phase may take."""
        try:
            with contextlib.closing(self._turns(calendar)) as turns:
                yield turns
        except Diverged:
            with contextlib.suppress(Diverged):  # its last evaluation is its score, so that is still logged
                self._evaluations.collect(self._stop, wait=True)
            raise

    def _turns(self, calendar: Schedule) -> Generator[int, None, None]:
        """All waiting comes before a turn, where the run can be saved with nothing half done."""
        trainee, phase = self._trainee, calendar.phase
        if trainee.step >= phase.end:
            return
        with Progress(phase.name, phase.end - phase.start, "step", trainee.step - phase.start) as progress:
            with self._saved_on_error():
                trainee.compile(self._stop, online=phase.name == "online")
            while (before := trainee.step) < phase.end:
                updates = trainee.updates_a_turn(evaluating=self._evaluations.pending is not None)
                most = trainee.agent.shapes.horizon if phase.name == "online" else updates
                steps = min(most, calendar.next_due(before) - before)
                with self._saved_on_error():
                    self._stop.check()
                    self._evaluations.collect(self._stop, wait=calendar.evaluates(before + steps))
                    trainee.wait_for_data(self._stop)
                yield steps
                progress.advance(trainee.step - before, self._journal.latest_score)
                self._journal.curve.refresh()
                if trainee.pace.seconds_an_update:
                    self._journal.note_pace(trainee.step, trainee.pace.seconds_an_update)

    def log(self, phase: Phase) -> None:
        metrics = self._trainee.take_metrics(online=phase.name == "online")
        self._journal.log_training(self._trainee.step, metrics, self._trainee.take_mean_losses())

    def keep_flow(self, flow: Checkpoint) -> None:
        write_checkpoint(self._saver.shelf.folder / PRETRAINED, flow)

    def start_evaluation(self) -> None:
        self._evaluations.start(self._trainee.step, self._trainee.agent)

    def is_save_overdue(self) -> bool:
        return self._saver.is_overdue()

    def save(self) -> None:
        self._saver.save(capture(self._trainee, self._evaluations.pending, self._journal.seconds()))

    def finish(self) -> None:
        with self._saved_on_error():
            self._evaluations.collect(self._stop, wait=True)
        self.save()  # perhaps the same step again, but now with no evaluation pending
        self._saver.wait()

    @contextlib.contextmanager
    def _saved_on_error(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except (Stopped, Exception):
            if self._saver.saved_step != self._trainee.step:
                self.save()
            self._saver.wait()
            raise
