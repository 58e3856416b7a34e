"""Puts the parts of a run together, and records how the run ends."""

import contextlib
from pathlib import Path
from typing import Protocol

import numpy as np

from agents.parts.types import Shapes
from envs.data.data_source import DataSource, folder_notes, sources_in
from envs.data.formats.recognise import with_default_keys
from envs.data.recorded_mismatch import mismatch_warnings
from envs.data.robomimic_files import fitted_to_mixture
from envs.host.background import StopRequest, in_background
from envs.host.command_exit import EXIT_CODES, CommandExit, Diverged, Failed, Stopped, run_command
from envs.host.files import DISK_FULL
from envs.host.hang_watch import Rescue, set_rescue
from envs.host.progress import say
from envs.simulators.cameras import describe_cameras
from envs.simulators.environment import Environment
from envs.simulators.gym_spaces import clipping_note
from envs.simulators.physics import physics_warning
from envs.simulators.robot import Robot, RobotFault
from envs.simulators.spaces import Spaces
from envs.simulators.task import Task
from envs.simulators.trial import try_environment
from utils.policies.evaluator import Evaluator, describe_score
from utils.policies.robot_evaluator import RobotEvaluator
from utils.runs.agent_factory import AgentFactory, StartSettings
from utils.runs.checkpoint_saver import CheckpointSaver
from utils.runs.overview import describe_data
from utils.runs.run_folder import RunFolder
from utils.runs.run_logger import LoggerSettings, RunLogger
from utils.runs.schedule import phases
from utils.settings.agent_file import AgentFile, AgentSettings
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import mujoco_versions
from utils.training.offline_data import OfflineData
from utils.training.online_buffer import OnlineBuffer
from utils.training.robot_loop import RobotLoop
from utils.training.training_loop import LoopSettings, TrainingLoop


class DataSettings(Protocol):
    dataset: str
    dataset_weights: tuple[float, ...]
    data_dir: str
    generate_episodes: int
    dataset_proportion: float
    dataset_replace_interval: int
    sparse: bool
    horizon_length: int
    reference_returns: tuple[float, ...]


class EnvironmentSettings(DataSettings, Protocol):
    robot: bool
    online_steps: int
    eval_episodes: int
    start_training: int
    uniform_warm_up: bool | None


class EvaluationSettings(Protocol):
    seed: int
    sparse: bool
    eval_episodes: int
    video_episodes: int
    video_frame_skip: int
    eval_workers: int


class ImageSettings(AgentSettings, Protocol):
    frame_stack: int | None
    p_aug: float | None


class RunSettings(
    LoopSettings, ImageSettings, StartSettings, LoggerSettings, EnvironmentSettings, EvaluationSettings, Protocol
):
    """The settings that `Run` and the parts that it builds read."""

    task: int | None
    standardize_observations: bool
    standardize_actions: bool
    save_minutes: float
    keep: str


def _make_evaluator(config: EvaluationSettings, env: Environment | None, stop: StopRequest) -> Evaluator | None:
    if not (env and config.eval_episodes):
        return None
    if env.task.setup.robot:
        return RobotEvaluator(env, config.seed, config.eval_episodes, config.video_episodes, stop.check)
    return Evaluator(
        env.task,
        config.sparse,
        config.seed,
        episodes=config.eval_episodes,
        videos=config.video_episodes,
        workers=config.eval_workers,
        frame_skip=config.video_frame_skip,
    )


def data_source(config: DataSettings, task: Task) -> DataSource:
    return DataSource(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes)


def data_sources(config: DataSettings, task: Task) -> list[DataSource]:
    """Return the source of each dataset that the run mixes, or of its one dataset."""
    return sources_in(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes)


def open_environment(config: EnvironmentSettings, task: Task, rerun: str) -> Environment | None:
    """Build the task's environment, if it has one. It gets no action yet."""
    if not task.has_simulator:
        return None
    if task.is_robomimic:
        from envs.simulators.robomimic import installed_robosuite

        installed_robosuite()  # A missing package is reported before any data is downloaded.
        task = fitted_to_mixture(task, [source.files(rerun)[0] for source in data_sources(config, task)])
    for source in data_sources(config, task):
        if source.kind in ("path", "hub") and (source.kind == "hub" or not source.missing()):
            task = with_default_keys(task, source.files(rerun)[0])
    env = Environment(task, config.sparse)
    config.robot = env.task.setup.robot  # An environment that calls itself a robot is recorded as one.
    images_note = env.images_warning and f"Warning: {env.images_warning}"
    for note in (clipping_note(task, env.spaces), images_note, _robot_note(config)):
        if note:
            say(note)
    return env


