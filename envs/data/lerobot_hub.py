"""Downloads a LeRobot dataset by its id on the Hugging Face hub. Its own metadata say which files it has."""

import itertools
import os
import re
from pathlib import Path

from envs.data.download import DownloadError, download, users_host
from envs.data.download_hosts import DownloadHosts
from envs.data.formats.lerobot_files import EPISODES_V2, EPISODES_V3, INFO, Metadata, open_parquet
from envs.data.formats.raw_dataset import UnreadableFile
from envs.host.errors import UserError
from envs.host.files import write_text

HUB = "https://huggingface.co/datasets"
COMPLETE = ".complete"  # This file is written last, so that an interrupted download is never taken for a dataset.


def is_hub_id(name: str) -> bool:
    """Return whether a value of --dataset is written as OWNER/NAME, and is not the path of anything here."""
    has_form = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)
    is_file_name = re.search(r"\.(npz|hdf5|h5)$", name, re.IGNORECASE)
    return bool(has_form and not is_file_name and not os.path.exists(name))


def _hosts(name: str) -> DownloadHosts:
    own_host = users_host()
    # A host of the user's may mirror the hub's addresses, or simply serve the dataset's folder.
    return DownloadHosts([f"{own_host or HUB}/{name}/resolve/main", *([f"{own_host}/{name}"] if own_host else [])])


def download_folder(name: str, data_dir: Path) -> Path:
    return data_dir / "lerobot" / name


def is_on_the_hub(name: str, data_dir: Path) -> bool:
    """Return whether a LeRobot dataset has this id. If so, its info.json is now in the data folder."""
    try:
        return is_hub_id(name) and download(INFO, download_folder(name, data_dir), _hosts(name)).exists()
    except DownloadError:
        return False


def download_dataset(name: str, folder: Path) -> None:
    """Download whatever `folder` lacks of the dataset with this hub id."""
    if (folder / COMPLETE).exists():
        return
    hosts = _hosts(name)
    try:
        download(INFO, folder, hosts)
    except DownloadError as error:
        raise UserError(
            f"There is no dataset at {name}, and no LeRobot dataset of that id could be fetched. {error} Check the "
            "path or the id. Download a private dataset with LeRobot, and pass its folder."
        ) from None
    try:
        meta = Metadata(folder)
        if not meta.is_v3:
            download(EPISODES_V2, folder, hosts)
        while meta.is_v3 and len(meta.episodes()) < meta.episode_count:
            chunk, number = divmod(len(meta.episode_tables()), meta.chunk_size)
            download(EPISODES_V3.format(chunk_index=chunk, file_index=number), folder, hosts)
        episodes = meta.episodes()
    except UnreadableFile as error:
        raise UserError(f"{folder}: {error}") from None
    videos = [clip.file for episode in episodes for clip in episode.clips.values()]
    for file in dict.fromkeys([episode.data_file for episode in episodes] + videos):
        download(file, folder, hosts)
    if meta.is_v3:
        _download_unlisted_data_files(meta, hosts)
    write_text(folder / COMPLETE, "")


def _download_unlisted_data_files(meta: Metadata, hosts: DownloadHosts) -> None:
    """Download further files of rows until every episode has its rows, as the metadata may name the wrong files."""
    wanted = sum(episode.length for episode in meta.episodes())
    for index in itertools.count():
        if sum(open_parquet(meta.folder, file).metadata.num_rows for file in meta.data_files()) >= wanted:
            return
        download(meta.data_file_v3(*divmod(index, meta.chunk_size)), meta.folder, hosts)
