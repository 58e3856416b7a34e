"""The replay buffer, which lives on the device and is sampled inside the compiled step."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.types import Array, Batch, Key, Shapes
from envs.data.datasets import Dataset

FIELDS = tuple(field.name for field in fields(Dataset))
LOOK_AHEAD = 128  # Returns-to-go are summed this many steps at a time,
NEGLIGIBLE = 1e-7  # until the discount has shrunk every later reward's weight below this.


class ReplayBuffer(NamedTuple):
    """A `Dataset` on the device. It holds `size` transitions, in arrays that may be longer so that they can fill up."""

    observations: Any  # An array, or for images one of the stand-ins of frame_fetcher.py.
    rows: Array
    actions: Array
    rewards: Array
    masks: Array
    terminals: Array
    size: Array
    # If it holds a mixture, these give the index at which each dataset ends, and any share of a batch that each has.
    ends: Array | None = None
    shares: Array | None = None
    drawn: tuple[Array, Array] | None = None  # The next batch's starts and `draw_ratios`, if they are drawn already.


class Transition(NamedTuple):
    """One step in the environment, on its way from the host to the online buffer."""

    observation: np.ndarray
    next_observation: np.ndarray
    row: np.ndarray  # where `observation` goes in the buffer's observations; `next_observation` goes in the next row
    action: np.ndarray
    reward: np.ndarray
    mask: np.ndarray
    terminal: np.ndarray


@partial(jax.jit, donate_argnames="buffer")
def add_transition(buffer: ReplayBuffer, transition: Transition) -> ReplayBuffer:
    """Return the buffer with one more transition. The arrays are donated, so they are changed in place."""
    index = buffer.size
    observations = buffer.observations
    if observations is not None:  # It is None if the images stay on the host.
        both_observations = jnp.stack([transition.observation, transition.next_observation])
        observations = jax.lax.dynamic_update_slice_in_dim(observations, both_observations, transition.row, 0)
    return ReplayBuffer(
        observations=observations,
        rows=buffer.rows.at[index].set(transition.row),
        actions=buffer.actions.at[index].set(transition.action),
        rewards=buffer.rewards.at[index].set(transition.reward),
        masks=buffer.masks.at[index].set(transition.mask),
        terminals=buffer.terminals.at[index].set(transition.terminal),
        size=index + 1,
    )


def move_to_device(
    data: Dataset, capacity: tuple[int, int] | None = None, consume: bool = False, observations: Any = None
) -> ReplayBuffer:
    """Copy a dataset to the device, padded to a `capacity` of (observations, transitions) if one is given.

    With `consume`, each array is deleted from `data` as it is copied, so that the dataset is never in memory twice.
    If `observations` is given, the buffer holds that in place of a copy of the dataset's.
    """
    arrays: dict[str, Any] = {"size": jnp.asarray(np.int32(len(data)))}
    for name in FIELDS:
        array = getattr(data, name)
        if consume:
            delattr(data, name)
        if name == "observations" and observations is not None:
            arrays[name] = observations
            continue
        if capacity:
            array = padded(array, capacity[0] if name == "observations" else capacity[1])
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
        observations=np.zeros((rows, shapes.frame_dim), shapes.blank_stacks().dtype),
        rows=np.zeros(transitions, np.int32),
        actions=np.zeros((transitions, shapes.action_dim), np.float32),
        rewards=np.zeros(transitions, np.float32),
        masks=np.zeros(transitions, np.float32),
        terminals=np.zeros(transitions, bool),
    )


def empty_buffer(shapes: Shapes) -> ReplayBuffer:
    """Return a small buffer with no transitions, to stand for the online data where there is no online phase."""
    data = empty_dataset(shapes, shapes.horizon + 1, shapes.horizon)
    return move_to_device(data)._replace(size=jnp.int32(0))


def draw_starts(
    offline: ReplayBuffer, online: ReplayBuffer, key: Key, count: int, horizon: int, offline_share: float | None
) -> Array:
    """Draw the indices at which a batch's windows start. The online transitions are numbered after the offline ones.

    With an `offline_share`, that share of the windows is offline and the rest online, if an online window exists.
    """
    end = offline.size + online.size - horizon + 1
    if offline_share is None:
        return jax.random.randint(key, (count,), 0, end)
    from_online = (jnp.arange(count) >= round(offline_share * count)) & (online.size >= horizon)
    low = jnp.where(from_online, offline.size, 0)
    high = jnp.where(from_online, end, offline.size - horizon + 1)
    return jax.random.randint(key, (count,), low, high)


def _read_either(
    offline: ReplayBuffer, online: ReplayBuffer, index: Array, read: Callable[[ReplayBuffer, Array], Array]
) -> Array:
    """Return `read(buffer, index)` from whichever of the two buffers holds each index."""
    old = read(offline, jnp.clip(index, 0, len(offline.rows) - 1))
    new = read(online, jnp.clip(index - offline.size, 0, len(online.rows) - 1))
    return jnp.where(jnp.expand_dims(index < offline.size, range(index.ndim, old.ndim)), old, new)


def _column(offline: ReplayBuffer, online: ReplayBuffer, index: Array, name: str) -> Array:
    return _read_either(offline, online, index, lambda buffer, at: getattr(buffer, name)[at])


def _stacked_observations(buffer: ReplayBuffer, index: Array, ahead: int, frames: int) -> Array:
    """Return the observation before each transition, or after it if `ahead` is 1, as a flat stack of `frames` frames.

    The oldest frame comes first. An episode's first frame is repeated in place of any from before the episode.
    """
    if frames == 1:
        return buffer.observations[buffer.rows[index] + ahead]
    index = index[..., None]
    earlier = index - jnp.arange(1, frames)
    is_same_episode = jnp.cumprod((earlier >= 0) & ~buffer.terminals[earlier], axis=-1)
    steps_back = jnp.minimum(np.arange(frames)[::-1] - ahead, is_same_episode.sum(axis=-1, keepdims=True))
    rows = jnp.where(steps_back < 0, buffer.rows[index] + 1, buffer.rows[index - steps_back])
    return buffer.observations[rows].reshape(*rows.shape[:-1], -1)


def read_windows(
    offline: ReplayBuffer, online: ReplayBuffer, starts: Array, horizon: int, discount: float, frames: int = 1
) -> Batch:
    """Return the windows of `horizon` consecutive transitions that begin at `starts`.

    A window that runs past the end of an episode is marked as not valid. The offline data ends where an episode ends,
    so that also covers a window that runs from the offline data into the online data.
    """
    index = starts[:, None] + jnp.arange(horizon)
    column = partial(_column, offline, online, index)

    def observations(index: Array, ahead: int) -> Array:
        # The index keeps its shape [B, n]. A flat one makes XLA round differently, so stored runs would not repeat.
        return _read_either(offline, online, index, partial(_stacked_observations, ahead=ahead, frames=frames))

    rewards, actions = column("rewards"), column("actions").reshape(len(starts), -1)
    return Batch(
        observations=observations(index[:, :1], 0)[:, 0],
        actions=actions,
        returns=(rewards * discount ** np.arange(horizon)).sum(axis=1),
        next_observations=observations(index[:, -1:], 1)[:, 0],
        masks=column("masks").min(axis=1),
        valid=1 - column("terminals")[:, :-1].any(axis=1).astype(jnp.float32),
        rewards=rewards,
        step_observations=observations(index, 0),
        is_online=starts >= offline.size,
        returns_to_go=_returns_to_go(offline, online, starts, discount),
        window_actions=actions,
        draw_ratios=jnp.ones(len(starts)),
        steps_in_episode=column("terminals").at[:, -1].set(True).argmax(axis=1) + 1,
    )


def unpacked(batch: Batch, shapes: Shapes) -> Batch:
    """Return the batch with its observations in the form that an agent takes. That changes only those with images."""
    return batch._replace(
        **{name: shapes.unpack(x) for name, x in batch._asdict().items() if name.endswith("observations")}
    )


def _returns_to_go(offline: ReplayBuffer, online: ReplayBuffer, starts: Array, discount: float) -> Array:
    """Return the discounted sum of the rewards from each start to the end of its episode.

    XLA drops this for an agent that doesn't read it. Stored sums would cost every agent, and change online.
    """

    def add_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, total, weight = carry
        index = first[:, None] + jnp.arange(LOOK_AHEAD)
        column = partial(_column, offline, online, index)
        goes_on = ~column("terminals") & (index + 1 < offline.size + online.size)
        weights = jnp.cumprod(jnp.column_stack([weight, discount * column("masks") * goes_on]), axis=1)
        return first + LOOK_AHEAD, total + (weights[:, :-1] * column("rewards")).sum(axis=1), weights[:, -1]

    start = starts, jnp.zeros(len(starts)), jnp.ones(len(starts))
    return jax.lax.while_loop(lambda carry: (carry[2] > NEGLIGIBLE).any(), add_block, start)[1]
