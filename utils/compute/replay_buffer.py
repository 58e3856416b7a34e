"""The replay buffer, which lives on the device and is sampled inside the compiled step."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.types import Array, Batch, Key, Shapes
from envs.data.datasets import Dataset

FIELDS = tuple(field.name for field in fields(Dataset))
LOOK_AHEAD, NEGLIGIBLE = 128, 1e-7  # for returns-to-go: the steps summed at a time, and the weight at which they end


class ReplayBuffer(NamedTuple):
    """A `Dataset` on the device. The arrays may be longer than `size`, so that their shapes never change."""

    observations: Array
    rows: Array
    actions: Array
    rewards: Array
    masks: Array
    terminals: Array
    size: Array


def move_to_device(data: Dataset, capacity: tuple[int, int] | None = None, consume: bool = False) -> ReplayBuffer:
    """`capacity` is (rows, transitions). `consume` empties `data` an array at a time, so it is never held twice."""
    arrays = {"size": jnp.asarray(np.int32(len(data)))}
    for name in FIELDS:
        array = getattr(data, name)
        if consume:
            delattr(data, name)
        if capacity:
            array = padded(array, capacity[name != "observations"])
        arrays[name] = jax.device_put(array).block_until_ready()
    return ReplayBuffer(**arrays)


def padded(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) == length:
        return array
    result = np.zeros((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def empty_dataset(shapes: Shapes, rows: int, transitions: int) -> Dataset:
    return Dataset(
        observations=np.zeros((rows, shapes.observation_dim), np.float32),
        rows=np.zeros(transitions, np.int32),
        actions=np.zeros((transitions, shapes.action_dim), np.float32),
        rewards=np.zeros(transitions, np.float32),
        masks=np.zeros(transitions, np.float32),
        terminals=np.zeros(transitions, bool),
    )


def empty_buffer(shapes: Shapes) -> ReplayBuffer:
    """The online half, where there is no online phase."""
    return jax.device_put(no_transitions(shapes))


def no_transitions(shapes: Shapes) -> ReplayBuffer:
    """The `fresh` of an offline update."""
    return ReplayBuffer(**vars(empty_dataset(shapes, shapes.horizon + 1, shapes.horizon)), size=np.int32(0))  # type: ignore[arg-type]


def insert(store: ReplayBuffer, fresh: ReplayBuffer) -> ReplayBuffer:
    """Writes the first `fresh.size` of these transitions, all of one episode, past `store.size`, which stays."""
    offsets = jnp.arange(len(fresh.observations))
    rows = jnp.where((offsets <= fresh.size) & (fresh.size > 0), fresh.rows[0] + offsets, len(store.observations))
    slots = jnp.where(offsets[:-1] < fresh.size, store.size + offsets[:-1], len(store.rows))
    written = {
        name: getattr(store, name).at[rows if name == "observations" else slots].set(getattr(fresh, name), mode="drop")
        for name in FIELDS
    }
    return store._replace(**written)


def draw_starts(
    offline: ReplayBuffer, online: ReplayBuffer, key: Key, count: int, horizon: int, offline_share: float | None
) -> Array:
    """Where windows start, numbering the offline transitions and then the online ones."""
    end = offline.size + online.size - horizon + 1
    if offline_share is None:
        return jax.random.randint(key, (count,), 0, end)
    from_online = (jnp.arange(count) >= round(offline_share * count)) & (online.size >= horizon)
    low, high = jnp.where(from_online, offline.size, 0), jnp.where(from_online, end, offline.size - horizon + 1)
    return jax.random.randint(key, (count,), low, high)


def _steps(
    offline: ReplayBuffer, online: ReplayBuffer, index: Array, read: Callable[[ReplayBuffer, Array], Array]
) -> Array:
    """`read(store, index)` from whichever store has each index."""
    old = read(offline, jnp.clip(index, 0, len(offline.rows) - 1))
    new = read(online, jnp.clip(index - offline.size, 0, len(online.rows) - 1))
    return jnp.where(jnp.expand_dims(index < offline.size, range(index.ndim, old.ndim)), old, new)


def _column(offline: ReplayBuffer, online: ReplayBuffer, index: Array, name: str) -> Array:
    return _steps(offline, online, index, lambda store, at: getattr(store, name)[at])


def read_windows(offline: ReplayBuffer, online: ReplayBuffer, starts: Array, horizon: int, discount: float) -> Batch:
    """The offline data ends with an episode's end, so a window over the seam is invalid like any other such window."""
    index = starts[:, None] + jnp.arange(horizon)
    column = partial(_column, offline, online, index)

    def observations(index: Array, ahead: int) -> Array:
        """`index` is [B, n]. With a flat one XLA would round an update otherwise, and stored runs would not repeat."""
        return _steps(offline, online, index, lambda store, at: store.observations[store.rows[at] + ahead])

    rewards = column("rewards")
    return Batch(
        observations=observations(index[:, :1], 0)[:, 0],
        actions=column("actions").reshape(len(starts), -1),
        returns=(rewards * discount ** np.arange(horizon)).sum(axis=1),
        next_observations=observations(index[:, -1:], 1)[:, 0],
        masks=column("masks").min(axis=1),
        valid=1 - column("terminals")[:, :-1].any(axis=1).astype(jnp.float32),
        rewards=rewards,
        step_observations=observations(index, 0),
        is_online=starts >= offline.size,
        returns_to_go=_returns_to_go(offline, online, starts, discount),
    )


def _returns_to_go(offline: ReplayBuffer, online: ReplayBuffer, starts: Array, discount: float) -> Array:
    """Summed when they are asked for. Stored ones would cost every agent, and change with each online step."""

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, weight = carry
        index = first[:, None] + jnp.arange(LOOK_AHEAD)
        column = partial(_column, offline, online, index)
        goes_on = ~column("terminals") & (index + 1 < offline.size + online.size)
        weights = jnp.cumprod(jnp.column_stack([weight, discount * column("masks") * goes_on]), axis=1)
        return first + LOOK_AHEAD, total + (weights[:, :-1] * column("rewards")).sum(axis=1), weights[:, -1]

    start = starts, jnp.zeros(len(starts)), jnp.ones(len(starts))
    return jax.lax.while_loop(lambda carry: (carry[2] > NEGLIGIBLE).any(), add_block, start)[1]
