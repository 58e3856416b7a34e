"""The types that agents take and return.

In array shapes, B is the batch size, A is the size of a chunk of actions, and K is the number of ensemble members. A
window is H consecutive transitions, and is one sample of a batch.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

Array = jax.Array
Scalar = jax.Array
Key = jax.Array
Params = dict[str, Any]  # Each network's parameters, by the network's name.
Metrics = dict[str, Scalar]
Function = Callable[..., Any]  # A network with its parameters in place.
# Observations are a vector, or one uint8 image, or a dict with each camera's image and any vector under `STATE`.
Observations = Any
STATE = "state"
_ABSENT: Any = None


@dataclass(frozen=True)
class Shapes:
    """The sizes of an agent's observations and actions."""

    observation_dim: int  # The size of what a network reads: all stacked frames, or their encoded features.
    action_dim: int
    horizon: int = 1  # H, the number of transitions in a window.
    chunked: bool = True  # Whether the agent chooses several actions at once, or only a window's first.
    policy_steps: int = 0  # The length of a chunk, if it is neither H nor 1. `Agent.chunk_length` decides it.
    frame_stack: int = 1  # The number of the environment's latest observations, or frames, that the agent reads.
    cameras: tuple[tuple[str, tuple[int, int, int]], ...] = ()  # Each camera's key, and the shape of one image.
    state_dim: int = 0  # The size of the vector that comes with each frame's images.

    @classmethod
    def of_frames(cls, state_dim: int, action_dim: int, horizon: int, frame_stack: int, cameras: Any = ()) -> "Shapes":
        """Return the shapes of an agent that reads `frame_stack` observations, each a vector and any images."""
        shapes = cls(frame_stack * state_dim, action_dim, horizon, frame_stack=frame_stack)
        return replace(shapes, cameras=cameras, state_dim=state_dim) if cameras else shapes

    def with_chunk_length(self, length: int) -> "Shapes":
        """Return these shapes for an agent that chooses the first `length` actions of a window."""
        if length == self.horizon:
            return replace(self, chunked=True, policy_steps=0)
        return replace(self, chunked=length > 1, policy_steps=length if length > 1 else 0)

    @property
    def frame_dim(self) -> int:
        """The length of the row that holds one frame in the replay buffer. With cameras, the row is of bytes."""
        if self.cameras:
            return 4 * self.state_dim + sum(math.prod(shape) for _, shape in self.cameras)
        return self.observation_dim // self.frame_stack

    def blank_stacks(self, *leading: int) -> np.ndarray:
        """Return zeros in the form of stacks of the replay buffer's rows, with these leading axes."""
        return np.zeros((*leading, self.frame_stack * self.frame_dim), np.uint8 if self.cameras else np.float32)

    def blank_observations(self, *leading: int) -> Observations:
        """Return zeros in the form that `Agent.sample_actions` takes, with these leading axes."""
        return self.unpack(self.blank_stacks(*leading))

    def unpack(self, stacks: Any) -> Observations:
        """Return stacks of the replay buffer's rows as observations. A camera's frames are joined on its channels."""
        if not self.cameras:
            return stacks
        leading, start = stacks.shape[:-1], 4 * self.state_dim
        frames = stacks.reshape(*leading, self.frame_stack, self.frame_dim)
        parts = {STATE: frames[..., :start].reshape(*leading, -1).copy().view(np.float32)} if start else {}
        for name, (height, width, channels) in self.cameras:
            end = start + height * width * channels
            images = frames[..., start:end].reshape(*leading, self.frame_stack, height * width, channels)
            parts[name] = images.swapaxes(-3, -2).reshape(*leading, height, width, self.frame_stack * channels)
            start = end
        return parts.get("", parts)

    @property
    def window_dim(self) -> int:
        """The size of all H actions of a window, one after another."""
        return self.action_dim * self.horizon

    @property
    def chunk_length(self) -> int:
        """The number of environment actions that the agent chooses at once."""
        if not self.chunked:
            return 1
        return self.policy_steps or self.horizon

    @property
    def chunk_dim(self) -> int:
        """The size A of the agent's action, which is a flattened chunk."""
        return self.action_dim * self.chunk_length

    def own_part(self, actions: Array) -> Array:
        """Return the part of a window's actions that the agent chooses, which is the first `chunk_length`."""
        return actions[..., : self.chunk_dim] if self.chunk_length < self.horizon else actions


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """A batch of windows, each of H consecutive transitions. A field that a loss doesn't read is never computed.

    It unpacks as a tuple of its first six fields. In a batch that is built from those six alone, the others are None.
    """

    observations: Observations  # s [B, observation_dim]
    actions: Array  # a [B, A], the actions of the agent's chunk, one after another
    returns: Array  # R [B], the discounted sum of the H rewards
    next_observations: Observations  # s' [B, observation_dim], the observation after the window
    masks: Array  # m [B], 0 where the task is solved within the window
    valid: Array  # w [B], 0 where the window runs past an episode's end; it weights each term that reads a or s'
    rewards: Array = _ABSENT  # [B, H], the reward of each transition
    step_observations: Observations = _ABSENT  # [B, H, observation_dim], where each transition starts
    is_online: Array = _ABSENT  # [B], true where the agent collected the window itself
    # The discounted return from s until the task is solved, the episode ends or the data ends.
    returns_to_go: Array = _ABSENT  # [B]
    window_actions: Array = _ABSENT  # [B, H·action_dim], all H actions, even if the agent's chunk is shorter
    # How many times as likely the window was to be drawn as it would be without the agent's `window_weights`.
    draw_ratios: Array = _ABSENT  # [B]
    steps_in_episode: Array = _ABSENT  # [B], how many of the window's steps precede its episode's end; H if it is valid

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
