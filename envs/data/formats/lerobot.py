"""Reads a LeRobot dataset, whose cameras are pictures in Parquet files or videos. It needs no PyTorch."""

import contextlib
import functools
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from envs.data.formats.frames import decode
from envs.data.formats.lerobot_files import (
    EpisodeEntry,
    Metadata,
    inside_folder,
    open_parquet,
    read_column,
    require_whole,
)
from envs.data.formats.lerobot_rewards import LABELS, label_episodes
from envs.data.formats.raw_dataset import Column, Episode, RawDataset, RecordedEnvironment, UnreadableFile, end_to_end
from envs.data.formats.sizes import require_memory
from envs.host.errors import UserError
from envs.simulators.observations import choose_keys

_RL_RECORDER_FEATURE = "complementary_info.discrete_penalty"  # Only the recorder of LeRobot's HIL-SERL writes this.


class _Rows(NamedTuple):
    """One episode's rows in the Parquet files."""

    entry: EpisodeEntry
    file: str
    positions: np.ndarray  # The place of each step in that file.
    columns: dict[str, np.ndarray]  # The numeric columns, each [steps, width].


def read_lerobot(folder: Path, wanted: Sequence[str]) -> RawDataset:
    """Return the dataset in a LeRobot folder. `wanted` lists the observation's keys, if they are not the usual ones."""
    meta = Metadata(folder)
    try:
        keys = choose_keys([*meta.states, *meta.cameras], wanted or meta.default_keys())
    except UserError as error:
        raise UnreadableFile(f"{error} If the environment has other names, write DATA_NAME:ENV_NAME.") from None
    states, cameras = [key for key in keys if key in meta.states], [key for key in keys if key in meta.cameras]
    if meta.action not in meta.types:
        raise UnreadableFile(f"it has no feature `action`, but {', '.join(meta.types)}. Record it with one.")
    labels = [name for name in LABELS if name in meta.types]
    unused = [name for name in meta.states if name not in keys]
    possible_flags = [name for name in unused if meta.widths[name] == 1 and "." not in name]
    episodes = _read_rows(meta, [meta.action, "timestamp", *states, *labels, *possible_flags])

    raw = RawDataset(f"LeRobot {meta.version}", {}, keys=keys, is_stored_by_episode=True)
    raw.recorded = RecordedEnvironment(steps_per_second=meta.fps)
    raw.ignored = sorted({*unused, *meta.cameras} - set(keys))
    for name in possible_flags:
        raw.unread[name] = Column.of(np.concatenate([episode.columns[name] for episode in episodes]))
    raw.images = meta.cameras
    rewards_and_ends = label_episodes(raw, [episode.columns for episode in episodes])
    if _RL_RECORDER_FEATURE in meta.types:
        raw.doubt += (
            " it comes from LeRobot's recorder for reinforcement learning, of which some versions save each action "
            "beside the observation that it led to. Rows are read as an observation and the action taken from it. "
            "If your recorder reads the observation after its step, move the actions, rewards and flags up a row."
        )
        raw.doubt = raw.doubt.strip()

    def steps(episode: _Rows, labelled: Episode) -> tuple[str, Episode]:
        actions = episode.columns[meta.action]
        state = np.concatenate([actions[:, :0], *(episode.columns[key] for key in states)], axis=1)
        return f"episode {episode.entry.number}", {"observations": state, "actions": actions} | labelled

    raw.columns = end_to_end(map(steps, episodes, rewards_and_ends))
    if cameras:
        raw.frames["observations"] = {key: _camera_column(meta, key, episodes) for key in cameras}
    return raw


def _read_rows(meta: Metadata, names: list[str]) -> list[_Rows]:
    """Return each episode's rows. They are found by their `episode_index`, as the metadata may name a wrong file."""
    entries = {entry.number: entry for entry in meta.episodes()}
    if not entries or len(entries) < meta.episode_count:
        raise UnreadableFile(
            f"its meta/ folder lists {len(entries):,} of {meta.episode_count:,} episodes, as after an interrupted "
            "recording or download. Fetch or record it again."
        )
    require_memory(4 * meta.row_count() * sum(meta.widths.get(name, 1) for name in names))
    found = {}
    for file in meta.data_files():
        table = open_parquet(meta.folder, file)
        wanted = [*names, "episode_index", "frame_index"]
        if missing := set(wanted) - set(table.schema_arrow.names):
            raise UnreadableFile(f"{file} has no column `{min(missing)}`. Fetch or record it again.")
        columns = {name: _as_matrix(file, name, read_column(table, file, name)) for name in wanted}
        numbers = columns["episode_index"][:, 0]
        for number in np.intersect1d(numbers, list(entries)).tolist():
            positions = np.flatnonzero(numbers == number)
            positions = positions[np.argsort(columns["frame_index"][positions, 0])]
            if number not in found or file == entries[number].data_file:
                found[number] = _Rows(
                    entries[number], file, positions, {name: columns[name][positions] for name in names}
                )
    for number, entry in entries.items():
        count = len(found[number].positions) if number in found else 0
        if count != entry.length:
            raise UnreadableFile(
                f"episode {number} should have {entry.length:,} rows in {entry.data_file}, but {count:,} were found. "
                "Fetch or record it again."
            )
    return [found[number] for number in entries if number in found]


