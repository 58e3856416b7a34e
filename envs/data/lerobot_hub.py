"""Downloads a LeRobot dataset by its id on the Hugging Face hub. Its own metadata say which files it has."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from envs.data.download import DownloadError, download, users_host
from envs.data.download_hosts import DownloadHosts
from envs.data.formats.lerobot_files import EPISODES_V2, EPISODES_V3, INFO, Metadata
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
        _download_listed_files(Metadata(folder), hosts)
    except UnreadableFile as error:
        raise UserError(f"{folder}: {error}") from None
    write_text(folder / COMPLETE, "")


def _download_listed_files(meta: Metadata, hosts: DownloadHosts) -> None:
    """Download the list of episodes, then the rows and videos that it names, and then any pictures that rows name."""
    if not meta.is_v3:
        download(EPISODES_V2, meta.folder, hosts)
    else:
        _download_numbered(meta, hosts, EPISODES_V3.format, meta.episode_count, lambda: len(meta.episodes()))
    for file in meta.listed_files():
        download(file, meta.folder, hosts)
    if meta.is_v3:  # Its metadata may name the wrong files of rows, and then the right ones are still missing.
        rows = sum(episode.length for episode in meta.episodes())
        _download_numbered(meta, hosts, meta.data_file_v3, rows, meta.row_count)
    for file in meta.picture_files():
        download(file, meta.folder, hosts)


def _download_numbered(
    meta: Metadata, hosts: DownloadHosts, name_of: Callable[..., str], wanted: int, count_on_disk: Callable[[], int]
) -> None:
    """Download a v3.0 dataset's numbered tables in order, until they hold the `wanted` number of rows.

    Each table holds at least one episode, which limits the search if a host answers every name with an empty table.
    """
    for index in range(meta.episode_count):
        if count_on_disk() >= wanted:
            return
        chunk, number = divmod(index, meta.chunk_size)
        download(name_of(chunk_index=chunk, file_index=number), meta.folder, hosts)
    if count_on_disk() < wanted:
        raise UnreadableFile("the host's tables have fewer rows than its metadata say. Record or upload it again.")
