"""Recognises images in an observation, shrinks large ones, and packs them with the state into one row of bytes.

Files, environments and the replay buffer all hold an observation with cameras as such a row: first the state's float32
bytes, and then each camera's pixels. `Shapes.unpack` takes a row apart again.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

ImageShape = tuple[int, int, int]  # The height, the width and the number of channels.
Cameras = tuple[tuple[str, ImageShape], ...]  # Each camera's key, which is empty if an observation is just one image.

_CHANNEL_COUNTS = (1, 3, 4)


def is_image(shape: Sequence[int], dtype: Any) -> bool:
    """Return whether an array of this shape and type is one image: bytes, in two dimensions or with channels."""
    return dtype == np.uint8 and (len(shape) == 3 or (len(shape) == 2 and math.prod(shape) > 256))


def _has_channels_first(shape: Sequence[int]) -> bool:
    """Return whether an image's first axis is its channels, as in (3, 48, 64) or a stack of pictures (9, 84, 84)."""
    if len(shape) != 3 or shape[2] <= max(_CHANNEL_COUNTS):
        return False
    return shape[0] in _CHANNEL_COUNTS or shape[0] < shape[1] == shape[2]


def _shrink_factor(height: int, width: int, largest: int) -> int:
    return math.ceil(max(height, width) / largest)


def stored_shape(shape: Sequence[int], largest: int) -> ImageShape:
    """Return the shape that `as_stored` gives an image of this shape."""
    height, width, channels = (*shape[1:], shape[0]) if _has_channels_first(shape) else (*shape, 1)[:3]
    factor = _shrink_factor(height, width, largest)
    return math.ceil(height / factor), math.ceil(width / factor), channels


def as_stored(images: np.ndarray, largest: int) -> np.ndarray:
    """Return images [N, ...] with their channels last, and shrunk by a whole factor until no side exceeds `largest`."""
    if images.ndim == 3:
        images = images[..., None]
    elif _has_channels_first(images.shape[1:]):
        images = np.moveaxis(images, 1, -1)
    factor = _shrink_factor(images.shape[1], images.shape[2], largest)
    if factor == 1:
        return images
    from PIL import Image

    def shrunk(image: np.ndarray) -> np.ndarray:
        if image.shape[-1] == 3:
            return np.asarray(Image.fromarray(image).reduce(factor))
        return np.stack(
            [np.asarray(Image.fromarray(plane).reduce(factor)) for plane in np.moveaxis(image, -1, 0)], axis=-1
        )

    return np.stack([shrunk(image) for image in images])


def packed(states: np.ndarray, images: Sequence[np.ndarray]) -> np.ndarray:
    """Return a row of bytes for each of N observations, given their states [N, D] and each camera's images."""
    with np.errstate(over="ignore"):  # A value too large for float32 becomes infinity, which the callers refuse.
        parts = [np.ascontiguousarray(states, np.float32).view(np.uint8)] if states.shape[1] else []
    parts += [camera.reshape(len(camera), -1) for camera in images]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def states_in(rows: np.ndarray, state_dim: int) -> np.ndarray:
    """Return the states [N, state_dim] in packed rows."""
    return np.ascontiguousarray(rows[:, : 4 * state_dim]).view(np.float32)


def describe_cameras(cameras: Cameras) -> str:
    """Return words such as `wrist (84×84×3)` for each camera."""
    phrases = [f"{key or 'an image'} ({'×'.join(map(str, shape))})" for key, shape in cameras]
    return ", ".join(phrases) or "no camera"
