"""Describes the size of an observation, and the action bounds that an agent's [-1, 1] stands for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from envs.host.errors import UserError
from envs.host.values import show
from envs.simulators.cameras import Cameras

HUGE = 1e6  # A bound of this size or more is taken as a way to write "unbounded".


def are_usable_bounds(low: Any, high: Any) -> bool:
    """Return whether every bound is finite and smaller in size than `HUGE`."""
    return bool((np.abs([low, high]) < HUGE).all())


@dataclass(frozen=True)
class Spaces:
    """The size of an observation, and each action dimension's bounds in the environment's units.

    Agents always act in [-1, 1]. `to_units` and `from_units` convert between that range and these bounds.
    `to_environment` also clips, and gives every action that an environment or a user's program receives.
    """

    observation_dim: int  # The size of the observation's vector, apart from any images.
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    # The lows and the highs that actions are clipped to, if the environment accepts less than the bounds above.
    action_limits: tuple[tuple[float, ...], ...] = ()
    cameras: Cameras = ()

    @classmethod
    def unit(cls, observation_dim: int, action_dim: int) -> "Spaces":
        """Return spaces whose actions are bounded by [-1, 1]."""
        return cls(observation_dim, (-1.0,) * action_dim, (1.0,) * action_dim)

    @classmethod
    def within(cls, bounds: Sequence[float], observation_dim: int, action_dim: int) -> "Spaces":
        """Return spaces with the bounds of --action_bounds. Raise `UserError` if they are not valid.

        `bounds` is either one low and one high, or each dimension's low followed by each dimension's high.
        """
        if len(bounds) in (2, 2 * action_dim):
            low, high = np.broadcast_to(np.reshape(bounds, (2, -1)).astype(float), (2, action_dim))
            if are_usable_bounds(low, high) and (low <= high).all() and (low < high).any():
                return cls(observation_dim, tuple(low.tolist()), tuple(high.tolist()))
        raise UserError(
            f"--action_bounds={show(tuple(bounds))} is not valid. Give a finite low and a high above it, as in -2,2, "
            f"or all {action_dim} lows and then all highs."
        )

    def limited_to(self, low: Sequence[float], high: Sequence[float]) -> "Spaces":
        """Return these spaces, with their actions clipped to an environment's bounds."""
        with np.errstate(over="ignore"):
            least, greatest = np.array([low, high], np.float32)
        # Rounding to float32 may have moved a bound outward, where the environment would reject it.
        least = np.where(least < np.array(low), np.nextafter(least, np.inf), least)
        greatest = np.where(greatest > np.array(high), np.nextafter(greatest, -np.inf), greatest)
        bounds = np.array([self.action_low, self.action_high], np.float32)
        limits = np.clip(bounds, least, greatest)
        if np.array_equal(limits, bounds):
            return replace(self, action_limits=())
        return replace(self, action_limits=(tuple(limits[0].tolist()), tuple(limits[1].tolist())))

    def has_same_scale(self, other: "Spaces") -> bool:
        """Return whether a policy's inputs and outputs mean the same in both spaces, before any clipping."""

        def essentials(spaces: Spaces) -> Spaces:
            # A dataset and an environment may have different names for one camera.
            return replace(spaces, action_limits=(), cameras=tuple(("", shape) for _, shape in spaces.cameras))

        return essentials(self) == essentials(other)

    @property
    def bounds(self) -> tuple[float, ...]:
        """Return the action bounds in the form that --action_bounds takes."""
        is_uniform = len(set(self.action_low)) == 1 and len(set(self.action_high)) == 1
        if is_uniform:
            return self.action_low[0], self.action_high[0]
        return (*self.action_low, *self.action_high)

    @property
    def row_size(self) -> int:
        """Return the length of the array that holds one observation. With cameras, that array is of bytes."""
        if not self.cameras:
            return self.observation_dim
        return 4 * self.observation_dim + sum(math.prod(shape) for _, shape in self.cameras)

    @property
    def action_dim(self) -> int:
        return len(self.action_low)

    @cached_property
    def action_centre(self) -> np.ndarray:
        """Return the midpoint of each dimension's bounds."""
        return (np.add(self.action_high, self.action_low) / 2).astype(np.float32)

    @cached_property
    def action_radius(self) -> np.ndarray:
        """Return half the distance between each dimension's bounds."""
        return (np.subtract(self.action_high, self.action_low) / 2).astype(np.float32)

    def to_units(self, actions: Any) -> Any:
        """Scale actions from [-1, 1] to the environment's units. The last axis holds one action or a flat chunk."""
        steps = actions.reshape(*actions.shape[:-1], -1, self.action_dim)
        return (self.action_centre + self.action_radius * steps).reshape(actions.shape)

    @cached_property
    def _clipping_range(self) -> np.ndarray:
        return np.array(self.action_limits or (self.action_low, self.action_high), np.float32)

    def to_environment(self, actions: Any) -> Any:
        """Return the actions that an environment receives for an agent's: they are scaled, and then clipped.

        The last axis holds one action or a flat chunk. The array may be NumPy's or JAX's.
        """
        steps = self.to_units(actions).reshape(*actions.shape[:-1], -1, self.action_dim)
        return steps.clip(self._clipping_range[0], self._clipping_range[1]).reshape(actions.shape)

    def clip_unscaled(self, actions: np.ndarray) -> np.ndarray:
        """Return an agent's actions, in [-1, 1], with the clipping of `to_environment`. The last axis is one action."""
        if self.action_limits:
            low, high = self.from_units(self._clipping_range)
            # With this margin, a clipped action is sent as exactly the same number as it was before it was clipped.
            actions = actions.clip(low - 1e-6, high + 1e-6)
        return actions.clip(-1, 1)

    def from_units(self, actions: Any) -> Any:
        """Scale actions from the environment's units to [-1, 1]. The last axis holds one action or a flat chunk."""
        steps = actions.reshape(*actions.shape[:-1], -1, self.action_dim)
        return ((steps - self.action_centre) / np.maximum(self.action_radius, 1e-12)).reshape(actions.shape)
