"""Finds a LeRobot dataset's metadata and files, in its versions 2.0, 2.1 and 3.0."""

import contextlib
import itertools
import json
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from envs.data.formats.raw_dataset import UnreadableFile

INFO = "meta/info.json"
EPISODES_V2 = "meta/episodes.jsonl"
EPISODES_V3 = "meta/episodes/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet"
_USUAL_STATES = ("observation.state", "observation.environment_state")
_NOT_STATES = re.compile(r"actions?$|timestamp$|(\w+_)?index$|next\.")


class Clip(NamedTuple):
    """The place of one episode's frames in one camera's video."""

    file: str  # The path, relative to the dataset's folder.
    start: float  # The time at which the episode starts, in seconds.
    end: float  # The time at which it ends. This is infinite if the video holds only this episode.


class EpisodeEntry(NamedTuple):
    """What the metadata say about one episode."""

    number: int
    length: int
    data_file: str
    clips: dict[str, Clip]  # There is one for each camera that is stored as video.


def locate(path: Path) -> Path | None:
    """Return the folder of the LeRobot dataset at `path`, which may also be its info.json, or else None."""
    folder = path.parents[1] if path.as_posix().endswith(INFO) else path
    return folder if (folder / INFO).is_file() else None


def in_local_cache(name: str) -> Path | None:
    """Return the folder in which LeRobot itself keeps the dataset with this hub id, unless it has only a part."""
    default = Path(os.environ.get("HF_HOME") or "~/.cache/huggingface") / "lerobot"
    folder = locate(Path(os.environ.get("HF_LEROBOT_HOME") or default).expanduser() / name)
    return folder if folder and not _is_partly_downloaded(folder) else None


def _is_partly_downloaded(folder: Path) -> bool:
    """Return whether LeRobot has fetched only the metadata, or some of the episodes, as it does when asked to."""
    if not (folder / ".cache/huggingface").is_dir():  # The hub's client leaves this. A local recording has none.
        return False
    try:
        return not all((folder / file).is_file() for file in Metadata(folder).listed_files())
    except UnreadableFile:
        return True


def _matching(folder: Path, pattern: str) -> list[str]:
    """Return the files that fit the pattern, without hidden ones, such as those that macOS leaves beside a copy."""
    paths = [path for path in folder.glob(pattern) if not path.name.startswith(".")]
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def import_parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise UnreadableFile("LeRobot's format needs pyarrow. Install it: pip install pyarrow") from None
    return pyarrow.parquet