def _robot_note(config: EnvironmentSettings) -> str:
    """Return a line that says which actions a robot will get, or "" if the environment is no robot."""
    if not config.robot:
        return ""
    if config.uniform_warm_up and config.online_steps and config.start_training:
        return f"Robot   Its first {config.start_training:,} online actions are random, as --uniform_warm_up asks."
    return "Robot   It gets only the policy's actions, and evaluation takes turns with training."


def try_if_needed(config: EnvironmentSettings, env: Environment | None) -> None:
    """Give a user's own environment its one trial, unless the run takes no step in it."""
    if env and not env.has_had_trial and (config.online_steps or config.eval_episodes):
        for warning in try_environment(env):
            say(warning)


def find_data(config: DataSettings, task: Task, env: Environment | None, rerun: str) -> OfflineData:
    """Find, download or generate the dataset. `rerun` is the user's command, which error messages quote."""
    proportion, interval = config.dataset_proportion, config.dataset_replace_interval
    datasets = []
    for source in data_sources(config, task):
        paths = source.files(rerun)
        datasets.append(paths)
        # This comes before the data's checks, as a missing wrapper may be why one of them refuses the data.
        warnings = mismatch_warnings(env, paths[0], config.reference_returns) if env else []
        for note in filter(None, [*warnings, *folder_notes(paths, source, interval)]):
            say(note)
    first, *others = datasets
    horizon, weights = config.horizon_length, config.dataset_weights
    return OfflineData(first, env, proportion, config.sparse, horizon, interval, task, others, weights)


def settle_image_settings(config: ImageSettings, spaces: Spaces, agent: AgentFile) -> None:
    """Fill in the settings whose defaults depend on whether the observation has images, and say how they are used."""
    if not spaces.cameras:
        if config.p_aug or config.agent.encoder != agent.config_class.encoder:
            say("Warning: the observation has no images, so --p_aug and --agent.encoder have no effect.")
        config.frame_stack, config.p_aug = None if config.frame_stack == 1 else config.frame_stack, None
        return
    config.frame_stack = config.frame_stack or 3
    config.p_aug = 0.5 if config.p_aug is None else config.p_aug
    encoder = "the agent's own encoder" if agent.agent_class.overrides("image_encoder") else config.agent.encoder
    say(
        f"Images  {describe_cameras(spaces.cameras)}, in stacks of {config.frame_stack}, through {encoder}, with "
        f"{config.p_aug:.0%} of the batches shifted"
    )


