"""`Trainer` as the first release built it, for the programs that import it from `utils.training`."""

from envs.host.background import StopRequest
from utils.policies.evaluator import Evaluator
from utils.runs.agent_factory import AgentFactory
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.run_logger import RunLogger
from utils.storage.checkpoints import Checkpoint
from utils.training import trainer
from utils.training.block_trainee import trainee_class
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer
from utils.training.supervisor import Supervisor


class Trainer(trainer.Trainer):
    def __init__(
        self,
        config: trainer.TrainerSettings,
        starts: AgentFactory,
        data: OfflineData,
        experience: OnlineBuffer,
        evaluator: Evaluator | None,
        journal: RunLogger,
        saver: CheckpointSaver,
        stop: StopRequest,
    ) -> None:
        trainee = trainee_class()(config, starts, data, experience)
        super().__init__(config, trainee, Supervisor(trainee, evaluator, journal, saver, stop))

    def begin(self, checkpoint: Checkpoint | None) -> None:
        self._supervisor.begin(checkpoint)
