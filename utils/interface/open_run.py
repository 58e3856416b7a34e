"""The object that `qam.load` and `qam.train` return."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from agents.parts.base import Agent
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.robot import Robot
from envs.simulators.video import FilmedEnvironment, open_camera
from utils.compute.jax_setup import configure_jax
from utils.interface.one_at_a_time import one_at_a_time
from utils.interface.run_data import RunData
from utils.interface.scaled_agent import ScaledAgent
from utils.policies.environment_fit import Fit, open_fit
from utils.policies.evaluator import Evaluator, NonFiniteActions, run_episode
from utils.policies.export import without_optimiser
from utils.policies.robot_evaluator import RobotEvaluator
from utils.policies.stored_policy import load_policy, with_new_optimiser
from utils.runs.schedule import phase_name
from utils.settings.resolve import read_setting
from utils.settings.task_setup import stored_spaces, stored_task
from utils.storage.csv_logs import read_columns
from utils.storage.run_records import read_record


class OpenRun:
    """Gives access to a run's config, logs, data and agents. It reads the run's folder, and never writes to it."""

    def __init__(self, folder: Path, dataset: Path | None = None) -> None:
        self.folder = folder.absolute()
        self._dataset = dataset.absolute() if dataset else None
        self._record = read_record(folder)
        self.config = ConfigDict(self._record["config"]).lock()
        configure_jax(disable_jit=jax.config.values["jax_disable_jit"])

    def __repr__(self) -> str:
        return f"<Run of {self._record['agent']['name']} on {self.config.env}, seed {self.config.seed}: {self.folder}>"

    @property
    def logs(self) -> dict[str, dict[str, np.ndarray]]:
        """`logs["train"]` and `logs["eval"]` hold the columns of the logs as they are now. An empty cell is NaN."""
        return {name: read_columns(self.folder / f"{name}.csv") for name in ("train", "eval")}

    @functools.cached_property
    def data(self) -> RunData:
        """The run's offline data, which is loaded when it is first used."""
        with one_at_a_time():
            return RunData(self._record, self._dataset)

    def agent(self, step: int | str = "last", *, new_optimiser: bool = False) -> ScaledAgent:
        """Return the agent of a checkpoint, built from the run's own copy of the agent's code.

        `step` is the step of a checkpoint that the run kept, or "offline", or "last". `new_optimiser` gives the agent
        a fresh optimiser, and resets its targets to its parameters.
        """
        stored = load_policy(self.folder, str(step))
        if new_optimiser:
            return ScaledAgent(with_new_optimiser(stored.agent), stored.spaces, stored.step)
        if stored.agent.opt_states:
            return ScaledAgent(stored.agent, stored.spaces, stored.step)
        why_it_cannot_train = (
            "This run kept only what acting needs (--keep=params), so its agent can't train: it has no optimiser, "
            "and its other targets are NaN. To train on with new ones, load run.agent(new_optimiser=True)."
        )
        warnings.warn(why_it_cannot_train, stacklevel=2)
        return ScaledAgent(stored.agent, stored.spaces, stored.step, lacks=why_it_cannot_train)

    def evaluate(
        self, agent: ScaledAgent | Agent | None = None, episodes: int | None = None, seed: int | None = None
    ) -> dict[str, Any]:
        """Score an agent, and return a row like those of eval.csv. The defaults repeat the run's last evaluation."""
        config = self.config
        if episodes is None:
            episodes = config.eval_episodes or 50
        episodes = read_setting("eval_episodes", episodes)
        if not episodes:
            raise UserError("There is no score without an episode. Give episodes=1 or more.")
        seed = read_setting("seed", config.seed if seed is None else seed)
        with self._simulating(agent) as (fit, policy, step):
            evaluator: Evaluator
            if fit.robot:
                evaluator = RobotEvaluator(fit.robot, seed, episodes)
            else:
                evaluator = Evaluator(fit.task, config.sparse, seed, episodes, 0, config.eval_workers)
            with contextlib.closing(evaluator):
                metrics = evaluator.evaluate(policy, step, self.folder).metrics
        return {"step": step, "phase": phase_name(config, step)} | metrics

    def rollout(
        self, agent: ScaledAgent | Agent | None = None, seed: int = 0, frames: bool = False
    ) -> dict[str, np.ndarray]:
        """Run one episode of T steps, and return its `observations` [T + 1], `actions` [T] and `rewards` [T].

        The result also holds `success` [T] if the environment reports it, `intervened` [T] if a person took over, and
        `frames` [T + 1, height, width, 3] if `frames` is true.
        """
        seed = read_setting("seed", seed)
        with self._simulating(agent) as (fit, policy, _), contextlib.ExitStack() as cleanup:
            env: Environment | Robot | FilmedEnvironment
            if frames:
                camera = open_camera(fit.task, asked_by="frames=True", sparse=self.config.sparse)
                cleanup.callback(camera.kill)
                env = FilmedEnvironment(camera)
            elif fit.robot:
                env = Robot(fit.robot)
            else:
                env = Environment(fit.task, self.config.sparse)
                cleanup.callback(env.close)
            episode = run_episode(env, policy, seed)
            if frames:
                episode["frames"] = camera.call("frames_so_far")
        return episode | {
            "observations": policy.shapes.unpack(episode["observations"]),
            "actions": env.spaces.to_environment(episode["actions"]),
        }

    @contextlib.contextmanager
    def _simulating(self, agent: ScaledAgent | Agent | None) -> Iterator[tuple[Fit, Agent, int]]:
        """Yield the checked task, the agent that acts in [-1, 1], and the step that seeds an evaluation's noise."""
        task, spaces = stored_task(self._record), stored_spaces(self._record["data"])
        if not task.has_simulator:
            raise UserError(f"{self.folder} was trained with no environment, so it can't run an episode.")
        if agent is None:
            stored = load_policy(self.folder)
            agent = ScaledAgent(stored.agent, stored.spaces, stored.step)
        scaled = agent if isinstance(agent, ScaledAgent) else ScaledAgent(agent, spaces)
        widths = scaled.shapes.frame_dim, scaled.shapes.action_dim
        if not scaled.spaces.has_same_scale(spaces) or widths != (spaces.row_size, spaces.action_dim):
            raise UserError(f"That agent has other observations or actions than {task.name}. Use one of this task.")
        with one_at_a_time(), open_fit(self._record, task) as fit:
            for warning in fit.warnings:
                warnings.warn(warning, stacklevel=4)
            try:
                yield fit, without_optimiser(scaled.unscaled), scaled.loaded_step or 0
            except NonFiniteActions:
                raise FloatingPointError("The agent's actions are not finite.") from None