class Run:
    """A run in its folder. Train inside `with run:`, which records in status.json how the training ended."""

    def __init__(self, config: RunSettings, file: AgentFile, data: OfflineData, folder: RunFolder) -> None:
        self._config, self._file, self._data, self._folder = config, file, data, folder
        spaces = data.spaces
        sizes = spaces.observation_dim, spaces.action_dim, config.horizon_length
        self._shapes = Shapes.of_frames(*sizes, config.frame_stack or 1, spaces.cameras)
        self._logger = RunLogger(folder, config)
        self._saver = CheckpointSaver(folder, config.offline_steps, config.save_minutes)
        self._evaluator: Evaluator | None = None
        self._stop = StopRequest()
        warning = physics_warning(mujoco_versions(folder.record)) if config.task else ""
        if warning:
            say(warning)

    def finished_note(self) -> str:
        """Return what to tell a user who runs the command of a finished run again."""
        remedy = "To go further, raise --online_steps."
        if "online_steps" in self._folder.record["identity"]:
            remedy = "Its agent reads the online phase's length. To go further, raise --online_steps and add --resume."
        return f"This run is finished. {self._folder.other_code_note() or remedy}"

    def is_finished(self) -> bool:
        """Return whether no training is left. A diverged run ends the command, unless --resume is given."""
        status = self._folder.status
        if status["state"] == "diverged" and not self._config.resume:
            message = f"This run ended before. {status['error']} {self._folder.other_code_note()}"
            raise CommandExit("diverged", message.strip())
        return status["state"] == "finished" and status["step"] >= phases(self._config)[-1].end

    def __enter__(self) -> "Run":
        # A run that can't be resumed is refused here, so that its status stays as it is.
        self._checkpoint = self._saver.latest()
        return self

    def start(self, task: Task, env: Environment | None, stop: StopRequest) -> TrainingLoop:
        """Load the data, and return the training loop at the run's latest checkpoint."""
        config, self._stop = self._config, stop
        try_if_needed(config, env)
        self._evaluator = _make_evaluator(config, env, stop)
        counts, standardiser = self._data.open(
            config.standardize_observations, config.online_steps, config.standardize_actions
        )
        say("\n".join([describe_data(self._folder.data, counts, task), *self._data.reading_notes()]))
        if self._data.interval and self._file.agent_class.overrides("window_weights"):
            say("Warning: the agent's weights of offline windows start again at 1 with each shard.")
        if config.standardize_actions and self._file.agent_class.overrides("sample_actions"):
            say(
                "Warning: this agent has its own `sample_actions`. Unless that calls super().sample_actions, "
                "evaluation takes the offsets of --standardize_actions for actions. Override `choose` instead."
            )
        for name in standardiser.keys() & {"mean", "std"}:
            standardiser[name] = np.tile(standardiser[name], self._shapes.frame_stack)
        factory = AgentFactory(config, self._file, self._shapes, standardiser)
        robot = Robot(env, stop.check) if env and env.task.setup.robot else None
        on_host = self._data.keeps_frames_on_host
        if on_host:
            say("Note: the images stay in the host's memory, and each batch's are fetched from there.")
        online_buffer = OnlineBuffer(
            (robot or env) if config.online_steps else None, self._shapes, config.seed, on_host
        )
        loop_class = RobotLoop if robot else TrainingLoop
        loop = loop_class(config, factory, self._data, online_buffer, self._evaluator, self._logger, self._saver, stop)
        loop.begin(self._checkpoint)
        self._checkpoint = None  # This frees its arrays.
        self._data.check_actions_against(loop.agent.standardiser)  # It may have come from an earlier run.
        stop.defer()  # From here on, a signal lets the loop save before the run stops.
        set_rescue(Rescue(stop.is_requested, lambda error: self._end_despite_hang(loop, error)))
        return loop

    def _end_despite_hang(self, loop: TrainingLoop, error: CommandExit) -> None:
        """Save the run from another thread, as its own hangs in the simulator. In a command, also end the process."""

        def save_and_end(_: object) -> None:
            with contextlib.ExitStack() as ending:
                ending.push(self)  # This calls `__exit__`, which the hung thread will never reach.
                loop.save_before_ending(error)
                raise error

        if self._stop.is_listening:
            in_background(run_command, save_and_end).result()
        else:
            in_background(loop.save_before_ending, error).exception()
            say("The simulator still hangs. Restart Python, and train again to go on from the last checkpoint.")

    def finish(self, loop: TrainingLoop) -> None:
        """Save the trained agent, and mark the run as finished."""
        loop.finish()
        self._logger.curve.draw()
        self._folder.set_status("finished", step=loop.step)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        set_rescue(None)
        try:
            if error:
                self._end_early(error)
            else:
                self._logger.close(0, hurry=False)
        finally:
            if self._evaluator:
                self._evaluator.close()

    def _end_early(self, error: BaseException) -> None:
        state = error.state if isinstance(error, CommandExit) else "failed"
        with contextlib.suppress(OSError):  # The disk may be full.
            self._saver.wait()
        with contextlib.suppress(OSError):
            self._record_ending(state, error)
        is_stopped = state == "stopped"
        self._logger.close(EXIT_CODES[state], hurry=is_stopped, requeued=is_stopped and self._stop.expects_requeue)
        steps = self._saver.checkpoints.steps()
        saved = f"The checkpoint of step {steps[-1]:,} is kept." if steps else "There is no checkpoint yet."
        if isinstance(error, Stopped):
            raise CommandExit(state, f"Stopped. {saved} Run the same command to go on.")
        if isinstance(error, RobotFault):
            raise Failed(f"{error} {saved} Fix the fault, and run the same command to go on.")
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise Failed(f"Can't write to {self._folder.path}: {error.strerror}. {saved} Make room, and run it again.")

    def _record_ending(self, state: str, error: BaseException) -> None:
        facts: dict[str, object] = {}
        if state != "stopped":
            facts["error"] = str(error)
        if isinstance(error, Diverged):
            facts["step"] = error.step
        # A finished run stays finished if the command that was to extend it ended before any training.
        if self._folder.status["state"] != "finished":
            self._folder.set_status(state, **facts)
        if state == "diverged":
            self._logger.curve.draw()

    def conclude(self) -> None:
        """Apply --keep, and print the score. The run is already marked as finished, so a kill here loses nothing."""
        self._saver.apply_keep(self._config.keep, AgentFactory(self._config, self._file, self._shapes, {}))
        evaluations = read_rows(self._folder.path / "eval.csv")
        if evaluations:
            say(f"Score   {describe_score(evaluations[-1])} at step {int(evaluations[-1]['step']):,}")
        say(f"Folder  {self._folder.path}\nCurve   {self._folder.path / 'curve.png'}")
