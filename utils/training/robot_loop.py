"""The training loop on a physical machine, which can't be copied, rewound or kept waiting."""

import contextlib
from collections import deque
from concurrent.futures import Future
from typing import Protocol

import numpy as np

from agents.parts.base import Agent
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import Diverged, Stopped
from envs.simulators.robot import RobotFault
from utils.compute.learner import Learner
from utils.compute.replay_buffer import Transition
from utils.policies.evaluator import Evaluator, NonFiniteActions
from utils.policies.export import snapshot, without_optimiser
from utils.policies.robot_evaluator import RobotEvaluator
from utils.runs.agent_factory import AgentFactory
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.run_logger import RunLogger
from utils.runs.schedule import Phase, PhaseSettings, phases
from utils.training.background_evaluator import BackgroundEvaluator, PendingEvaluation
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer
from utils.training.training_loop import LoopSettings, TrainingLoop


class RobotSettings(LoopSettings, PhaseSettings, Protocol):
    """The settings that `RobotLoop` reads."""


class EvaluatorInTurns(BackgroundEvaluator):
    """Runs each evaluation on this thread, once the training episode under way has ended or the training is over.

    Several may fall due within one long episode. A checkpoint keeps only the latest of those.
    """

    def __init__(self, evaluator: Evaluator | None, logger: RunLogger, buffer: OnlineBuffer, last_step: int) -> None:
        super().__init__(evaluator, logger)
        self._online_buffer, self._last_step = buffer, last_step
        self._waiting: deque[PendingEvaluation] = deque()

    def start(self, step: int, agent: Agent) -> None:
        """Keep a copy of the agent as it is at `step`, to be evaluated when the robot is free."""
        if self._evaluator:
            self.pending = PendingEvaluation(step, snapshot(without_optimiser(agent)), Future())
            self._waiting.append(self.pending)

    def collect(self, stop: StopRequest, wait: bool) -> None:
        """Run and log the waiting evaluations if the robot is free. Waiting can't free it, so `wait` is ignored."""
        if not (self._evaluator and self.pending):
            return
        if not self._online_buffer.is_between_episodes and self.pending.step < self._last_step:
            return
        while self._waiting:
            step, agent, _ = self._waiting.popleft()
            try:
                evaluation = self._evaluator.evaluate(agent, step, self._logger.folder)
            except NonFiniteActions:
                self.pending = None
                raise Diverged(step, "the policy's actions are not finite") from None
            self._logger.log_evaluation(step, evaluation)
        self.pending = None

    def compile(self, agent: Agent) -> None:
        """Compile everything that evaluating such an agent calls."""
        if isinstance(self._evaluator, RobotEvaluator):
            self._evaluator.compile(snapshot(without_optimiser(agent)))


class RobotLoop(TrainingLoop):
    """A `TrainingLoop` that shares one robot with its evaluations, and compiles only while the robot is at rest."""

    def __init__(
        self,
        config: RobotSettings,
        factory: AgentFactory,
        data: OfflineData,
        online_buffer: OnlineBuffer,
        evaluator: Evaluator | None,
        logger: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        super().__init__(config, factory, data, online_buffer, evaluator, logger, saver, stop)
        self._online_phase = phases(config)[-1]
        self._evaluator: EvaluatorInTurns = EvaluatorInTurns(evaluator, logger, online_buffer, self._online_phase.end)

    def train(self, phase: Phase) -> None:
        try:
            super().train(phase)
        except (RobotFault, Stopped) as error:
            self.save_before_ending(error)  # A robot's data is dear, and no step is half done here.
            raise

    def _warms_up_uniformly(self) -> bool:
        return bool(self._config.uniform_warm_up)  # An agent's own wish for random actions doesn't count.

    def _wait_until_ready(self, evaluates_next: bool) -> None:
        # Pre-training, at the negative steps, never moves the robot.
        if self.step >= 0 and self._online_buffer.is_between_episodes:
            # A buffer of another size needs other programs, so it must not grow in the middle of an episode.
            steps_left = self._online_phase.end - max(self.step, self._online_phase.start)
            if self._online_buffer.grow_for_episode(steps_left):
                self.learner.online = self._online_buffer.copy_to_device()
                self._use(self.learner)
            if self._needs_compiling:
                self._stop.wait(in_background(self._rehearse))
                self._needs_compiling = False
        super()._wait_until_ready(evaluates_next)

    def _rehearse(self) -> None:
        """Run every compiled program once, on a copy of the agent and a made-up transition."""
        observation = self.agent.shapes.blank_stacks()
        frame = observation[: self.agent.shapes.frame_dim]
        action = np.zeros(self.agent.shapes.action_dim, np.float32)
        row, zero, is_last = np.array(0, np.int32), np.array(0, np.float32), np.array(True)
        copy = Learner(snapshot(self.agent), self.learner.offline, self._online_buffer.copy_to_device())
        self._evaluator.compile(self.agent)
        copy.learn_from(Transition(frame, frame, row, action, zero, zero, is_last), updates=1)
        copy.diagnostics()
        with contextlib.suppress(Diverged):  # Only the real agent can end the run.
            copy.choose_actions(observation, uniformly=False)
