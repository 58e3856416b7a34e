"""Reads a Gymnasium environment's spaces, and refuses those that an agent can't use."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from envs.host.errors import UserError, command
from envs.simulators.cameras import Cameras, is_image, stored_shape
from envs.simulators.observations import KeyPair, choose_parts, is_other_image, is_state, parts_of
from envs.simulators.spaces import Spaces, are_usable_bounds
from envs.simulators.task import ROBOMIMIC_KEYS, Task

# LeRobot's names for the parts of an observation, and the names that its simulators, such as PushT, give them.
_LEROBOT_NAMES = {
    "observation.state": "agent_pos",
    "observation.environment_state": "environment_state",
    "observation.images.": "pixels/",
    "observation.image": "pixels",
}


class ObservationLayout(NamedTuple):
    """The parts of an environment's observation that the agent reads."""

    keys: tuple[KeyPair, ...]  # There are none if the observation is a single array.
    state_dim: int
    cameras: Cameras
    left_out: tuple[str, ...] = ()  # The observation's images, if none of them is read.
    other_images: tuple[str, ...] = ()  # Its images of another type than uint8, if no image is read.


def read_observation_space(task: Task, space: Any) -> ObservationLayout:
    """Return which parts of the space's observations are read, and their sizes."""
    parts = {key: (part.shape, part.dtype) for key, part in parts_of(space)}
    images = [key for key, (shape, dtype) in parts.items() if shape is not None and is_image(shape, dtype)]
    if images == [""]:
        return ObservationLayout((), 0, (("", stored_shape(space.shape, task.setup.image_size)),))
    if "" in parts:
        # An array of floats is flattened. Whole numbers must already be a vector, or they may be an image.
        is_usable = space.shape is not None and is_state(space.shape, space.dtype)
        if not is_usable or (space.dtype.kind != "f" and len(space.shape) != 1):
            raise UserError(
                f"{task.name} has observations of {space}, which are neither flat continuous ones nor an image. "
                "Register it with a wrapper that gives a one-dimensional Box, or an image of type uint8."
            )
        return ObservationLayout((), math.prod(space.shape), ())
    wanted = task.setup.observation_keys
    if not wanted and task.is_robomimic:
        wanted = ROBOMIMIC_KEYS
    try:
        keys = _key_pairs(parts, wanted)
    except UserError as error:
        raise UserError(f"{task.name}: {error} If the dataset has other names, write DATA_NAME:ENV_NAME.") from None
    names = [pair.env for pair in keys]
    state_dim = sum(math.prod(parts[key][0]) for key in names if key not in images)
    cameras = tuple((key, stored_shape(parts[key][0], task.setup.image_size)) for key in names if key in images)
    if cameras:
        return ObservationLayout(keys, state_dim, cameras)
    other_images = [key for key, (shape, dtype) in parts.items() if shape is not None and is_other_image(shape, dtype)]
    return ObservationLayout(keys, state_dim, (), tuple(images), tuple(other_images))


def _key_pairs(parts: dict[str, Any], wanted: tuple[str, ...]) -> tuple[KeyPair, ...]:
    """Return the dataset's and the environment's name for each part that the entries of --observation_keys choose."""
    if not wanted:
        return tuple(KeyPair(key, key) for key in choose_parts(parts, ()))
    pairs = []
    for entry in wanted:
        data, env = (entry, entry) if entry in parts else KeyPair.of(entry)
        for lerobots, usual in _LEROBOT_NAMES.items():
            if env not in parts and env.replace(lerobots, usual) in parts:
                env = env.replace(lerobots, usual)
        pairs += [KeyPair(data + key.removeprefix(env), key) for key in choose_parts(parts, [env])]
    return tuple(pairs)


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
        spaces = replace(spaces, cameras=own.cameras)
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
