"""One array for each column: our own .npz, OGBench's, and D4RL's HDF5."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

from envs.data.formats.hdf5 import leaves
from envs.data.formats.keys import joined, keys_to_join
from envs.data.formats.raw_dataset import Column, RawDataset
from envs.host.npz import NpzReader

LABEL = "qam_generated"  # the key that marks a generated file wherever it is copied
NAMES = {
    "observations": ("obs", "observation"),
    "next_observations": ("next_obs", "next_observation"),
    "actions": ("action",),
    "rewards": ("reward",),
    "terminals": ("terminations", "terminated", "terminateds", "terminal", "is_terminal"),
    "timeouts": ("truncations", "truncated", "truncateds", "timeout", "time_outs"),
    "dones": ("done", "is_last"),
    "masks": ("not_dones", "not_done"),
    "qpos": (),
    "button_states": (),
}


def npz_columns(reader: NpzReader) -> dict[str, Column]:
    headers = {name: reader.header(name) for name in reader.names}
    return {
        name: Column(header.shape, header.dtype, partial(reader.blocks, name, sum(header.shape[:1])))
        for name, header in headers.items()
    }


def read_npz(reader: NpzReader) -> RawDataset:
    found = npz_columns(reader)
    generated = json.loads(reader.text(LABEL)) if found.pop(LABEL, None) else None
    return _table("npz", found, generated=generated)


def read_d4rl(file: Any, wanted: Sequence[str]) -> RawDataset:
    found = {name: Column.of(array) for name, array in leaves(file).items()}
    keys: tuple[str, ...] = ()
    for name in ("observations", "next_observations"):
        if parts := {key.partition("/")[2]: found.pop(key) for key in list(found) if key.startswith(f"{name}/")}:
            keys = keys or keys_to_join(parts, wanted)
            found[name] = Column.of(joined({key: parts[key].whole() for key in keys if key in parts}, keys))
    return _table("D4RL", found, keys=keys)


def _table(format_name: str, found: dict[str, Column], **facts: Any) -> RawDataset:
    names = {ours: next((x for x in (ours, *others) if x in found), "") for ours, others in NAMES.items()}
    columns = {ours: found[theirs] for ours, theirs in names.items() if theirs}
    ignored = sorted({name.partition("/")[0] for name in found if name not in names.values()})
    meaning = "true_end" if names["terminals"].startswith("terminat") else "unclear"
    renamed = {ours: theirs for ours, theirs in names.items() if theirs not in ("", ours)}
    return RawDataset(format_name, columns, meaning, names=renamed, ignored=ignored, **facts)
