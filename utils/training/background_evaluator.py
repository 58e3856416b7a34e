"""Evaluation beside training, on a snapshot. One is pending at a time."""

from concurrent.futures import Future
from typing import NamedTuple

from agents.parts.base import Agent
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import Diverged
from utils.policies.evaluator import Evaluation, Evaluator, NonFiniteActions
from utils.policies.export import snapshot, without_optimiser
from utils.runs.run_logger import RunLogger


class PendingEvaluation(NamedTuple):
    step: int
    agent: Agent
    result: Future[Evaluation]


class BackgroundEvaluator:
    def __init__(self, evaluator: Evaluator | None, journal: RunLogger) -> None:
        self._evaluator, self._journal = evaluator, journal
        self.pending: PendingEvaluation | None = None

    def start(self, step: int, agent: Agent) -> None:
        if self._evaluator:
            frozen = snapshot(without_optimiser(agent))
            result = in_background(self._evaluator.evaluate, frozen, step, self._journal.folder / "videos")
            self.pending = PendingEvaluation(step, frozen, result)

    def collect(self, stop: StopRequest, wait: bool) -> None:
        """Logs the pending one, if it is done."""
        if self.pending and (wait or self.pending.result.done()):
            try:
                evaluation = stop.wait(self.pending.result)
            except NonFiniteActions:
                raise Diverged(self.pending.step, "the policy's actions are not finite") from None
            self._journal.log_evaluation(self.pending.step, evaluation)
            self.pending = None
