"""Finds and reads Minari's datasets, in HDF5, Arrow or Parquet."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from envs.data.formats.frames import cameras_among, decoded_if_pictures, frames_column, image_keys, other_image_keys
from envs.data.formats.hdf5 import leaves, member, member_header, numbered, text
from envs.data.formats.keys import chosen_parts, joined, keys_to_join
from envs.data.formats.raw_dataset import Episode, RawDataset, RecordedEnvironment, UnreadableFile, end_to_end
from envs.data.formats.sizes import require_memory, require_memory_for_episodes
from envs.simulators import wrappers
from envs.simulators.cameras import is_image

METADATA = "metadata.json"
MAIN = "main_data.hdf5"
# Our name for each column, and Minari's.
_COLUMNS = {"actions": "actions", "rewards": "rewards", "terminals": "terminations"}

Stored = tuple[str, dict[str, Any], Episode]  # An episode's name, its observations by key, and its other arrays.


def locate(path: Path) -> Path | None:
    """Return a Minari dataset's HDF5 file or its folder of episodes, or None if `path` is not a Minari dataset.

    `path` may be the dataset's folder, the data/ folder inside it, or a metadata, Arrow or Parquet file in there.
    """
    folders = [path / "data", path]
    if path.name == METADATA or path.suffix in (".arrow", ".parquet"):
        folders += path.parents[:2]
    for folder in folders:
        if (folder / MAIN).is_file():
            return folder / MAIN
        if (folder / METADATA).is_file() and any(entry.name.isdigit() and entry.is_dir() for entry in folder.iterdir()):
            return folder
    return None


def by_id(name: str) -> Path | None:
    """Return the dataset with this Minari id, or None if Minari's local folder doesn't have it."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()
    return locate(root / name)


def recorded(folder: Path, attributes: Any = ()) -> RecordedEnvironment:
    """Return what a dataset's metadata say about its environment. The entry point that they name is never read.

    Minari 0.4.3 and earlier have no metadata file in `folder`, and keep the metadata in the HDF5 file's `attributes`.
    """
    try:
        if (folder / METADATA).is_file():
            metadata = json.loads((folder / METADATA).read_bytes())
        else:
            metadata = dict(attributes)
        spec = _as_dict(metadata.get("eval_env_spec") or metadata.get("env_spec"))
        action_space = _as_dict(metadata.get("action_space"))
        spec_kwargs = spec.get("kwargs") or {}
        kwargs = {name: value for name, value in spec_kwargs.items() if name != "render_mode"}
        if spec.get("max_episode_steps"):
            kwargs["max_episode_steps"] = spec["max_episode_steps"]
        to_apply = wrappers.applicable(spec.get(wrappers.WRAPPERS) or [])
        if to_apply:
            kwargs[wrappers.WRAPPERS] = to_apply
        bounds = (_action_bound(action_space, "low"), _action_bound(action_space, "high"))
        requirements = metadata.get("requirements", ())
        return RecordedEnvironment(
            str(spec.get("id", "")),
            kwargs,
            action_bounds=bounds,
            wrappers=_wrappers(metadata),
            dataset_id=text(metadata.get("dataset_id") or ""),
            reference_returns=_reference_returns(metadata),
            requirements=(requirements,) if isinstance(requirements, str) else tuple(map(text, requirements or ())),
        )
    except (ValueError, TypeError, AttributeError):
        raise UnreadableFile(f"its {METADATA} is damaged. Fetch the dataset again.") from None


def _reference_returns(metadata: dict[str, Any]) -> tuple[float, ...]:
    """Return the returns of a random policy and of an expert, or () if the metadata have no usable pair."""
    try:
        low, high = float(metadata["ref_min_score"]), float(metadata["ref_max_score"])
    except (KeyError, TypeError, ValueError):
        return ()
    return (low, high) if low < high and math.isfinite(high - low) else ()


def _wrappers(metadata: dict[str, Any]) -> tuple[str, ...] | None:
    """Return the names of the wrappers that the data was recorded through, or None if the metadata don't say."""
    spec = _as_dict(metadata.get("env_spec"))
    return tuple(wrappers.recorded_names(spec.get(wrappers.WRAPPERS) or [])) if spec else None