def _as_matrix(file: str, name: str, column: Any) -> np.ndarray:
    """Return a column of numbers, or of lists of them, with one flat row for each step."""
    values = column.combine_chunks()
    while hasattr(values.type, "value_type"):
        values = values.flatten()
    if len(values) % max(len(column), 1) or values.null_count:
        raise UnreadableFile(f"`{name}` in {file} has empty or uneven rows. Record it again.")
    return values.to_numpy(zero_copy_only=False).reshape(len(column), len(values) // max(len(column), 1))


def _camera_column(meta: Metadata, key: str, episodes: list[_Rows]) -> Column:
    is_video = meta.types[key] == "video"
    if is_video:
        for file in {episode.entry.clips[key].file for episode in episodes}:
            require_whole(meta.folder, file)
    frames = functools.partial(_video_frames if is_video else _picture_frames, meta, key, episodes)
    with contextlib.closing(frames()) as reading:
        shape = next(reading).shape  # The shape in info.json has its channels first in some datasets.

    def read() -> Iterator[np.ndarray]:
        for frame in frames():
            if frame.shape != shape:
                raise UnreadableFile(f"the frames of {key} differ in size. Record it again with one size.")
            yield frame[None]

    return Column((sum(episode.entry.length for episode in episodes), *shape), np.dtype(np.uint8), read)


def _picture_frames(meta: Metadata, key: str, episodes: list[_Rows]) -> Any:
    """Yield the camera's frames, which are JPEG or PNG files inside the Parquet files or beside them."""
    file, pictures = "", None
    for episode in episodes:
        if pictures is None or episode.file != file:
            file, pictures = episode.file, read_column(open_parquet(meta.folder, episode.file), episode.file, key)
        for position in episode.positions:
            picture = pictures[position].as_py() or {}
            yield decode(
                picture.get("bytes") or require_whole(meta.folder, inside_folder(str(picture.get("path")))).read_bytes()
            )


def _video_frames(meta: Metadata, key: str, episodes: list[_Rows]) -> Any:
    """Yield the camera's frames. Each video is decoded from its start, as seeking could land on another frame."""
    file, position, frame = "", -1, None
    with contextlib.ExitStack() as open_video:
        for episode in episodes:
            clip = episode.entry.clips[key]
            # Timestamps drift, so each is rounded to the nearest frame.
            wanted = np.round((clip.start + episode.columns["timestamp"][:, 0].astype(float)) * meta.fps)
            too_short = UnreadableFile(
                f"the video {clip.file} ends before the {len(wanted):,} rows of episode {episode.entry.number} do, or "
                "is damaged. Fetch or record it again."
            )
            if not wanted.max() < np.round(clip.end * meta.fps):  # Further frames would be the next episode's.
                raise too_short
            for index in wanted:
                if clip.file != file or index < position:
                    open_video.close()
                    video = open_video.enter_context(
                        contextlib.closing(_decode_video(meta.folder / clip.file, meta.fps))
                    )
                    file, position = clip.file, -1
                while position < max(index, 0):
                    frame, position = next(video, None), position + 1
                    if frame is None:
                        raise too_short
                yield frame


def _decode_video(path: Path, fps: float) -> Any:
    """Yield a video's frames at this rate. Raise `UnreadableFile`, with ffmpeg's reason, if it fails."""
    import imageio_ffmpeg

    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-loglevel", "error", "-xerror", "-i", str(path.absolute())]
    # The video may have another rate than the rows. Each row gets the last frame up to a quarter of a step after it.
    command += ["-vf", f"fps={2 * fps},framestep=2", "-pix_fmt", "rgb24", "-c:v", "ppm", "-f", "image2pipe", "-"]
    # imageio's own reader forks this process, which can deadlock once JAX has started its threads.
    quiet: dict[str, Any] = {"stdin": subprocess.DEVNULL, "start_new_session": True}
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, **quiet) as ffmpeg,
    ):
        assert ffmpeg.stdout
        try:
            while ffmpeg.stdout.readline():  # Each frame has three lines before its pixels. The second has its size.
                width, height = map(int, ffmpeg.stdout.readline().split())
                ffmpeg.stdout.readline()
                pixels = ffmpeg.stdout.read(3 * width * height)
                if len(pixels) == 3 * width * height:
                    yield np.frombuffer(pixels, np.uint8).reshape(height, width, 3)
            if ffmpeg.wait():
                errors.seek(0)
                reason = errors.readline(200).decode(errors="replace").strip() or f"exit status {ffmpeg.returncode}"
                raise UnreadableFile(
                    f"the video {path} has a codec that ffmpeg lacks, or is damaged ({reason}). Fetch or record it "
                    "again, or name another ffmpeg in the environment variable IMAGEIO_FFMPEG_EXE."
                )
        finally:
            ffmpeg.kill()
