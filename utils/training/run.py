"""A run from its config to its ending: the parts put together, and each way that it can end."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from agents.parts.types import Shapes
from envs.data.data_source import DataSource
from envs.data.robomimic_files import fitted_to
from envs.host.background import StopRequest
from envs.host.command_exit import EXIT_CODES, CommandExit, Diverged, Failed, Stopped
from envs.host.progress import say
from envs.simulators.environment import Environment
from envs.simulators.physics import physics_warning
from envs.simulators.task import Task
from envs.simulators.trial import try_environment
from utils.policies.evaluator import Evaluator, describe_score
from utils.runs.agent_factory import AgentFactory, StartSettings
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.overview import describe_data
from utils.runs.run_folder import RunFolder
from utils.runs.run_logger import LoggerSettings, RunLogger
from utils.runs.schedule import phases
from utils.settings.agent_file import AgentFile
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import mujoco_versions
from utils.training.block_trainee import trainee_class
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer
from utils.training.supervisor import Supervisor
from utils.training.trainer import Trainer, TrainerSettings

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DataSettings(Protocol):
    dataset: str
    data_dir: str
    generate_episodes: int
    dataset_proportion: float
    dataset_replace_interval: int
    sparse: bool
    horizon_length: int


class EvaluationSettings(Protocol):
    seed: int
    sparse: bool
    eval_episodes: int
    video_episodes: int
    video_frame_skip: int
    eval_workers: int


class RunSettings(TrainerSettings, StartSettings, LoggerSettings, EvaluationSettings, Protocol):
    """Those of the parts that it builds, and its own."""

    task: int | None
    horizon_length: int
    standardize_observations: bool
    save_minutes: float
    keep: str


def _make_evaluator(config: EvaluationSettings, task: Task) -> Evaluator | None:
    sizes = config.eval_episodes, config.video_episodes, config.eval_workers, config.video_frame_skip
    return Evaluator(task, config.sparse, config.seed, *sizes) if config.eval_episodes else None


def data_source(config: DataSettings, task: Task) -> DataSource:
    return DataSource(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes)


def open_environment(config: DataSettings, task: Task, rerun: str) -> Environment | None:
    """Tried for a few steps, if it is the user's own."""
    if not task.has_simulator:
        return None
    if task.is_robomimic:
        from envs.simulators.robomimic import installed_robosuite

        installed_robosuite()  # before a download
        task = fitted_to(task, data_source(config, task).files(rerun)[0])
    env = Environment(task, config.sparse)
    for warning in try_environment(env):
        say(warning)
    return env


def find_data(config: DataSettings, task: Task, env: Environment | None, rerun: str) -> OfflineData:
    source = data_source(config, task)
    proportion, interval = config.dataset_proportion, config.dataset_replace_interval
    return OfflineData(source.files(rerun), env, proportion, config.sparse, config.horizon_length, interval, task)


class Run:
    def __init__(self, config: RunSettings, file: AgentFile, data: OfflineData, folder: RunFolder) -> None:
        self._config, self._file, self._data, self._folder = config, file, data, folder
        self._shapes = Shapes(data.spaces.observation_dim, data.spaces.action_dim, config.horizon_length)
        self._journal = RunLogger(folder, config)
        self._saver = CheckpointSaver(folder, config.offline_steps, config.save_minutes)
        if config.task and (warning := physics_warning(mujoco_versions(folder.record))):
            say(warning)

    def is_finished(self) -> bool:
        status = self._folder.status
        if status["state"] == "diverged" and not self._config.resume:
            raise CommandExit(
                "diverged", f"This run ended before. {status['error']} {self._folder.other_code_note()}".strip()
            )
        return status["state"] == "finished" and status["step"] >= phases(self._config)[-1].end

    @contextlib.contextmanager
    def training(self, task: Task, env: Environment | None, stop: StopRequest) -> Iterator[Trainer]:
        """A trainer at the run's latest checkpoint. Leaving the block records how the run ended."""
        config, evaluator = self._config, None
        checkpoint = self._saver.latest()
        try:
            evaluator = _make_evaluator(config, env.task if env else task)
            counts, standardiser = self._data.open(statistics=config.standardize_observations)
            say("\n".join([describe_data(self._folder.data, counts, task), *self._data.understanding()]))
            starts = AgentFactory(config, self._file, self._shapes, standardiser)
            trainee = trainee_class()(config, starts, self._data, OnlineBuffer(env, self._shapes, config.seed))
            supervisor = Supervisor(trainee, evaluator, self._journal, self._saver, stop)
            supervisor.begin(checkpoint)
            trainer = Trainer(config, trainee, supervisor)
            del checkpoint
            stop.defer()
            yield trainer
            trainer.finish()
            self._journal.curve.draw()
            self._folder.set_status("finished", step=trainer.step)
        except BaseException as error:
            self._end_early(error, stop.expects_requeue)
            raise
        finally:
            if evaluator:
                evaluator.close()
        self._journal.close(0, hurry=False)

    def conclude(self) -> None:
        """After the status says finished, so that a kill in here costs nothing."""
        blank = np.zeros(self._shapes.observation_dim, np.float32)
        standardiser = {"mean": blank, "std": blank} if self._config.standardize_observations else {}
        self._saver.trim(self._config.keep, AgentFactory(self._config, self._file, self._shapes, standardiser))
        for row in read_rows(self._folder.path / "eval.csv")[-1:]:
            say(f"Score   {describe_score(row)} at step {int(row['step']):,}")
        say(f"Folder  {self._folder.path}\nCurve   {self._folder.path / 'curve.png'}")

    def _end_early(self, error: BaseException, expects_requeue: bool) -> None:
        state = error.state if isinstance(error, CommandExit) else "failed"
        with contextlib.suppress(OSError):  # the disk may be full
            self._saver.wait()
        with contextlib.suppress(OSError):
            facts = {} if state == "stopped" else {"error": str(error)}
            if self._folder.status["state"] != "finished":  # an extension that never began leaves it as it was
                self._folder.set_status(state, **facts, **({"step": error.step} if isinstance(error, Diverged) else {}))
            if state == "diverged":
                self._journal.curve.draw()
        self._journal.close(
            EXIT_CODES[state], hurry=state == "stopped", requeued=state == "stopped" and expects_requeue
        )
        steps = self._saver.shelf.steps()
        saved = f"The checkpoint of step {steps[-1]:,} is kept." if steps else "There is no checkpoint yet."
        if isinstance(error, Stopped):
            raise CommandExit(state, f"Stopped. {saved} Run the same command to go on.")
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise Failed(f"Can't write to {self._folder.path}: {error.strerror}. {saved} Make room, and run it again.")
