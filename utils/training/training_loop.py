"""The training loop: optional pre-training by behaviour cloning, then the offline phase, and then the online phase.

A step is one update in the first two phases, and one environment step in the online phase.
"""

from typing import Protocol

from agents.parts.base import Agent
from envs.host.background import StopRequest
from envs.host.command_exit import Diverged, Stopped
from envs.host.progress import Progress
from utils.compute.jax_setup import is_jit_off
from utils.compute.learner import Learner
from utils.policies.evaluator import Evaluator
from utils.runs.agent_factory import AgentFactory, pretrained_flow
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.run_logger import RunLogger
from utils.runs.schedule import Phase, Schedule, ScheduleSettings
from utils.storage.checkpoints import PRETRAINED, Checkpoint, write_checkpoint
from utils.training.background_evaluator import BackgroundEvaluator
from utils.training.checkpoint_layout import make_checkpoint, restore_agents, restore_weights
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer


class LoopSettings(ScheduleSettings, Protocol):
    """The settings that the training loop reads."""

    utd_ratio: int
    uniform_warm_up: bool | None


def take_online_step(learner: Learner, online_buffer: OnlineBuffer, updates: int, uniformly: bool = False) -> None:
    """Take one step in the environment, and start `updates` updates without waiting for them to finish.

    The policy chooses several actions at once (a chunk). Until they are used up, the simulator needs nothing from the
    agent, so it can take its next step while the device (a GPU or the CPU) is still updating. If `uniformly` is true,
    a new chunk has uniformly random actions.
    """
    if online_buffer.needs_actions:
        if online_buffer.grow_if_full():
            learner.online = online_buffer.copy_to_device()
        online_buffer.start_chunk(learner.choose_actions(online_buffer.observe(), uniformly))
    learner.learn_from(online_buffer.step(), updates)


