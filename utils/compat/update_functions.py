"""The functions that earlier releases collected transitions and made updates with, built on today's training step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.base import Agent
from agents.parts.types import Array, Batch, Metrics, Shapes
from envs.host.command_exit import Diverged
from utils.compute.jax_setup import uses_gpu_form as uses_blocks  # noqa: F401
from utils.compute.learner import Learner, diagnose, draw_batch, explore, training_step  # noqa: F401
from utils.compute.replay_buffer import FIELDS, ReplayBuffer, empty_dataset, padded
from utils.training.online_buffer import OnlineBuffer

T = TypeVar("T")
Choose = Callable[[np.ndarray], jax.Array | np.ndarray]


class Outcome(NamedTuple):
    updates: Array | int  # fewer than were asked for only if a loss stopped being finite
    losses: dict[str, Any]  # the last update's losses


def sample(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, purpose: str = "batch") -> tuple[Batch, Array]:
    batch = draw_batch(agent, offline, online, purpose)
    return batch, batch.is_online.mean()


def no_transitions(shapes: Shapes) -> ReplayBuffer:
    return ReplayBuffer(**vars(empty_dataset(shapes, shapes.horizon + 1, shapes.horizon)), size=np.int32(0))  # type: ignore[arg-type]


def insert(store: ReplayBuffer, fresh: ReplayBuffer) -> ReplayBuffer:
    """Write the transitions of `fresh`, all from one episode, after those of `store`, whose size stays the same."""
    offsets = jnp.arange(len(fresh.observations))
    rows = jnp.where((offsets <= fresh.size) & (fresh.size > 0), fresh.rows[0] + offsets, len(store.observations))
    slots = jnp.where(offsets[:-1] < fresh.size, store.size + offsets[:-1], len(store.rows))
    written = {
        name: getattr(store, name).at[rows if name == "observations" else slots].set(getattr(fresh, name), mode="drop")
        for name in FIELDS
    }
    return store._replace(**written)


@partial(jax.jit, donate_argnames=("agent", "online"))
def run_and_sum(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, fresh: ReplayBuffer, updates: Array, measure: Array
) -> tuple[Agent, ReplayBuffer, Outcome, Metrics]:
    """Add the fresh transitions, and share the updates evenly among them. Also return each loss's sum."""
    online = insert(online, fresh)
    updates_per_step = jnp.maximum(updates // jnp.maximum(fresh.size, 1), 1)

    def update(carry: tuple[Agent, Outcome, Metrics]) -> tuple[Agent, Outcome, Metrics]:
        agent, (done, _), sums = carry
        seen = online._replace(size=online.size + jnp.minimum(done // updates_per_step + 1, fresh.size))
        agent, _, losses = training_step(agent, offline, seen)
        return agent, Outcome(done + 1, losses), jax.tree.map(jnp.add, sums, losses)

    def goes_on(carry: tuple[Agent, Outcome, Metrics]) -> Array:
        done, losses = carry[1]
        return (done < updates) & jnp.isfinite(jnp.stack(list(losses.values()))).all()

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(training_step, agent, offline, online)[2])
    agent, outcome, sums = jax.lax.while_loop(goes_on, update, (agent, Outcome(jnp.int32(0), zeros), zeros))
    return agent, online._replace(size=online.size + fresh.size), outcome, sums


@partial(jax.jit, donate_argnames=("agent", "online"))
def run_updates(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, fresh: ReplayBuffer, updates: Array, measure: Array
) -> tuple[Agent, ReplayBuffer, Outcome]:
    return run_and_sum(agent, online, offline, fresh, updates, measure)[:3]


def train_offline(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, updates: int
) -> tuple[Agent, ReplayBuffer]:
    learner = Learner(agent, offline, online)
    try:
        learner.update(updates)
        learner.wait()
    except Diverged as error:
        raise FloatingPointError(str(error)) from None
    return learner.agent, online


# The rest are methods and properties of `OnlineBuffer`, which old_names.py puts there.


def _store(self: OnlineBuffer) -> ReplayBuffer:
    return vars(self).setdefault("store", self.copy_to_device())


store: Any = property(_store)


def collect(self: OnlineBuffer, choose: Choose, limit: int, enough: Callable[[], bool] = lambda: False) -> ReplayBuffer:
    """Step `limit` times, or until the chunk ends or `enough` is true. Return the `fresh` of `run_updates`."""
    if self.needs_actions:
        if self.grow_if_full():
            vars(self).pop("store", None)
        self.start_chunk(np.asarray(choose(self.observe())))
    if "store" not in vars(self):
        _store(self)  # The device's copy must be made before these steps are in the host's.
    data, first = self._data, self.size
    while not self.needs_actions and self.size - first < limit:
        self.step()
        if enough():
            break
    horizon, count, row = self._shapes.horizon, self.size - first, data.rows[first]
    arrays = {name: padded(getattr(data, name)[first : self.size], horizon) for name in FIELDS[1:]}
    observations = padded(data.observations[row : row + count + 1], horizon + 1)
    return ReplayBuffer(observations=observations, size=np.int32(count), **arrays)  # type: ignore[arg-type]


def collect_while_learning(self: OnlineBuffer, choose: Choose, limit: int, learn: Callable[[ReplayBuffer], T]) -> T:
    return learn(collect(self, choose, limit))