def require_whole(folder: Path, name: str) -> Path:
    """Return the path of one of the dataset's files. Raise `UnreadableFile` if it is missing or is only a pointer."""
    path = folder / name
    if not path.is_file():
        raise UnreadableFile(f"its file {name} is missing. Fetch the dataset again.")
    with path.open("rb") as file:
        if file.read(32).startswith(b"version https://git-lfs"):
            raise UnreadableFile(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull` in that folder.")
    return path


def open_parquet(folder: Path, name: str) -> Any:
    path = require_whole(folder, name)
    try:
        return import_parquet().ParquetFile(path)
    except (OSError, ValueError):
        raise UnreadableFile(
            f"{name} is cut short or damaged, as an interrupted recording leaves it. Fetch or record it again."
        ) from None


def read_column(table: Any, file: str, name: str) -> Any:
    """Return one column of an open Parquet file. `file` is the file's name, for the error message."""
    try:
        return table.read([name]).column(0)
    except (OSError, ValueError, IndexError):
        raise UnreadableFile(f"`{name}` in {file} is missing or damaged. Fetch or record it again.") from None


def _may_lack_bytes(table: Any, key: str) -> bool:
    """Return False if the Parquet file's footer shows that every row holds this camera's picture itself."""
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    columns = [group.column(index) for group in groups for index in range(group.num_columns)]
    statistics = [column.statistics for column in columns if column.path_in_schema == f"{key}.bytes"]
    return not statistics or any(each is None or each.null_count != 0 for each in statistics)


class Metadata:
    """The contents of a dataset's meta/ folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self._info = json.loads(require_whole(folder, INFO).read_bytes())
            self.version, self.fps = str(self._info["codebase_version"]), float(self._info["fps"])
            self.types = {name: feature["dtype"] for name, feature in self._info["features"].items()}
            self.widths = {name: math.prod(each.get("shape") or ()) for name, each in self._info["features"].items()}
            self.episode_count = int(self._info["total_episodes"])
            self.chunk_size = int(self._info.get("chunks_size", 1000))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise UnreadableFile(f"its {INFO} is damaged. Fetch the dataset again.") from None
        if not self.version.startswith(("v2.", "v3.")):
            raise UnreadableFile(f"it is in LeRobot's format {self.version}. Convert it to v2.1 or v3.0 with LeRobot.")
        self.is_v3 = self.version.startswith("v3.")
        self.cameras = [name for name, kind in self.types.items() if kind in ("image", "video")]
        is_number = re.compile(r"float|u?int|bool").match
        self.numeric = [name for name, kind in self.types.items() if is_number(kind)]
        self.states = [name for name in self.numeric if not _NOT_STATES.match(name)]  # Any of these may be chosen.
        self.action = "actions" if "actions" in self.types and "action" not in self.types else "action"

    def default_keys(self) -> tuple[str, ...]:
        """Return the keys of the state and of all cameras."""
        usual = [key for key in _USUAL_STATES if key in self.states]
        others = [key for key in self.states if key.startswith("observation.") or key == "state"]
        return (*(usual or others), *self.cameras)

    def listed_files(self) -> list[str]:
        """Return the files of rows and the videos that the list of episodes names."""
        episodes = self.episodes()
        videos = [clip.file for episode in episodes for clip in episode.clips.values()]
        return list(dict.fromkeys([episode.data_file for episode in episodes] + videos))

    def episode_tables(self) -> list[str]:
        """Return the files that list the episodes of a v3.0 dataset, as far as they are on disk."""
        return _matching(self.folder, "meta/episodes/*/*.parquet")

    def data_files(self) -> list[str]:
        """Return every file on disk that fits the template of the rows' files."""
        return _matching(self.folder, re.sub(r"\{[^}]*\}", "*", self._path("data_path")))

    def picture_files(self) -> list[str]:
        """Return the image files that the rows name. Most datasets have none, as their rows hold the pictures."""
        keys = [key for key in self.cameras if self.types[key] == "image"]
        paths = set()
        for key, name in itertools.product(keys, self.data_files()):
            table = open_parquet(self.folder, name)
            if _may_lack_bytes(table, key):
                pictures = [picture for picture in read_column(table, name, key).to_pylist() if picture]
                paths |= {picture.get("path") for picture in pictures if not picture.get("bytes")}
        return sorted(inside_folder(path) for path in paths if path)

    def row_count(self) -> int:
        """Return the number of rows in the files that are on disk."""
        return sum(open_parquet(self.folder, file).metadata.num_rows for file in self.data_files())

    def data_file_v3(self, chunk_index: int, file_index: int) -> str:
        return self._path("data_path", chunk_index=chunk_index, file_index=file_index)

    def episodes(self) -> list[EpisodeEntry]:
        """Return the entries of all episodes, in order."""
        try:
            if self.is_v3:
                entries = [self._entry_v3(row) for name in self.episode_tables() for row in self._rows_of(name)]
            else:
                lines = require_whole(self.folder, EPISODES_V2).read_text(encoding="utf-8-sig").splitlines()
                entries = [self._entry_v2(json.loads(line)) for line in lines if line.strip()]
        except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            raise UnreadableFile(f"its list of episodes is damaged ({error!r}). Fetch the dataset again.") from None
        return sorted(entries, key=lambda entry: entry.number)

    def _rows_of(self, name: str) -> list[dict[str, Any]]:
        table = open_parquet(self.folder, name)
        return table.read(
            [column for column in table.schema_arrow.names if not column.startswith("stats/")]
        ).to_pylist()

    def _entry_v2(self, row: dict[str, Any]) -> EpisodeEntry:
        place = {"episode_index": row["episode_index"], "episode_chunk": row["episode_index"] // self.chunk_size}
        clips = {key: Clip(self._path("video_path", video_key=key, **place), 0.0, float("inf")) for key in self._videos}
        return EpisodeEntry(row["episode_index"], row["length"], self._path("data_path", **place), clips)

    def _entry_v3(self, row: dict[str, Any]) -> EpisodeEntry:
        def place(prefix: str) -> dict[str, int]:
            return {name: int(row[f"{prefix}/{name}"]) for name in ("chunk_index", "file_index")}

        clips = {}
        for key in self._videos:  # Each camera fills its files at its own pace, so it has its own indices.
            file = self._path("video_path", video_key=key, **place(f"videos/{key}"))
            clips[key] = Clip(file, row[f"videos/{key}/from_timestamp"], row[f"videos/{key}/to_timestamp"])
        return EpisodeEntry(row["episode_index"], row["length"], self._path("data_path", **place("data")), clips)

    @property
    def _videos(self) -> list[str]:
        return [key for key in self.cameras if self.types[key] == "video"]

    def _path(self, template: str, **fields: Any) -> str:
        """Return one of info.json's templates, filled in if `fields` are given. It must stay inside the folder."""
        path = str(self._info.get(template))
        return inside_folder(path.format(**fields) if fields else path)


def stored_files(folder: Path) -> list[Path]:
    """Return the files on disk that hold the dataset's steps and pictures."""
    patterns = ("data/**/*.parquet", "videos/**/*.mp4", "meta/episodes/**/*.parquet", EPISODES_V2)
    files = [folder / INFO, *(folder / name for pattern in patterns for name in _matching(folder, pattern))]
    with contextlib.suppress(UnreadableFile):  # Reading the dataset reports the damage.
        files += [folder / name for name in Metadata(folder).picture_files() if (folder / name).is_file()]
    return sorted(files)


def inside_folder(path: str) -> str:
    if Path(path).is_absolute() or ".." in Path(path).parts:
        raise UnreadableFile(f"it names the file {path}, which lies outside its folder. Fetch the dataset again.")
    return path
