"""The classes that earlier releases built a training run from. Each one hands its work to `TrainingLoop`."""

import contextlib
from collections.abc import Iterator
from typing import Any

from agents.parts.base import Agent
from envs.host.background import StopRequest
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from utils.policies.evaluator import Evaluator
from utils.runs.agent_factory import AgentFactory
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.run_logger import RunLogger
from utils.storage.checkpoints import Checkpoint, CheckpointFolder
from utils.training import run
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer
from utils.training.training_loop import LoopSettings, TrainingLoop


class FirstTrainer(TrainingLoop):
    """`utils.training.Trainer`, with the first release's names for its arguments."""

    def __init__(
        self,
        config: LoopSettings,
        starts: AgentFactory,
        data: OfflineData,
        experience: OnlineBuffer,
        evaluator: Evaluator | None,
        journal: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        super().__init__(config, starts, data, experience, evaluator, journal, saver, stop)


class Trainee:
    """The first of the three objects that the second release's `Trainer` was built from."""

    loop: TrainingLoop

    def __init__(self, config: LoopSettings, starts: AgentFactory, data: OfflineData, experience: OnlineBuffer) -> None:
        self.config, self.starts, self.data, self.experience = config, starts, data, experience

    @property
    def agent(self) -> Agent:
        return self.loop.agent

    @property
    def step(self) -> int:
        return self.loop.step


def trainee_class() -> type[Trainee]:
    return Trainee


class Supervisor:
    def __init__(
        self,
        trainee: Trainee,
        evaluator: Evaluator | None,
        journal: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        parts = trainee.config, trainee.starts, trainee.data, trainee.experience
        self._loop = trainee.loop = TrainingLoop(*parts, evaluator, journal, saver, stop)

    def begin(self, checkpoint: Checkpoint | None) -> None:
        self._loop.begin(checkpoint)

    def finish(self) -> None:
        self._loop.finish()


class Trainer(TrainingLoop):
    """`utils.training.trainer.Trainer`. It shares all of its state with the loop that the `Supervisor` built."""

    def __init__(self, config: LoopSettings, trainee: Trainee, supervisor: Supervisor) -> None:
        self.__dict__ = trainee.loop.__dict__


TrainerSettings = TraineeSettings = LoopSettings


class Pace:
    """Chooses how many updates to put in one call."""

    LONG, SHORT = 1.0, 0.03  # seconds

    def __init__(self) -> None:
        self.seconds_an_update = 0.0

    def updates(self, evaluating: bool) -> int:
        if not self.seconds_an_update:
            return 1
        return max(1, int((self.SHORT if evaluating else self.LONG) / self.seconds_an_update))

    def record(self, updates: int, seconds: float) -> None:
        self.seconds_an_update = seconds / updates


# The rest are methods and properties, which old_names.py puts on today's classes.


@contextlib.contextmanager
def training(self: run.Run, task: Task, env: Environment | None, stop: StopRequest) -> Iterator[TrainingLoop]:
    with self:
        loop = self.start(task, env, stop)
        yield loop
        self.finish(loop)


def trim(self: CheckpointSaver, keep: str, starts: AgentFactory) -> None:
    self.apply_keep(keep, starts)


def _shelf(self: CheckpointSaver) -> CheckpointFolder:
    return self.checkpoints


shelf: Any = property(_shelf)
