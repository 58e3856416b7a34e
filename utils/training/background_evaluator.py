"""Evaluation on another thread, while training goes on."""

from concurrent.futures import Future
from typing import NamedTuple

from agents.parts.base import Agent
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import Diverged
from utils.policies.evaluator import Evaluation, Evaluator, NonFiniteActions
from utils.policies.export import snapshot, without_optimiser
from utils.runs.run_logger import RunLogger


class PendingEvaluation(NamedTuple):
    """An evaluation that has started and is not logged yet. Checkpoints keep it, so that a resumed run repeats it."""

    step: int
    agent: Agent
    result: Future[Evaluation]


class BackgroundEvaluator:
    """Runs one evaluation at a time, on a copy of the agent. With no evaluator it does nothing."""

    def __init__(self, evaluator: Evaluator | None, journal: RunLogger) -> None:
        self._evaluator, self._logger = evaluator, journal
        self.pending: PendingEvaluation | None = None

    def start(self, step: int, agent: Agent) -> None:
        """Start evaluating the agent as it is at `step`. Collect the previous evaluation first."""
        if self._evaluator:
            agent_copy = snapshot(without_optimiser(agent))
            result = in_background(self._evaluator.evaluate, agent_copy, step, self._logger.folder / "videos")
            self.pending = PendingEvaluation(step, agent_copy, result)

    def collect(self, stop: StopRequest, wait: bool) -> None:
        """Log the pending evaluation if it has finished. With `wait`, wait until it has."""
        if self.pending and (wait or self.pending.result.done()):
            try:
                evaluation = stop.wait(self.pending.result)
            except NonFiniteActions:
                raise Diverged(self.pending.step, "the policy's actions are not finite") from None
            self._logger.log_evaluation(self.pending.step, evaluation)
            self.pending = None
