"""Downloads a Minari dataset by its id, such as D4RL/pen/cloned-v2, from Minari's account on the Hugging Face hub."""

import json
import os
import re
from pathlib import Path

from envs.data.download import DownloadError, download, users_host
from envs.data.download_hosts import DownloadHosts
from envs.data.formats.minari import MAIN, METADATA
from envs.host.errors import UserError

HUB = "https://huggingface.co/datasets/farama-minari"


def is_minari_id(name: str) -> bool:
    """Return whether a value of --dataset is written as GROUP/NAME-vN or GROUP/SUBGROUP/NAME-vN, and is no path."""
    return bool(re.fullmatch(r"(\w[\w-]*/)+\w[\w-]*-v\d+", name, re.ASCII)) and not os.path.exists(name)


def download_folder(minari_id: str, data_dir: Path) -> Path:
    """Return the folder that holds the downloaded files of this dataset."""
    return data_dir / "minari" / minari_id / "data"


def _hosts(minari_id: str) -> DownloadHosts:
    """Return the addresses that may have the dataset's files. The id's first part names a repository on the hub."""
    repository, _, inside = minari_id.partition("/")
    on_the_hub = f"{repository}/resolve/main/{inside}/data"
    own_host = users_host()
    if not own_host:
        return DownloadHosts([f"{HUB}/{on_the_hub}"])
    # A host of the user's may serve Minari's local folder, or mirror the hub's addresses.
    layouts = (f"{minari_id}/data", f"farama-minari/{on_the_hub}", on_the_hub)
    return DownloadHosts(f"{own_host}/{layout}" for layout in layouts)


def download_metadata(minari_id: str, data_dir: Path) -> Path:
    """Download the small file that names the dataset's environment, unless it is there. Return its folder."""
    folder = download_folder(minari_id, data_dir)
    try:
        download(METADATA, folder, _hosts(minari_id))
    except DownloadError as error:
        raise UserError(
            f"There is no dataset at {minari_id}, and no Minari dataset of that id is here or could be fetched. "
            f"{error} Check the path or the id, or put the dataset's files in {folder}."
        ) from None
    return folder


def expected_files(minari_id: str, data_dir: Path) -> list[Path]:
    """Return the dataset's files. Until its metadata have been downloaded, only that one file is known."""
    folder = download_folder(minari_id, data_dir)
    if not (folder / METADATA).exists():
        return [folder / METADATA]
    try:
        metadata = json.loads((folder / METADATA).read_bytes())
        data_format = metadata.get("data_format", "hdf5")
        if data_format not in ("arrow", "parquet"):
            return [folder / MAIN]
        return [folder / f"{episode}/part-0.{data_format}" for episode in range(metadata["total_episodes"])]
    except (ValueError, TypeError, KeyError, AttributeError):
        raise UserError(f"{folder / METADATA} is damaged. Delete it, and it is downloaded again.") from None


def download_dataset(minari_id: str, data_dir: Path) -> None:
    """Download whatever is missing of the dataset."""
    folder, hosts = download_metadata(minari_id, data_dir), _hosts(minari_id)
    for path in expected_files(minari_id, data_dir):
        download(path.relative_to(folder).as_posix(), folder, hosts)
