"""Reads the formats that have one array for each column: our own .npz, OGBench's, D4RL's HDF5, and their like."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

from envs.data.formats.final_rows import align_final_rows
from envs.data.formats.frames import cameras_among, image_keys, other_image_keys
from envs.data.formats.hdf5 import leaves
from envs.data.formats.keys import joined_column, keys_to_join
from envs.data.formats.raw_dataset import Column, RawDataset
from envs.data.formats.sizes import declared_bytes, require_memory
from envs.host.npz import NpzReader

LABEL = "qam_generated"  # The name of the array that marks a generated file, wherever the file is copied.
# Our name for each column, and the other names that files use for it, in order of preference.
NAMES = {
    "observations": ("obs", "observation"),
    "next_observations": ("next_obs", "next_observation", "new_obs"),
    "actions": ("action",),
    "rewards": ("reward",),
    "terminals": ("terminations", "terminated", "terminateds", "terminal", "is_terminal"),
    "timeouts": ("truncations", "truncated", "truncateds", "timeout", "time_outs"),
    "dones": ("done", "is_last", "episode_terminals"),
    "masks": ("not_dones", "not_done"),
    "qpos": (),
    "button_states": (),
}


def npz_columns(reader: NpzReader) -> dict[str, Column]:
    """Return a column for each array in the archive. Only the headers are read until the rows are asked for."""
    columns = {}
    for name in reader.names:
        header = reader.header(name)
        rows = header.shape[0] if header.shape else 0
        columns[name] = Column(header.shape, header.dtype, partial(reader.blocks, name, rows))
    return columns


def read_npz(reader: NpzReader, wanted: Sequence[str] = ()) -> RawDataset:
    """Return the dataset in an .npz archive that has our layout or OGBench's. `wanted` lists observation keys."""
    found = npz_columns(reader)
    generated = None
    if LABEL in found:
        require_memory(declared_bytes([found.pop(LABEL)]))
        generated = json.loads(reader.text(LABEL))
    return _raw_dataset("npz", found, wanted, generated=generated)


def read_d4rl(file: Any, wanted: Sequence[str]) -> RawDataset:
    """Return the dataset in an HDF5 file with D4RL's layout. `wanted` lists the observation keys to join, if any."""
    found = {name: Column.of(array) for name, array in leaves(file).items()}
    return _raw_dataset("D4RL", found, wanted)


def _take_parts(found: dict[str, Column], name: str, wanted: Sequence[str]) -> dict[str, Column]:
    """Remove the arrays of "observations" or "next_observations" from `found`, and return them by their keys.

    They are a group of arrays, or one array with the key "". Images that lie beside such an array count as further
    parts if they are `wanted`. The array's key is then "observations".
    """
    paths = [path for path in found if path.startswith(f"{name}/")]
    if paths:
        return {path.removeprefix(f"{name}/"): found.pop(path) for path in paths}
    own_name = next((other for other in (name, *NAMES[name]) if other in found), None)
    if not own_name:
        return {}
    prefix = name.removesuffix("observations")
    beside = [key for key in wanted if prefix + key in image_keys(found) and prefix + key != own_name]
    if not beside:
        return {"": found[own_name]}
    return {"observations": found.pop(own_name)} | {key: found.pop(prefix + key) for key in beside}


def _raw_dataset(format_name: str, found: dict[str, Column], wanted: Sequence[str], **fields: Any) -> RawDataset:
    """Return a `RawDataset` of the columns that `NAMES` knows, under our names. `fields` are passed on to it."""
    keys: tuple[str, ...] = ()
    frames, images = {}, [key for key in image_keys(found) if "/" not in key and not key.startswith("next_")]
    paths = [path for path in other_image_keys(found) if not path.startswith("next_")]
    fields["other_images"] = [path.removeprefix("observations/") for path in paths]
    for name in ("observations", "next_observations"):
        parts = _take_parts(found, name, wanted)
        if not parts:
            continue
        if name == "observations":
            keys, images = keys_to_join(parts, wanted), images if "" in parts else image_keys(parts)
        cameras = cameras_among(parts, keys)
        if cameras:
            frames[name] = {key: parts[key] for key in cameras}
        if cameras or "" not in parts:
            found[name] = joined_column(parts, keys)
    fields |= {"keys": keys, "frames": frames, "images": images}
    names_in_file = {}
    for ours, alternatives in NAMES.items():
        # A column that the file lacks gets the empty name.
        names_in_file[ours] = next((name for name in (ours, *alternatives) if name in found), "")
    columns = {ours: found[theirs] for ours, theirs in names_in_file.items() if theirs}
    renamed = {ours: theirs for ours, theirs in names_in_file.items() if theirs and theirs != ours}
    unread = {name: column for name, column in found.items() if name not in names_in_file.values()}
    ignored = sorted({name.partition("/")[0] for name in unread})  # A group of arrays is listed once.
    # Gymnasium's words, such as "terminated" and "terminations", always mean a true end.
    meaning = "true_end" if names_in_file["terminals"].startswith("terminat") else "unclear"
    if names_in_file["dones"] == "episode_terminals" and names_in_file["terminals"]:
        # d3rlpy marks every episode's end with `episode_terminals`, and only the true ends with `terminals`.
        format_name, meaning = "d3rlpy", "true_end"
    raw = RawDataset(format_name, columns, meaning, names=renamed, ignored=ignored, unread=unread, **fields)
    align_final_rows(raw)
    return raw
