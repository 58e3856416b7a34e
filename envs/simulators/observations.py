"""Handles observations with several parts, which a file and a simulator must join in the same order."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from envs.host.errors import UserError
from envs.simulators.cameras import is_image


def natural(name: str) -> str:
    """Return a sort key that orders the numbers in a name by value, so that "demo_2" comes before "demo_10"."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)


def is_state(shape: tuple[int, ...], dtype: Any) -> bool:
    """Return whether an array of this shape and type is a numeric state, and not an image or its compressed bytes."""
    is_numeric = np.dtype(dtype).kind in "biuf"  # These kinds are booleans, signed and unsigned integers, and floats.
    if not is_numeric or len(shape) > 2:
        return False
    looks_like_image_bytes = dtype == np.uint8 and np.prod(shape) > 256
    return not looks_like_image_bytes


def choose_keys(usable: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """Return the `wanted` keys in their given order, or all the `usable` keys if none are wanted.

    The key of a nested part stands for everything in it: "arm" gives "arm/position" and "arm/speed".
    """
    chosen: list[str] = []
    for name in wanted:
        matches = [key for key in usable if key == name or key.startswith(f"{name}/")]
        if not matches:
            raise UserError(f"its observation has no state or image `{name}`. Choose --observation_keys from {usable}.")
        chosen += matches
    if not usable:
        raise UserError("its observation has no numbers, and no image of type uint8. Give it one of those.")
    return tuple(chosen or usable)


def choose_parts(parts: Mapping[str, tuple[Any, Any]], wanted: Sequence[str]) -> tuple[str, ...]:
    """Return the keys that make up an observation, given the shape and the type of each of its parts.

    They are the `wanted` keys. If none are wanted, they are all the states, or all the images if it has no state.
    The key of a nested part stands for its states in the same way, and for its images only if it has no state.
    """
    states = [key for key, (shape, dtype) in parts.items() if shape is not None and is_state(shape, dtype)]
    images = [key for key, (shape, dtype) in parts.items() if shape is not None and is_image(shape, dtype)]
    if not wanted:
        return choose_keys(states or images, wanted)
    chosen: list[str] = []
    for name in wanted:
        matches = choose_keys(states + images, [name])
        chosen += [key for key in matches if key in states] or matches
    return tuple(chosen)


class KeyPair(NamedTuple):
    """The name of one part of an observation in a dataset, and in an environment."""

    data: str
    env: str

    @classmethod
    def of(cls, entry: str) -> "KeyPair":
        """Return the names in an entry of --observation_keys, which is NAME or DATA_NAME:ENV_NAME."""
        data, _, env = entry.partition(":")
        return cls(data, env or data)

    def __str__(self) -> str:
        return self.data if self.data == self.env else f"{self.data}:{self.env}"


def left_out_warning(where: str, images: Sequence[str], used: Sequence[str]) -> str:
    """Return a warning that these images are not part of the observation, or "" if there are none."""
    if not images:
        return ""
    return (
        f"the images {', '.join(images)} of {where} are left out, so the policy can't see them. To use them, pass "
        f"--observation_keys={','.join([*used, *images])}"
    )


def is_other_image(shape: tuple[int, ...], dtype: Any) -> bool:
    """Return whether an array has the shape of an image, but numbers of another type than uint8."""
    return len(shape) == 3 and math.prod(shape) > 256 and np.dtype(dtype).kind in "iuf" and dtype != np.uint8


def other_images_warning(where: str, images: Sequence[str]) -> str:
    """Return a warning that these images can't be read because of their type, or "" if there are none."""
    if not images:
        return ""
    return (
        f"the images {', '.join(images)} of {where} are not of type uint8, so they are left out and the policy can't "
        "see them. To use them, convert them to uint8 from 0 to 255, and name them in --observation_keys."
    )


def parts_of(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield (path, part) for each innermost part of a Dict or Tuple space, or of an observation from such a space.

    A tuple's members are named "_index_0", "_index_1" and so on, as in Minari's files. A value that has no parts is
    yielded whole, with the empty path.
    """
    inner = getattr(value, "spaces", value)
    if isinstance(inner, Mapping):
        for name, part in inner.items():
            yield from parts_of(part, f"{prefix}{name}/")
    elif isinstance(inner, tuple):
        for index, part in enumerate(inner):
            yield from parts_of(part, f"{prefix}_index_{index}/")
    else:
        yield prefix.removesuffix("/"), value


def join(observation: Any, keys: Sequence[str]) -> np.ndarray:
    """Return the parts named by `keys` as one new, flat float32 array. With no keys, the observation is one array."""
    if keys:
        observation = np.concatenate([np.ravel(part_at(observation, key)) for key in keys])
    return np.array(observation, np.float32).ravel()


def part_at(observation: Any, path: str) -> Any:
    """Return the part of an observation at one of the paths that `parts_of` gives."""
    part = observation
    for name in filter(None, path.split("/")):
        if isinstance(part, Mapping):
            part = part[name]
        else:
            part = part[int(name.removeprefix("_index_"))]
    return part
