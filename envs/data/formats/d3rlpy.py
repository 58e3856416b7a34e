"""Reads the HDF5 files of d3rlpy 2, which have arrays such as `observations_0` for each episode.

The files of earlier versions are flat, so `flat.py` reads them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from envs.data.formats.frames import cameras_among, frames_column, image_keys, other_image_keys
from envs.data.formats.hdf5 import leaves, member, member_header, numbered
from envs.data.formats.keys import chosen_parts, joined, keys_to_join
from envs.data.formats.raw_dataset import Episode, RawDataset, UnreadableFile, end_to_end
from envs.data.formats.sizes import require_memory_for_episodes


def read_d3rlpy(file: Any, wanted: Sequence[str]) -> RawDataset:
    """Return the dataset in a d3rlpy 2 file. `wanted` lists the members of a tuple observation to join, if any."""
    numbers = [name.removeprefix("actions_") for name in numbered(file, "actions_")]
    first_parts = _observation_parts(file, numbers[0])
    keys = keys_to_join(first_parts, wanted)
    actions = [member_header(file, f"actions_{number}") for number in numbers]
    require_memory_for_episodes([actions[0], *chosen_parts(first_parts, keys)], actions)

    def episodes() -> Iterator[tuple[str, Episode]]:
        for number in numbers:
            terminated = leaves(file[f"terminated_{number}"]).get("")
            if terminated is None or terminated.shape != ():
                raise UnreadableFile(f"`terminated_{number}` is not a single flag. Save the file again with d3rlpy.")
            steps = {name: member(file, f"{name}_{number}") for name in ("actions", "rewards")}
            count = len(steps["actions"])
            steps["observations"] = joined(_observation_parts(file, number), keys)
            steps["terminals"] = (np.arange(count) == count - 1) & bool(terminated[()])
            yield f"episode {number}", steps

    names = {"terminals": "terminated"}
    raw = RawDataset("d3rlpy", end_to_end(episodes()), "true_end", keys=keys, names=names, is_stored_by_episode=True)
    raw.images, raw.other_images = image_keys(first_parts), other_image_keys(first_parts)
    for key in cameras_among(first_parts, keys):
        frames = [(_observation_parts(file, n)[key], np.arange(len(file[f"actions_{n}"]))) for n in numbers]
        raw.frames.setdefault("observations", {})[key] = frames_column(frames)
    return raw


def _observation_parts(file: Any, number: str) -> dict[str, Any]:
    """Return an episode's observation arrays by key. A tuple's members have the keys that Minari gives them."""
    name = f"observations_{number}"
    if name in file:
        return {"": member_header(file, name)}
    parts: dict[str, Any] = {}
    while not parts or f"{name}_{len(parts)}" in file:
        parts[f"_index_{len(parts)}"] = member_header(file, f"{name}_{len(parts)}")
    return parts
