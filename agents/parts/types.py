"""The types that agents take and return.

In array shapes, B is the batch size, A is the size of a chunk of actions, and K is the number of ensemble members. A
window is H consecutive transitions, and is one sample of a batch.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax

Array = jax.Array
Scalar = jax.Array
Key = jax.Array
Params = dict[str, Any]  # Each network's parameters, by the network's name.
Metrics = dict[str, Scalar]
Function = Callable[..., Any]  # A network with its parameters in place.
_ABSENT: Any = None


@dataclass(frozen=True)
class Shapes:
    """The sizes of an agent's observations and actions."""

    observation_dim: int
    action_dim: int
    horizon: int = 1  # H, the number of transitions in a window.
    chunked: bool = True  # Whether the agent chooses all H actions of a window, or only the first.

    @property
    def chunk_length(self) -> int:
        """The number of environment actions that the agent chooses at once."""
        return self.horizon if self.chunked else 1

    @property
    def chunk_dim(self) -> int:
        """The size A of the agent's action, which is a flattened chunk."""
        return self.action_dim * self.chunk_length

    def own_part(self, actions: Array) -> Array:
        """Return the part of a window's actions that the agent chooses: all of them, or only the first."""
        return actions if self.chunked else actions[..., : self.action_dim]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """A batch of windows, each of H consecutive transitions. A field that a loss doesn't read is never computed.

    It unpacks as a tuple of its first six fields. In a batch that is built from those six alone, the others are None.
    """

    observations: Array  # s [B, observation_dim]
    actions: Array  # a [B, A], the H actions one after another
    returns: Array  # R [B], the discounted sum of the H rewards
    next_observations: Array  # s' [B, observation_dim], the observation after the window
    masks: Array  # m [B], 0 where the task is solved within the window
    valid: Array  # w [B], 0 where the window runs past an episode's end; it weights each term that reads a or s'
    rewards: Array = _ABSENT  # [B, H], the reward of each transition
    step_observations: Array = _ABSENT  # [B, H, observation_dim], where each transition starts
    is_online: Array = _ABSENT  # [B], true where the agent collected the window itself
    # The discounted return from s until the task is solved, the episode ends or the data ends.
    returns_to_go: Array = _ABSENT  # [B]

    _fields: ClassVar = ("observations", "actions", "returns", "next_observations", "masks", "valid")

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __iter__(self) -> Iterator[Array]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    @classmethod
    def _make(cls, fields: Iterable[Array]) -> "Batch":
        return cls(*fields)

    def _asdict(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def _replace(self, **changes: Any) -> "Batch":
        return replace(self, **changes)


class Loss(NamedTuple):
    """The named terms that an update minimises, and notes that are only recorded."""

    terms: Metrics  # Their sum is minimised. Each term's name starts with the name of the network that it trains.
    notes: Metrics  # Values for the log and `after_update`. An update computes only the notes that it uses.


def total(*parts: Loss, **terms: Scalar) -> Loss:
    """Return one `Loss` that joins other losses, such as a parent class's, and named terms.

    A later term replaces an earlier one of the same name.
    """
    return Loss(
        {name: value for part in parts for name, value in part.terms.items()} | terms,
        {name: value for part in parts for name, value in part.notes.items()},
    )


def noted(**notes: Scalar) -> Loss:
    """Return a `Loss` with no terms, which passes values to the log and to `after_update`. Give it to `total`."""
    return Loss({}, notes)


def key_for(key: Key, purpose: str, *counters: Array | int) -> Key:
    """Return a random key for this purpose and these counters, such as the step.

    The result depends only on the arguments, so grouping updates, logging and restarting never change a draw.
    """
    for value in (zlib.crc32(purpose.encode()) >> 1, *counters):
        key = jax.random.fold_in(key, value)
    return key
