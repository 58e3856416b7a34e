"""Scores a policy on a robot, one episode after another, in this process."""

from collections.abc import Callable

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.gpu_forms import for_gpu
from envs.simulators.environment import Environment
from envs.simulators.robot import Robot
from utils.compute.jax_setup import uses_gpu_form
from utils.policies.evaluator import (
    Evaluator,
    choose_chunk,
    critic_reads_window,
    first_window,
    predict_value,
    run_episode,
)


class RobotEvaluator(Evaluator):
    """An `Evaluator` that starts no workers, and uses the one instance of a robot that it is given.

    `check_stop` is called before each of the robot's motions, and may raise to end the evaluation.
    """

    def __init__(
        self, env: Environment, seed: int, episodes: int, videos: int = 0, check_stop: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(env.task, sparse=False, seed=seed, episodes=episodes, videos=videos)
        self._robot = Robot(env, check_stop)

    def compile(self, agent: Agent) -> None:
        """Compile everything that an evaluation of such an agent calls. The robot doesn't move."""
        with for_gpu(uses_gpu_form()):
            blank = {
                "observations": agent.shapes.blank_stacks(1),
                "actions": np.zeros((1, agent.shapes.action_dim), np.float32),
            }
            self._predicted_q(agent, blank, self._starts[0])

    def _run_episodes(self, agent: Agent, step: int) -> tuple[dict[str, float], list[list[np.ndarray]]]:
        self.compile(agent)
        episodes = [run_episode(self._robot, agent, seed) for seed in self._starts.values()]
        successes = [float(episode["success"][-1]) if "success" in episode else None for episode in episodes]
        rewards = [episode["rewards"].tolist() for episode in episodes]
        metrics = self._mean_scores(successes, rewards, agent.config.discount)
        if "critic" in agent.params:
            starts = zip(episodes, self._starts.values(), strict=True)
            metrics["predicted_q"] = float(np.mean([self._predicted_q(agent, *start) for start in starts]))
        interventions = sum(np.sum(episode.get("intervened", 0)) for episode in episodes)
        metrics["intervention_share"] = float(interventions / sum(map(len, rewards)))
        return metrics | self._robot.take_lateness(), []

    def _predicted_q(self, agent: Agent, episode: dict[str, np.ndarray], seed: int) -> float:
        """Return the critic's value of the first chunk of the episode with this seed, or NaN if there is no critic."""
        observation = episode["observations"][0]
        chunk = choose_chunk(agent, observation, jax.random.PRNGKey(seed), 0)
        if critic_reads_window(agent):
            chunk = first_window(episode["actions"], agent.shapes.horizon)
        return float(predict_value(agent, observation, chunk)) if "critic" in agent.params else np.nan
