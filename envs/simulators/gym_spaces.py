"""Reads a Gymnasium environment's spaces, and refuses those that an agent can't use."""

import math
from typing import Any

import numpy as np

from envs.host.errors import UserError, command
from envs.simulators.observations import choose_keys, is_state, parts_of
from envs.simulators.spaces import Spaces, are_usable_bounds
from envs.simulators.task import ROBOMIMIC_KEYS, Task


def read_observation_space(task: Task, space: Any) -> tuple[tuple[str, ...], int]:
    """Return the observation keys to join, which are none for a single array, and the observation's size."""
    parts = dict(parts_of(space))
    usable = [key for key, part in parts.items() if part.shape is not None and is_state(part.shape, part.dtype)]
    is_one_array = "" in parts
    if is_one_array:
        # An array of floats is flattened. Whole numbers must already be a vector, or they may be an image.
        if not usable or (space.dtype.kind != "f" and len(space.shape) != 1):
            raise UserError(
                f"{task.name} has observations of {space}, not flat continuous ones. "
                "Register it with a wrapper that gives a one-dimensional Box."
            )
        return (), math.prod(parts[""].shape)
    wanted = task.setup.observation_keys
    if not wanted and task.is_robomimic:
        wanted = ROBOMIMIC_KEYS
    try:
        keys = choose_keys(usable, wanted)
    except UserError as error:
        raise UserError(f"{task.name}: {error}") from None
    return keys, sum(math.prod(parts[key].shape) for key in keys)


def read_action_space(task: Task, space: Any, observation_dim: int) -> Spaces:
    """Return the spaces with the environment's own action bounds. Raise unless an action is a vector of floats."""
    from gymnasium.spaces import Box

    if not isinstance(space, Box) or len(space.shape) != 1 or space.dtype.kind != "f":
        raise UserError(
            f"{task.name} has actions of {space}, not flat continuous ones. "
            "Register it with a wrapper that gives a one-dimensional Box of floats."
        )
    if task.domain:  # OGBench's data and the paper's agents use [-1, 1] whatever the motors' ranges are.
        return Spaces.unit(observation_dim, space.shape[0])
    return Spaces(observation_dim, tuple(space.low.tolist()), tuple(space.high.tolist()))


def spaces_in_use(task: Task, own: Spaces) -> Spaces:
    """Return the spaces that the agent acts in: those of --action_bounds, or else the environment's `own`."""
    spaces = own
    if task.setup.action_bounds and not task.domain:
        spaces = Spaces.within(task.setup.action_bounds, own.observation_dim, own.action_dim)
    if not are_usable_bounds(spaces.action_low, spaces.action_high):
        cause = "unbounded actions, or bounds too large to use"
        if task.is_robomimic:
            cause = "an absolute controller, whose actions are unbounded"
        raise UserError(
            f"{task.name} has {cause}. Give their range, as in --action_bounds=-4,4. "
            f"To see the data's range: {command('data')} inspect --env=none --dataset=FILE"
        )
    return spaces.limited_to(own.action_low, own.action_high)


def clipping_note(task: Task, spaces: Spaces) -> str:
    """Return a note if --action_bounds reaches beyond what the environment accepts. Otherwise return ""."""
    if not spaces.action_limits:
        return ""
    is_clipped = ~np.isclose(spaces.action_limits, (spaces.action_low, spaces.action_high)).all(axis=0)
    if not is_clipped.any():
        return ""
    first = int(is_clipped.argmax())
    low, high = (side[first] for side in spaces.action_limits)
    return (
        f"Note: --action_bounds reaches beyond the bounds of {task.name} in {is_clipped.sum()} of {spaces.action_dim} "
        f"dimensions, so actions are clipped there. Dimension {first} is clipped to [{low:g}, {high:g}]."
    )
