"""Minari's datasets, in HDF5, Arrow or Parquet."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from envs.data.formats.hdf5 import leaves, member, numbered, text
from envs.data.formats.keys import joined, keys_to_join
from envs.data.formats.raw_dataset import Episode, RawDataset, RecordedEnvironment, UnreadableFile, end_to_end

METADATA, MAIN = "metadata.json", "main_data.hdf5"
_COLUMNS = {"actions": "actions", "rewards": "rewards", "terminals": "terminations"}

Stored = tuple[str, dict[str, Any], Episode]  # an episode's name, its observations by key, and its other arrays


def locate(path: Path) -> Path | None:
    """The HDF5 file or the folder of episodes, from the dataset's folder, its data/, or a file in there."""
    inside = path.parents[:2] if path.name == METADATA or path.suffix in (".arrow", ".parquet") else ()
    for folder in (path / "data", path, *inside):
        if (folder / MAIN).is_file():
            return folder / MAIN
        if (folder / METADATA).is_file() and any(x.name.isdigit() and x.is_dir() for x in folder.iterdir()):
            return folder
    return None


def by_id(name: str) -> Path | None:
    return locate(Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser() / name)


def recorded(folder: Path, attributes: Any = ()) -> RecordedEnvironment:
    """Up to Minari 0.4.3 the metadata are the HDF5 file's attributes. A spec's entry point is never read."""
    try:
        facts = json.loads((folder / METADATA).read_bytes()) if (folder / METADATA).is_file() else dict(attributes)
        spec, space = (
            x if isinstance(x, dict) else json.loads(text(x or "{}")) or {}
            for x in (facts.get("eval_env_spec") or facts.get("env_spec"), facts.get("action_space"))
        )
        kwargs = {name: x for name, x in (spec.get("kwargs") or {}).items() if name != "render_mode"}
        kwargs |= {"max_episode_steps": spec["max_episode_steps"]} if spec.get("max_episode_steps") else {}
        low, high = (tuple(np.float64(space.get(end, [math.inf])).ravel().tolist()) for end in ("low", "high"))
        return RecordedEnvironment(str(spec.get("id", "")), kwargs, action_bounds=(low, high))
    except (ValueError, TypeError, AttributeError):
        raise UnreadableFile(f"its {METADATA} is damaged. Fetch the dataset again.") from None


def read_hdf5(file: Any, wanted: Sequence[str]) -> RawDataset:
    def episodes() -> Iterator[Stored]:
        for name in numbered(file, "episode_"):
            steps = {ours: member(file[name], theirs) for ours, theirs in _COLUMNS.items()}
            yield name, leaves(file[name]["observations"]), steps

    return _table("Minari", episodes(), wanted, recorded(Path(file.filename).parent, file.attrs))


def read_arrow(folder: Path, wanted: Sequence[str]) -> RawDataset:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UnreadableFile("Minari's Arrow format needs pyarrow. Install it: pip install pyarrow") from None

    def read(path: Path) -> Any:
        return pyarrow.parquet.read_table(path) if path.suffix == ".parquet" else pyarrow.ipc.open_file(path).read_all()

    def episodes() -> Iterator[Stored]:
        for number in sorted((x.name for x in folder.iterdir() if x.name.isdigit()), key=int):
            table = pyarrow.concat_tables(map(read, sorted((folder / number).glob("part-*"))))
            # All but the observations end in a row of padding.
            steps = {ours: _arrow_leaves(table[theirs].combine_chunks())[""][:-1] for ours, theirs in _COLUMNS.items()}
            yield f"episode {number}", _arrow_leaves(table["observations"].combine_chunks()), steps

    try:
        return _table("Minari (Arrow)", episodes(), wanted, recorded(folder))
    except (pyarrow.ArrowException, KeyError) as error:
        raise UnreadableFile(f"an episode is damaged, or its actions are no array ({error}). Fetch it again.") from None


def _arrow_leaves(array: Any, prefix: str = "") -> dict[str, np.ndarray]:
    if str(array.type).startswith("struct"):
        # A Tuple's members are numbered here, and named as in HDF5 everywhere else.
        names = {part.name: f"_index_{part.name}" if part.name.isdigit() else part.name for part in array.type}
        found = (_arrow_leaves(array.field(theirs), f"{prefix}{ours}/") for theirs, ours in names.items())
        return {path: x for arrays in found for path, x in arrays.items()}
    width = getattr(array.type, "list_size", None)
    values = (array.flatten() if width else array).to_numpy(zero_copy_only=False)
    return {prefix.removesuffix("/"): values.reshape(-1, width) if width else values}


def _table(format_name: str, stored: Iterable[Stored], wanted: Sequence[str], facts: RecordedEnvironment) -> RawDataset:
    table, cut_short = RawDataset(format_name, {}, "true_end", names={"terminals": "terminations"}, recorded=facts), 0

    def episodes() -> Iterator[tuple[str, Episode]]:
        nonlocal cut_short
        for name, parts, steps in stored:
            table.keys = table.keys or keys_to_join(parts, wanted)
            table.ignored = sorted(parts.keys() - {"", *table.keys})
            seen = joined(parts, table.keys)
            if len(seen) == len(steps["actions"]) > 0:  # some early sets lack the last observation
                if steps["terminals"][-1]:
                    seen = np.concatenate([seen, seen[-1:]])  # its mask hides it
                else:
                    steps, cut_short = {column: x[:-1] for column, x in steps.items()}, cut_short + 1
            yield name, steps | {"observations": seen[:-1], "next_observations": seen[1:]}

    table.columns = end_to_end(episodes())
    table.notes += [f"last steps dropped for want of a next observation: {cut_short:,}"] * bool(cut_short)
    return table