def _as_dict(entry: Any) -> dict[str, Any]:
    """Return an entry of the metadata as a dict. It may already be one, or be JSON text, or be missing."""
    if isinstance(entry, dict):
        return entry
    return json.loads(text(entry or "{}")) or {}


def _action_bound(action_space: dict[str, Any], side: str) -> tuple[float, ...]:
    """Return the "low" or "high" bound of each action dimension. A missing bound is infinite, and so is never used."""
    return tuple(np.float64(action_space.get(side, [math.inf])).ravel().tolist())


def read_hdf5(file: Any, wanted: Sequence[str]) -> RawDataset:
    """Return the dataset in Minari's HDF5 file. `wanted` lists the observation keys to join, if any."""
    names = numbered(file, "episode_")
    actions = [member_header(file[name], "actions") for name in names]
    if names:
        parts = _with_images(leaves(file[names[0]]["observations"]))
        require_memory_for_episodes([actions[0], *chosen_parts(parts, keys_to_join(parts, wanted))], actions)

    def episodes() -> Iterator[Stored]:
        for name in names:
            steps = {ours: member(file[name], theirs) for ours, theirs in _COLUMNS.items()}
            yield name, _with_images(leaves(file[name]["observations"])), steps

    return _raw_dataset("Minari", episodes(), wanted, recorded(Path(file.filename).parent, file.attrs))


def read_arrow(folder: Path, wanted: Sequence[str]) -> RawDataset:
    """Return the dataset in a folder of Arrow or Parquet episodes. `wanted` lists the observation keys to join."""
    try:
        import pyarrow
        import pyarrow.dataset
        import pyarrow.parquet
    except ImportError:
        raise UnreadableFile("Minari's Arrow format needs pyarrow. Install it: pip install pyarrow") from None

    def read_table(path: Path) -> Any:
        if path.suffix == ".parquet":
            return pyarrow.parquet.read_table(path)
        return pyarrow.ipc.open_file(path).read_all()

    def declared_size(path: Path) -> int:
        unread = pyarrow.dataset.dataset(path, format="parquet" if path.suffix == ".parquet" else "ipc")
        return unread.count_rows() * sum(_arrow_bytes(field.type) for field in unread.schema)

    def episodes() -> Iterator[Stored]:
        shapes = _image_shapes(_as_dict(json.loads((folder / METADATA).read_bytes()).get("observation_space")))
        numbers = [entry.name for entry in folder.iterdir() if entry.name.isdigit()]
        for number in sorted(numbers, key=int):
            files = sorted((folder / number).glob("part-*"))
            table = pyarrow.concat_tables(map(read_table, files))
            steps = {}
            for ours, theirs in _COLUMNS.items():
                padded = _arrow_leaves(table[theirs].combine_chunks())[""]
                steps[ours] = padded[:-1]  # Every column but the observations ends in a row of padding.
            yield (
                f"episode {number}",
                _with_images(_arrow_leaves(table["observations"].combine_chunks()), shapes),
                steps,
            )

    try:
        require_memory(sum(declared_size(path) for path in folder.glob("*/part-*")))
        return _raw_dataset("Minari (Arrow)", episodes(), wanted, recorded(folder))
    except (pyarrow.ArrowException, KeyError) as error:
        raise UnreadableFile(
            f"an episode is damaged, or its actions aren't an array ({error}). Fetch it again."
        ) from None


def _image_shapes(space: dict[str, Any], prefix: str = "") -> dict[str, tuple[int, ...]]:
    """Return the shape of each image in the description of a space, by its path. Arrow stores an image flattened."""
    inner = space.get("subspaces")
    if inner is None:
        is_picture = space.get("dtype") == "uint8" and is_image(space.get("shape", ()), np.uint8)
        return {prefix.removesuffix("/"): tuple(space["shape"])} if is_picture else {}
    members = inner if isinstance(inner, dict) else {f"_index_{index}": part for index, part in enumerate(inner)}
    return {
        path: shape for name, part in members.items() for path, shape in _image_shapes(part, f"{prefix}{name}/").items()
    }