class TrainingLoop:
    """Trains one run. Call `begin`, then `train` for each phase, and then `finish`."""

    learner: Learner

    def __init__(
        self,
        config: LoopSettings,
        factory: AgentFactory,
        data: OfflineData,
        online_buffer: OnlineBuffer,
        evaluator: Evaluator | None,
        logger: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        self._config, self._factory = config, factory
        self._data, self._online_buffer = data, online_buffer
        self._logger, self._saver, self._stop = logger, saver, stop
        self._evaluator = BackgroundEvaluator(evaluator, logger)

    def begin(self, checkpoint: Checkpoint | None) -> None:
        """Restore the run from its checkpoint, or create the agent if there is no checkpoint yet."""
        if checkpoint:
            step = checkpoint.facts["step"]
            agent, to_evaluate = restore_agents(checkpoint, self._factory)
            self._online_buffer.restore(checkpoint)
            self._saver.note_saved(step)
        else:
            agent, step = self._factory.first()
            # A run that fine-tunes another is scored at once, so that its curve starts where the other's ended.
            to_evaluate = (step, agent) if self._factory.continues_another_run else None
        offline = self._data.buffer_at(step + 1, self._stop)
        self._use(Learner(agent, offline, self._online_buffer.copy_to_device(), step))
        # These are the weights with which batches are sampled (see `Agent.window_weights`), not network weights.
        if self.learner.weights and (earlier := checkpoint or self._factory.checkpoint_to_continue()):
            self.learner.weights = restore_weights(earlier, self.learner.weights)
        self._logger.open(step, checkpoint)
        if to_evaluate:
            self._evaluator.start(*to_evaluate)

    def train(self, phase: Phase) -> None:
        """Run what is left of one phase."""
        if self.step >= phase.end:
            return
        # `interval` is the number of steps on each shard (one file of the dataset). It is 0 if the shard never changes.
        schedule = Schedule(self._config, phase, self._data.interval)
        with Progress(phase.name, phase.end - phase.start, "step", self.step - phase.start) as progress:
            try:
                while self.step < phase.end:
                    steps = self._next_step_count(schedule)
                    self._wait_until_ready(evaluates_next=schedule.evaluates(self.step + steps))

                    if phase.name != "online":
                        self.learner.update(steps)
                    elif schedule.is_warming_up(self.step):
                        take_online_step(self.learner, self._online_buffer, 0, self._warms_up_uniformly())
                    else:
                        take_online_step(self.learner, self._online_buffer, self._config.utd_ratio)

                    if schedule.logs(self.step):
                        self._log(phase)
                    if phase.name == "pretrain" and self.step == phase.end:
                        self._end_pretraining()
                    if schedule.evaluates(self.step):
                        self.learner.wait()
                        self._evaluator.start(self.step, self.agent)
                    if schedule.saves(self.step) or self._saver.is_overdue():
                        self._save()
                    progress.advance(steps, self._logger.latest_score)
                    self._logger.curve.refresh()  # Redraw the picture of the learning curve, if that is due.
                    # Warn once if the run is on a CPU and would take hours at this speed.
                    self._logger.note_pace(self.step, self.learner.seconds_per_update)
            except Diverged:
                self._evaluator.collect(self._stop, wait=True)  # A diverged run's score is its last evaluation.
                raise

    def finish(self) -> None:
        """Wait for the last evaluation, and write the last checkpoint."""
        try:
            self._evaluator.collect(self._stop, wait=True)
        except (Stopped, Exception) as error:
            self.save_before_ending(error)
            raise
        self._save()  # Save even if this step has a checkpoint, since that one may list its evaluation as not done.
        self._saver.wait()

    @property
    def step(self) -> int:
        return self.learner.step

    @property
    def agent(self) -> Agent:
        return self.learner.agent

    @agent.setter
    def agent(self, agent: Agent) -> None:
        self.learner.agent = agent

    def _use(self, learner: Learner) -> None:
        self.learner = learner
        self._needs_compiling = not is_jit_off()

    def _next_step_count(self, schedule: Schedule) -> int:
        """Return how many steps to take at once. Only on a CPU, and before the online phase, can it exceed one."""
        if schedule.phase.name == "online":
            return 1
        updates = self.learner.updates_per_call(evaluating=self._evaluator.pending is not None)
        return min(updates, schedule.next_due(self.step) - self.step)

    def _wait_until_ready(self, evaluates_next: bool) -> None:
        """Wait for what the next steps need: the previous evaluation, the next file of data, and compilation.

        This is also where Ctrl-C or another signal stops the run. It is called between steps, so the run can be saved
        if a signal or an error ends it here.
        """
        try:
            self._stop.check()
            self._evaluator.collect(self._stop, wait=evaluates_next)  # Only one evaluation runs at a time.
            self.learner.offline = self._data.buffer_at(self.step + 1, self._stop)
            if self._data.starts_shard(self.step + 1):
                self.learner.forget_offline_weights()
            if self._needs_compiling:
                compiling = self.learner.compile_step()
                self.learner.compile_diagnostics()
                self._stop.wait(compiling)
                self._needs_compiling = False
        except (Stopped, Exception) as error:
            self.save_before_ending(error)
            raise

    def _warms_up_uniformly(self) -> bool:
        asked = self._config.uniform_warm_up
        return self.agent.explores_uniformly if asked is None else asked

    def _log(self, phase: Phase) -> None:
        latest_losses, mean_losses = self.learner.take_losses()
        metrics = dict(sorted((latest_losses | self.learner.diagnostics()).items()))
        if phase.name == "online":
            metrics |= self._online_buffer.take_metrics()
        if self._data.interval:  # The dataset has several files (shards), and the run trains on one at a time.
            metrics["shard"] = self._data.shard_at(self.step)
        self._logger.log_training(self.step, metrics, mean_losses)

    def _end_pretraining(self) -> None:
        """Save the flow network that behaviour cloning has trained, and create the run's own agent from it.

        Until this point, `self.agent` is a separate agent that does only behaviour cloning.
        """
        flow = pretrained_flow(self.agent)
        write_checkpoint(self._saver.checkpoints.folder / PRETRAINED, flow)
        self._use(Learner(self._factory.from_flow(flow), self.learner.offline, self.learner.online, self.step))

    def _save(self) -> None:
        self.learner.wait()  # This raises `Diverged` on a NaN or infinite loss, so a broken agent is never saved.
        shard, seconds = self._data.shard_at(self.step + 1), self._logger.seconds()
        self._saver.save(make_checkpoint(self.learner, self._online_buffer, self._evaluator.pending, shard, seconds))

    def save_before_ending(self, error: BaseException) -> None:
        """Save a checkpoint before `error` ends the run. Call this only between steps."""
        if isinstance(error, OSError):
            return  # The disk may be full, and then a save would only fail again.
        if self._saver.saved_step != self.step:
            self._save()
        self._saver.wait()
