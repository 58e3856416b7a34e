"""The transitions that the agent collects online, and the episode that is under way."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from agents.parts.types import Shapes
from envs.data.datasets import Dataset
from envs.host.progress import say
from envs.simulators.environment import MOST_STEPS, Environment, OverriddenStep
from envs.simulators.frame_stack import stack_latest
from envs.simulators.robot import Robot
from envs.simulators.seeds import episode_seed
from envs.simulators.spaces import Spaces
from envs.simulators.task import NO_ENVIRONMENT, Task
from utils.compute.frame_fetcher import HostFrames
from utils.compute.replay_buffer import FIELDS, ReplayBuffer, Transition, empty_dataset, padded
from utils.storage.checkpoints import Checkpoint

# The buffer starts at the smaller of these sizes, and doubles when it is full. Its size must not depend on
# --online_steps: the buffer's shape is part of the compiled program, and another program can round differently.
FIRST_ROWS, FIRST_BYTES = 2**19, 2**28


class OnlineBuffer:
    """Steps the environment, and keeps every transition on the host.

    The `Learner` has its own copy on the device, so a checkpoint never has to read the data back from there.
    """

    def __init__(
        self, env: Environment | Robot | None, shapes: Shapes, seed: int, keeps_frames_on_host: bool = False
    ) -> None:
        self._env, self._shapes, self._seed = env, shapes, seed
        self._keeps_frames_on_host = keeps_frames_on_host
        self._task = getattr(env, "task", Task(NO_ENVIRONMENT))
        self._spaces = getattr(env, "spaces", Spaces.unit(shapes.frame_dim, shapes.action_dim))
        bytes_per_row = shapes.blank_stacks().nbytes // shapes.frame_stack + 4 * (shapes.action_dim + 4)
        rows = min(FIRST_ROWS, FIRST_BYTES // bytes_per_row)
        self._data = empty_dataset(shapes, rows, rows)
        self.size = 0  # the number of transitions
        self._episodes = 0  # the number of finished episodes
        self._episode_start = 0  # the index of the first transition of the episode under way
        self._needs_reset = True
        self._chunk = np.zeros((0, shapes.action_dim), np.float32)  # the actions that are chosen and not yet taken
        self._recent: list[tuple[float, float | None]] = []  # the return and success of each episode since the last log
        self._has_warned_of_short_episode = False
        self._logged_size = 0  # the number of transitions at the last log
        # The steps since then at which a person took over. It is None, and is not logged, until that can be expected.
        self._interventions: int | None = 0 if self._task.setup.robot else None

    # Acting

    @property
    def needs_actions(self) -> bool:
        """Return whether the last chunk is used up, or was cut short by the end of its episode."""
        return len(self._chunk) == 0

    @property
    def is_between_episodes(self) -> bool:
        """Return whether no episode is under way, so that the next step starts with a reset."""
        return self._needs_reset

    def observe(self) -> np.ndarray:
        """Return the current observation, as a stack of frames. If the last episode has ended, this starts the next."""
        if self._needs_reset:
            self._data.observations[self._row] = self._reset()
            self._needs_reset = False
        first_row = self._episode_start + self._episodes
        return stack_latest(self._data.observations[first_row : self._row + 1], self._shapes.frame_stack)

    def start_chunk(self, actions: np.ndarray) -> None:
        """Take these actions in the next calls of `step`."""
        # The buffer keeps each action as the environment receives it, which may be clipped.
        self._chunk = self._spaces.clip_unscaled(np.asarray(actions).reshape(-1, self._shapes.action_dim))

    def step(self) -> Transition:
        """Take the chunk's next action in the environment, and keep and return the transition."""
        action = self._chunk[0]
        result = self._simulator().step(action)  # If this hangs, the run is saved with the action still to take.
        self._chunk = self._chunk[1:]
        data, index, row = self._data, self.size, self._row
        if isinstance(result, OverriddenStep):
            action = result.action
            self._interventions = (self._interventions or 0) + 1
            self._chunk = self._chunk[:0]  # The rest of the chunk was meant to follow an action that was not taken.
        data.rows[index] = row
        data.actions[index] = action
        data.rewards[index] = result.reward
        data.masks[index] = not result.terminated
        data.terminals[index] = result.done
        data.observations[row + 1] = result.observation
        self.size += 1
        if result.done:
            self._note_episode(result.success)
            self._end_episode()
        return Transition(
            observation=data.observations[row],
            next_observation=data.observations[row + 1],
            row=data.rows[index],
            action=data.actions[index],
            reward=data.rewards[index],
            mask=data.masks[index],
            terminal=data.terminals[index],
        )

    @property
    def _row(self) -> int:
        """Return the current observation's row. Each finished episode has one more observation than transitions."""
        return self.size + self._episodes

    def _simulator(self) -> Environment | Robot:
        assert self._env is not None
        return self._env

    def _reset(self) -> np.ndarray:
        return self._simulator().reset(episode_seed(self._seed, "online", self._episodes))

    def _note_episode(self, success: float | None) -> None:
        """Keep the scores of the episode that has just ended, for the next row of the log."""
        rewards = self._data.rewards[self._episode_start : self.size]
        episode_return = self._task.setup.own_return(float(rewards.sum()), len(rewards))
        self._recent.append((episode_return, success))
        if len(rewards) < self._shapes.horizon and not self._has_warned_of_short_episode:
            self._has_warned_of_short_episode = True
            say(
                "Warning: an online episode was shorter than a chunk, so it is never learnt from. See --horizon_length."
            )

    def _end_episode(self) -> None:
        self._data.terminals[self.size - 1] = True
        self._episodes += 1
        self._episode_start = self.size
        self._chunk = self._chunk[:0]
        self._needs_reset = True

    def take_metrics(self) -> dict[str, float]:
        """Return the number of episodes so far, and the mean scores of those that ended since the last call.

        Where they apply, the share of overridden steps and a robot's lateness since that call are returned too.
        """
        recent, self._recent = self._recent, []
        metrics: dict[str, float] = {"online/episodes": self._episodes}
        if recent:
            metrics["online/return"] = float(np.mean([episode_return for episode_return, _ in recent]))
        if any(success is not None for _, success in recent):
            metrics["online/success"] = float(np.mean([success or 0.0 for _, success in recent]))
        if self._interventions is not None and self.size > self._logged_size:
            metrics["online/intervention_share"] = self._interventions / (self.size - self._logged_size)
            self._interventions = 0
        self._logged_size = self.size
        if isinstance(self._env, Robot):
            metrics |= self._env.take_lateness()
        return metrics

    # The copy on the device

    def copy_to_device(self) -> ReplayBuffer:
        """Return a replay buffer on the device that holds all the transitions so far."""
        data = self._data
        arrays: dict[str, Any] = {name: jnp.array(getattr(data, name)) for name in FIELDS if name != "observations"}
        on_host = self._keeps_frames_on_host
        arrays["observations"] = HostFrames(data.observations, data.rows) if on_host else jnp.array(data.observations)
        return ReplayBuffer(**arrays, size=jnp.array(np.int32(self.size)))

    def grow_for_episode(self, steps_left: int) -> bool:
        """Make room for a whole episode, or for the run's last `steps_left` steps. Return whether the arrays grew."""
        return self.grow_if_full(min(steps_left, getattr(self._env, "time_limit", None) or MOST_STEPS))

    def grow_if_full(self, steps: int = 0) -> bool:
        """Make room for `steps` steps and a chunk. Return whether the arrays grew, and must be copied to the device."""
        capacity = len(self._data)
        while self._row + steps + self._shapes.horizon + 1 >= len(self._data):
            self._set_arrays(vars(self._data), 2 * len(self._data))
        return len(self._data) > capacity

    def _set_arrays(self, arrays: dict[str, np.ndarray], capacity: int) -> None:
        self._data = Dataset(**{name: padded(array, capacity) for name, array in arrays.items()})

    # Checkpoints

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the counters and the arrays for a checkpoint. The arrays are views, as written rows never change."""
        is_mid_episode = self.size > self._episode_start
        observation_count = self._row + 1 if is_mid_episode else self._row
        arrays = {}
        for name in FIELDS:
            length = observation_count if name == "observations" else self.size
            arrays[f"online/{name}"] = getattr(self._data, name)[:length]
        arrays["online/chunk"] = self._chunk
        facts = {
            "episodes": self._episodes,
            "episode_start": self._episode_start,
            "recent": list(self._recent),
            "capacity": len(self._data),
            "interventions": self._interventions,
            "logged_size": self._logged_size,
        }
        return facts, arrays

    def restore(self, checkpoint: Checkpoint) -> None:
        """Take the checkpoint's transitions, and bring the simulator back to where it was, if it repeats."""
        facts = checkpoint.facts["online"]
        self._set_arrays({name: checkpoint.arrays[f"online/{name}"] for name in FIELDS}, facts["capacity"])
        self.size = len(checkpoint.arrays["online/rows"])
        self._chunk = checkpoint.arrays["online/chunk"]
        self._episodes, self._episode_start = facts["episodes"], facts["episode_start"]
        self._logged_size = facts.get("logged_size", self.size)
        if facts.get("interventions") is not None:
            self._interventions = facts["interventions"]
        self._recent = [tuple(episode) for episode in facts["recent"]]
        is_mid_episode = self.size > self._episode_start
        self._needs_reset = not is_mid_episode
        if self._needs_reset:
            self._chunk = self._chunk[:0]  # The episode's first step hung. Its chunk is chosen again after the reset.
        if not is_mid_episode or self._env is None:
            return
        if not self._task.repeats:
            say(f"The episode under way is not replayed, as {self._task.name} may not repeat it. A new one starts.")
            self._end_episode()
        elif not self._replay_episode():
            say("The simulator did not repeat the episode under way, so a new one starts: this resume is not exact.")
            self._end_episode()

    def _replay_episode(self) -> bool:
        """Take the unfinished episode's actions again. Stop and return False as soon as the episode goes otherwise."""
        data = self._data
        if not np.allclose(self._reset(), data.observations[data.rows[self._episode_start]]):
            return False
        for index in range(self._episode_start, self.size):
            result = self._simulator().step(data.actions[index])
            if result.done or not np.allclose(result.observation, data.observations[data.rows[index] + 1]):
                return False
        return np.array_equal(result.observation, data.observations[self._row])
