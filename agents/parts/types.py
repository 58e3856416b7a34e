"""What agents take and give. In shapes, B is the batch, A the size of a chunk of actions and K the ensemble."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

Array = jax.Array
Scalar = jax.Array
Key = jax.Array
Params = dict[str, Any]  # by network
Metrics = dict[str, Scalar]
Function = Callable[..., Any]  # a network with its parameters in place


@dataclass(frozen=True)
class Shapes:
    observation_dim: int
    action_dim: int
    horizon: int = 1

    @property
    def chunk_dim(self) -> int:
        return self.action_dim * self.horizon


class Batch(NamedTuple):
    """Windows of H consecutive transitions."""

    observations: Array  # s [B, observation_dim]
    actions: Array  # a [B, A], the H actions one after another
    returns: Array  # R [B], the discounted sum of the H rewards
    next_observations: Array  # s' [B, observation_dim], after the window
    masks: Array  # m [B], 0 where the task is solved within the window
    valid: Array  # w [B], 0 where the window runs past an episode's end; it weights each term that reads a or s'


class Loss(NamedTuple):
    terms: Metrics  # summed and minimised; each one's name starts with that of the network it trains
    notes: Metrics  # for the log and `after_update`; an update doesn't compute those that it doesn't use


def total(*parts: Loss, **terms: Scalar) -> Loss:
    """Joins named terms and other losses, such as a parent's."""
    return Loss(
        {name: value for part in parts for name, value in part.terms.items()} | terms,
        {name: value for part in parts for name, value in part.notes.items()},
    )


def noted(**notes: Scalar) -> Loss:
    return Loss({}, notes)


def key_for(key: Key, purpose: str, *counters: Array | int) -> Key:
    """A key that depends on nothing but its arguments, so neither grouping, logging nor restarts change a draw."""
    for value in (zlib.crc32(purpose.encode()) >> 1, *counters):
        key = jax.random.fold_in(key, value)
    return key
