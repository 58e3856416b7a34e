"""Reads cameras' frames a few at a time, and packs them with the state into the rows that training keeps."""

import io
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from envs.data.formats.raw_dataset import Column, RawDataset, UnreadableFile
from envs.host.npz import block_rows
from envs.simulators.cameras import as_stored, is_image, packed, stored_shape
from envs.simulators.observations import is_other_image


class EncodedFrames:
    """A sequence of JPEG or PNG pictures, which can be sliced like an array. They are decoded only then."""

    dtype = np.dtype(np.uint8)

    def __init__(self, pictures: Any) -> None:
        self._pictures = pictures
        self.shape = (len(pictures), *decode(pictures[0]).shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        frames = [decode(picture) for picture in self._pictures[rows]]
        if any(frame.shape != self.shape[1:] for frame in frames):
            raise UnreadableFile("a camera's pictures differ in size. Record it again with one size.")
        return np.stack(frames)


def decode(picture: Any) -> np.ndarray:
    """Return the pixels of a picture, given the bytes of its file."""
    from PIL import Image

    try:
        with Image.open(io.BytesIO(bytes(picture))) as image:
            if image.mode.startswith(("I", "F")):  # Converting these to 8 bits would make nearly every pixel white.
                raise UnreadableFile(
                    "a camera's pictures have more than 8 bits for each pixel, as depth pictures do. Save them with "
                    "8 bits, or choose the other cameras with --observation_keys."
                )
            return np.asarray(image if image.mode == "L" else image.convert("RGB"))
    except (OSError, ValueError, TypeError, Image.DecompressionBombError):
        raise UnreadableFile("a camera's picture is damaged. Fetch or record it again.") from None


def decoded_if_pictures(array: Any) -> Any:
    """Return `EncodedFrames` if the array's rows are the bytes of JPEG files, as Minari keeps images."""
    may_hold_bytes = array.dtype == object or (array.dtype == np.uint8 and len(array.shape) == 2)
    if not (may_hold_bytes and array.shape and array.shape[0]):
        return array
    first = array[0]
    is_jpeg = isinstance(first, bytes | np.ndarray) and bytes(first[:3]) == b"\xff\xd8\xff"
    return EncodedFrames(array) if is_jpeg and b"JFIF" in bytes(first[:16]) else array


def image_keys(parts: Mapping[str, Any]) -> list[str]:
    """Return the keys of the parts that have an image in each row."""
    return [key for key, part in parts.items() if part.shape and is_image(part.shape[1:], part.dtype)]


def other_image_keys(parts: Mapping[str, Any]) -> list[str]:
    """Return the keys of the parts that have an image of another type than uint8 in each row."""
    return [key for key, part in parts.items() if key and part.shape and is_other_image(part.shape[1:], part.dtype)]


def cameras_among(parts: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    """Return those of the chosen `keys` that are images. With no keys, the observation is the part with the key ""."""
    return [key for key in keys or [""] if key in image_keys(parts)]


def frames_column(episodes: Sequence[tuple[Any, np.ndarray]]) -> Column:
    """Return a column of one camera's frames. Each episode is an array, and the rising rows to take from it."""
    shape = episodes[0][0].shape[1:]
    if any(array.shape[1:] != shape or (len(rows) and rows[-1] >= array.shape[0]) for array, rows in episodes):
        raise UnreadableFile("a camera's frames differ in size, or don't match the actions in number. Record it again.")
    size = block_rows(int(np.prod(shape)), np.dtype(np.uint8))

    def read() -> Iterator[np.ndarray]:
        for array, rows in episodes:
            for block in (rows[start : start + size] for start in range(0, len(rows), size)):
                yield np.asarray(array[block[0] : block[-1] + 1])[block - block[0]]

    return Column((sum(len(rows) for _, rows in episodes), *shape), np.dtype(np.uint8), read)


def pack_cameras(raw: RawDataset, largest: int) -> None:
    """Replace the dataset's columns of observations with ones that hold its cameras too, shrunk to `largest`."""
    if not raw.frames:
        return
    if raw.frames.keys() != raw.columns.keys() & {"observations", "next_observations"}:
        raise UnreadableFile("it has next observations, but not of its cameras. Save those too, or none at all.")
    raw.cameras = tuple(
        (key, stored_shape(column.shape[1:], largest)) for key, column in raw.frames["observations"].items()
    )
    raw.state_dim = raw.columns["observations"].width
    for name, cameras in raw.frames.items():
        state = raw.columns[name]
        if any(column.shape[0] != state.shape[0] for column in cameras.values()):
            raise UnreadableFile(f"the parts of `{name}` differ in length. Choose others with --observation_keys.")
        width = 4 * state.width + sum(
            int(np.prod(stored_shape(column.shape[1:], largest))) for column in cameras.values()
        )
        read = partial(_packed_blocks, name, state, list(cameras.values()), largest)
        raw.columns[name] = Column((state.shape[0], width), np.dtype(np.uint8), read)


def _packed_blocks(name: str, state: Column, cameras: list[Column], largest: int) -> Iterator[np.ndarray]:
    rows, size = state.shape[0], block_rows(sum(camera.width for camera in cameras), np.dtype(np.uint8))
    streams = [column.blocks(rows, size) for column in (state, *cameras)]
    for index, (states, *flat_frames) in enumerate(zip(*streams, strict=True)):
        is_usable = (np.abs(states) <= np.finfo(np.float32).max).all(axis=1)
        if not is_usable.all():
            row = index * size + is_usable.argmin()
            raise UnreadableFile(f"`{name}` has NaN or infinity in row {row}. Fix or drop that episode.")
        frames = [flat.reshape(-1, *camera.shape[1:]) for flat, camera in zip(flat_frames, cameras, strict=True)]
        yield packed(states, [as_stored(images, largest) for images in frames])
