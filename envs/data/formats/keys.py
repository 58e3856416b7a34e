"""Observations that a file holds under several keys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from envs.data.formats.raw_dataset import UnreadableFile
from envs.host.errors import UserError
from envs.simulators.observations import choose_keys, is_state, natural


def keys_to_join(parts: Mapping[str, Any], wanted: Sequence[str]) -> tuple[str, ...]:
    """By default each that is no image, in sorted order. There are none where the observation is one array."""
    if "" in parts:
        return ()
    usable = [key for key in sorted(parts, key=natural) if is_state(parts[key].shape[1:], parts[key].dtype)]
    try:
        return choose_keys(usable, wanted)
    except UserError as error:
        raise UnreadableFile(str(error)) from None


def joined(parts: Mapping[str, Any], keys: Sequence[str]) -> np.ndarray:
    if missing := [key for key in keys or [""] if key not in parts]:
        raise UnreadableFile(f"an episode lacks the observation `{missing[0]}`. Leave it out with --observation_keys.")
    arrays = [np.asarray(parts[key]) for key in keys or [""]]
    if len({len(array) for array in arrays}) > 1:
        raise UnreadableFile("the keys of an observation differ in length. Choose others with --observation_keys.")
    if keys:
        arrays = [np.concatenate([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays], axis=1)]
    with np.errstate(over="ignore"):
        return arrays[0].astype(np.float32, copy=False) if arrays[0].dtype.kind == "f" else arrays[0]
