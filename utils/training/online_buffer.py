"""The online half of the replay buffer, and the episode that is filling it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.types import Shapes
from envs.data.datasets import Dataset
from envs.host.background import in_background
from envs.host.progress import say
from envs.simulators.environment import Environment
from envs.simulators.seeds import episode_seed
from envs.simulators.task import TaskSetup
from utils.compute.replay_buffer import FIELDS, ReplayBuffer, empty_dataset, padded
from utils.storage.checkpoints import Checkpoint

# Room at first, which doubles when it runs out. It must not depend on --online_steps: the store's shape is part of the
# compiled program, and another program can round differently.
FIRST_ROWS, FIRST_BYTES = 2**19, 2**28

T = TypeVar("T")
Choose = Callable[[np.ndarray], jax.Array | np.ndarray]  # from an observation to a flat chunk


class OnlineBuffer:
    """The host keeps its own copy of `store`, so a checkpoint never has to read it back from the device."""

    def __init__(self, env: Environment | None, shapes: Shapes, seed: int) -> None:
        self._env, self._shapes, self._seed = env, shapes, seed
        self._setup, self._has_warned = env.task.setup if isinstance(env, Environment) else TaskSetup(), False
        rows = min(FIRST_ROWS, FIRST_BYTES // (4 * (shapes.observation_dim + shapes.action_dim + 4)))
        self._data = empty_dataset(shapes, rows, rows)
        self.size = self._episodes = 0  # transitions, and finished episodes
        self._episode_start = 0  # the first transition of the episode under way
        self._chunk = np.zeros((0, shapes.action_dim), np.float32)  # actions chosen and not yet taken
        self._recent: list[tuple[float, float | None]] = []  # return and success of the episodes since the last log
        self._observed = -1  # the latest episode that `observe` began

    @functools.cached_property
    def store(self) -> ReplayBuffer:
        """Uploaded when it is first needed, which on a resume is after `restore`."""
        arrays = {name: jnp.array(getattr(self._data, name)) for name in FIELDS}
        return ReplayBuffer(**arrays, size=jnp.array(np.int32(self.size)))

    @property
    def _row(self) -> int:
        """Of the current observation. Each finished episode has one more row than transitions."""
        return self.size + self._episodes

    def _simulator(self) -> Environment:
        assert self._env is not None
        return self._env

    def _reset(self) -> np.ndarray:
        return self._simulator().reset(episode_seed(self._seed, "online", self._episodes))

    def collect(self, choose: Choose, limit: int, enough: Callable[[], bool] = lambda: False) -> ReplayBuffer:
        """Steps `limit` times, to the end of the chunk or the episode, or until `enough`. For `run_updates`."""
        first = self.size
        if len(self._chunk) == 0:
            self._start_chunk(choose)
        data, _ = self._data, self.store  # the device's copy must be made before these steps are in the host's
        while len(self._chunk) and self.size - first < limit:
            action, self._chunk = self._chunk[0], self._chunk[1:]
            step, index = self._simulator().step(action), self.size
            data.rows[index], data.actions[index], data.rewards[index] = self._row, action, step.reward
            data.masks[index], data.terminals[index] = not step.terminated, step.done
            data.observations[self._row + 1] = step.observation
            self.size += 1
            if step.done:
                self._note_episode(step.success)
                self._end_episode()
            if enough():
                break
        return self._as_fresh(first)

    def collect_while_learning(self, choose: Choose, limit: int, learn: Callable[[ReplayBuffer], T]) -> T:
        """`learn(collect(...))` in parts, so that the simulator goes on during the updates. Returns the last result.

        A chunk's actions are all chosen at its start, so how it is divided changes nothing.
        """
        end = self.size + limit
        learning = in_background(learn, self.collect(choose, 1))
        try:
            while len(self._chunk) and self.size < end:
                fresh = self.collect(choose, end - self.size, enough=learning.done)
                learning.result()
                learning = in_background(learn, fresh)
        finally:
            result = learning.result()  # also if the simulator fails, as nothing may go on changing the agent
        return result

    def _start_chunk(self, choose: Choose) -> None:
        while self._row + self._shapes.horizon + 1 >= len(self._data):
            self._fill(vars(self._data), 2 * len(self._data))
        self._chunk = np.asarray(choose(self.observe())).reshape(-1, self._shapes.action_dim)

    def observe(self) -> np.ndarray:
        """The current observation, which may take a new episode."""
        if self.size == self._episode_start and self._observed != self._episodes:
            self._data.observations[self._row], self._observed = self._reset(), self._episodes
        return self._data.observations[self._row]

    def _note_episode(self, success: float | None) -> None:
        rewards = self._data.rewards[self._episode_start : self.size]
        self._recent.append((self._setup.own_return(float(rewards.sum()), len(rewards)), success))
        if len(rewards) < self._shapes.horizon and not self._has_warned:
            self._has_warned = True
            say(
                "Warning: an online episode was shorter than a chunk, so it is never learnt from. See --horizon_length."
            )

    def _fill(self, arrays: dict[str, np.ndarray], rows: int) -> None:
        self._data = Dataset(**{name: padded(array, rows) for name, array in arrays.items()})
        vars(self).pop("store", None)

    def _end_episode(self) -> None:
        self._data.terminals[self.size - 1] = True
        self._episodes, self._episode_start, self._chunk = self._episodes + 1, self.size, self._chunk[:0]

    def _as_fresh(self, first: int) -> ReplayBuffer:
        horizon, count, row = self._shapes.horizon, self.size - first, self._data.rows[first]
        arrays = {name: padded(getattr(self._data, name)[first : self.size], horizon) for name in FIELDS[1:]}
        observations = padded(self._data.observations[row : row + count + 1], horizon + 1)
        return ReplayBuffer(observations=observations, size=np.int32(count), **arrays)  # type: ignore[arg-type]

    def take_metrics(self) -> dict[str, float]:
        """Means over the episodes that ended since the last call."""
        recent, self._recent = self._recent, []
        successes = [x or 0.0 for _, x in recent] if any(x is not None for _, x in recent) else []
        columns = {"online/return": [x for x, _ in recent], "online/success": successes}
        return {"online/episodes": self._episodes} | {name: float(np.mean(xs)) for name, xs in columns.items() if xs}

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Views, not copies: what is already written never changes."""
        rows = self._row + (self.size > self._episode_start)
        arrays = {name: getattr(self._data, name)[: rows if name == "observations" else self.size] for name in FIELDS}
        facts = {"episodes": self._episodes, "episode_start": self._episode_start, "recent": list(self._recent)}
        facts["capacity"] = len(self._data)
        return facts, {f"online/{name}": array for name, array in (arrays | {"chunk": self._chunk}).items()}

    def restore(self, checkpoint: Checkpoint) -> None:
        facts = checkpoint.facts["online"]
        self._fill({name: checkpoint.arrays[f"online/{name}"] for name in FIELDS}, facts["capacity"])
        self.size, self._chunk = len(checkpoint.arrays["online/rows"]), checkpoint.arrays["online/chunk"]
        self._episodes, self._episode_start, self._observed = facts["episodes"], facts["episode_start"], -1
        self._recent = [tuple(episode) for episode in facts["recent"]]
        if self.size > self._episode_start and not self._replay_episode():
            say("The simulator did not repeat the episode under way, so a new one starts: this resume is not exact.")
            self._end_episode()

    def _replay_episode(self) -> bool:
        self._reset()
        for action in self._data.actions[self._episode_start : self.size]:
            step = self._simulator().step(action)
            if step.done:
                return False
        return np.array_equal(step.observation, self._data.observations[self._row])