def _with_images(parts: dict[str, Any], shapes: dict[str, tuple[int, ...]] | None = None) -> dict[str, Any]:
    """Return an episode's observations with each camera in the form of an array of images."""
    parts = {key: decoded_if_pictures(part) for key, part in parts.items()}
    for key, shape in (shapes or {}).items():
        if key in parts and parts[key].shape[1:] == (math.prod(shape),):
            parts[key] = parts[key].reshape(-1, *shape)
    return parts


def _arrow_bytes(kind: Any) -> int:
    """Return the size of one value of an Arrow type. A value of no fixed size, such as a JPEG image, counts as 0."""
    members = sum(_arrow_bytes(kind.field(index).type) for index in range(kind.num_fields))
    if members:
        return members * getattr(kind, "list_size", 1)
    try:
        return math.ceil(kind.bit_width / 8)
    except ValueError:
        return 0


def _arrow_leaves(array: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Return the arrays inside an Arrow column as NumPy arrays, by their paths. A plain column has the empty path."""
    if str(array.type).startswith("struct"):
        arrays = {}
        for field in array.type:
            # Arrow numbers the members of a Tuple space. Everywhere else they have the names that HDF5 gives them.
            name = f"_index_{field.name}" if field.name.isdigit() else field.name
            arrays.update(_arrow_leaves(array.field(field.name), f"{prefix}{name}/"))
        return arrays
    width = getattr(array.type, "list_size", None)
    if width:
        values = array.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
    else:
        values = array.to_numpy(zero_copy_only=False)
    return {prefix.removesuffix("/"): values}


def _raw_dataset(
    format_name: str, stored: Iterable[Stored], wanted: Sequence[str], environment: RecordedEnvironment
) -> RawDataset:
    """Return Minari's episodes as one `RawDataset`. An episode normally has one more observation than actions."""
    raw = RawDataset(format_name, {}, "true_end", names={"terminals": "terminations"}, recorded=environment)
    raw.is_stored_by_episode = True
    dropped_steps = 0
    frames: dict[str, list[tuple[Any, int]]] = {}  # Each camera's array in each episode, and that episode's steps.
    if environment.wrappers:
        raw.notes.append(f"recorded through the wrapper {', '.join(environment.wrappers)}")

    def episodes() -> Iterator[tuple[str, Episode]]:
        nonlocal dropped_steps
        for name, parts, steps in stored:
            raw.keys = raw.keys or keys_to_join(parts, wanted)
            raw.ignored = sorted(parts.keys() - {"", *raw.keys})
            raw.images, raw.other_images = image_keys(parts), other_image_keys(parts)
            observations = joined(parts, raw.keys)
            if observations.dtype.kind == "f" and observations.ndim == 3:  # The environment flattens these too.
                observations = observations.reshape(len(observations), -1)
            step_count = len(steps["actions"])
            if step_count > 0 and len(observations) == step_count:  # Some early datasets lack the last observation.
                if steps["terminals"][-1]:
                    # The last step has mask 0, so any next observation will do for it.
                    observations = np.concatenate([observations, observations[-1:]])
                else:
                    steps = {column: array[:-1] for column, array in steps.items()}
                    dropped_steps += 1
            for key in cameras_among(parts, raw.keys):
                frames.setdefault(key, []).append((parts[key], len(steps["actions"])))
            yield name, steps | {"observations": observations[:-1], "next_observations": observations[1:]}

    raw.columns = end_to_end(episodes())
    for key, by_episode in frames.items():
        for ahead, column in enumerate(("observations", "next_observations")):
            rows = [(array, np.minimum(np.arange(count) + ahead, array.shape[0] - 1)) for array, count in by_episode]
            raw.frames.setdefault(column, {})[key] = frames_column(rows)
    if dropped_steps:
        raw.notes.append(f"last steps dropped because they have no next observation: {dropped_steps:,}")
    return raw
