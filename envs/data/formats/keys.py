"""Joins the parts of an observation that a file holds under several keys."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from envs.data.formats.frames import image_keys
from envs.data.formats.raw_dataset import Column, UnreadableFile
from envs.data.formats.sizes import declared_bytes, require_memory
from envs.host.errors import UserError
from envs.simulators.observations import choose_parts, natural


def keys_to_join(parts: Mapping[str, Any], wanted: Sequence[str]) -> tuple[str, ...]:
    """Return the keys of `parts` that make up the observation, or no keys if the observation is one array.

    They are the `wanted` keys. If none are wanted, they are all the keys that hold a state, in sorted order, or
    all that hold images if there is no state.
    """
    if "" in parts:
        return ()
    kinds = {key: (parts[key].shape[1:], parts[key].dtype) for key in sorted(parts, key=natural)}
    try:
        return choose_parts(kinds, wanted)
    except UserError as error:
        raise UnreadableFile(str(error)) from None


def chosen_parts(parts: Mapping[str, Any], keys: Sequence[str]) -> list[Any]:
    """Return the states that `keys` name, unread. Raise `UnreadableFile` if one is missing or their lengths differ.

    If there are no keys, the observation is the single array that `parts` has under the empty key. Images are
    left out, and an observation that has only images gets a state of width 0.
    """
    needed = keys or [""]
    for key in needed:
        if key not in parts or not parts[key].shape:
            raise UnreadableFile(f"an episode lacks the observation `{key}`. Leave it out with --observation_keys.")
    if len({parts[key].shape[0] for key in needed}) > 1:
        raise UnreadableFile("the keys of an observation differ in length. Choose others with --observation_keys.")
    states = [parts[key] for key in needed if key not in image_keys(parts)]
    return states or [np.zeros((parts[needed[0]].shape[0], 0), np.float32)]


def joined_column(parts: Mapping[str, Column], keys: Sequence[str]) -> Column:
    """Return a column that joins the parts named by `keys`, and reads them only when its rows are asked for."""
    columns = [part if isinstance(part, Column) else Column.of(part) for part in chosen_parts(parts, keys)]
    rows = columns[0].shape[0]

    def read_blocks() -> Iterator[np.ndarray]:
        for blocks in zip(*(column.blocks(rows) for column in columns), strict=True):
            yield np.concatenate(blocks, axis=1)

    dtype = np.result_type(*(column.dtype for column in columns))
    return Column((rows, sum(column.width for column in columns)), dtype, read_blocks)


def joined(parts: Mapping[str, Any], keys: Sequence[str]) -> np.ndarray:
    """Return the parts named by `keys` side by side, with one row per step. Floats are converted to float32."""
    unread = chosen_parts(parts, keys)
    require_memory(declared_bytes(unread))
    arrays = [np.asarray(array) for array in unread]
    if keys:
        flattened = [array.reshape(len(array), np.prod(array.shape[1:], dtype=int)) for array in arrays]
        observations = np.concatenate(flattened, axis=1)
    else:
        observations = arrays[0]
    if observations.dtype.kind != "f":
        return observations
    with np.errstate(over="ignore"):  # A value too large for float32 becomes infinity, which loading refuses.
        return observations.astype(np.float32, copy=False)
