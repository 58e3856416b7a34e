"""Turns the value of `--dataset` into files on disk. One kind of data is never used in place of another."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from envs.data import lerobot_hub, minari_hub
from envs.data.download import ROBOMIMIC_VERSION, DownloadError, download, hosts_of
from envs.data.download_hosts import DownloadHosts
from envs.data.formats import lerobot_files, minari
from envs.data.generate import generate, generated_path
from envs.data.lerobot_hub import COMPLETE, download_dataset, is_hub_id
from envs.host.errors import UserError, command, suggest
from envs.host.files import sha256
from envs.host.npz import NpzReader
from envs.simulators.d4rl_names import d4rl_advice
from envs.simulators.observations import natural
from envs.simulators.oracles import has_oracle
from envs.simulators.task import Task

KINDS = ("official", "standard", "generated")
# The official data of these domains is a set of 100M transitions in shards. The paper trains on that set for the first
# two, and the third has no other.
SHARDED_DOMAINS = ("puzzle-4x4-play", "cube-quadruple-play", "cube-octuple-play")
# OGBench publishes no dataset of the standard size for these domains.
NO_STANDARD_FILE = (
    "antmaze-giant-explore",
    "humanoidmaze-teleport-navigate",
    "humanoidmaze-teleport-stitch",
    "cube-octuple-play",
    "cube-octuple-noisy",
)
SHARD_COUNT = 100
_HDF5 = "hdf5|h5"


def split_datasets(text: str) -> list[str]:
    """Return the datasets that a value of `--dataset` lists. A path that exists is never split at its commas."""
    pieces, datasets = text.split(","), []
    while pieces:
        counts = range(len(pieces), 0, -1)
        count = next((n for n in counts if os.path.exists(os.path.expanduser(",".join(pieces[:n])))), 0)
        datasets.append(",".join(pieces[:count]) if count else pieces[0].strip())
        del pieces[: count or 1]
    if "," in text and not all(datasets):
        raise UserError(f"--dataset={text} has an empty entry. Write the datasets as A,B.")
    return datasets


def check_kind(task: Task, dataset: str) -> None:
    """Raise `UserError` if `dataset` asks for official, standard or generated data of an environment that has none."""
    is_benchmark = bool(task.domain) or task.is_robomimic
    for kind in split_datasets(dataset):
        can_generate = kind == "generated" and has_oracle(task)
        if kind in KINDS and not (is_benchmark or can_generate):
            raise UserError(
                d4rl_advice(task.name)
                or f"Only OGBench and Robomimic have {kind} data. For --env={task.name}, pass --dataset=FILE.npz."
            )


@dataclass(frozen=True)
class DataSource:
    """The place that a task's offline data comes from: a download, a scripted oracle, or a path of the user's."""

    task: Task
    dataset: str  # One of KINDS, a path, a Minari id, or a LeRobot dataset's hub id.
    data_dir: Path
    generate_episodes: int = 1000

    @property
    def kind(self) -> str:
        """Return one of `KINDS`, "hub" or "minari" for a LeRobot or Minari dataset to download, or else "path"."""
        if self.dataset in KINDS:
            return self.dataset
        is_minari_id = minari_hub.is_minari_id(self.dataset)
        if not (is_minari_id or is_hub_id(self.dataset)) or locate(self.dataset):
            return "path"
        # A name such as me/arm-v2 has both forms. It is LeRobot's if that download has begun.
        has_lerobot_info = lerobot_files.locate(lerobot_hub.download_folder(self.dataset, self.data_dir))
        return "minari" if is_minari_id and not has_lerobot_info else "hub"

    @property
    def is_official_shards(self) -> bool:
        """Return whether the data is one of OGBench's 100M sets, which come as shards."""
        return self.dataset == "official" and self.task.domain in SHARDED_DOMAINS

    def official_names(self) -> list[str]:
        """Return the paths of the published files, which are the same under the host's URL and in the data folder."""
        domain = self.task.domain
        if self.task.is_robomimic:
            task_name = self.task.name.removeprefix("robomimic-")
            return [f"{ROBOMIMIC_VERSION}/{task_name}/mh/low_dim_v15.hdf5"]  # "mh" is the multi-human demonstrations.
        if self.is_official_shards:
            return [f"{domain}-100m-v0/{domain}-v0-{index:03d}.npz" for index in range(SHARD_COUNT)]
        return [f"{domain}-v0.npz"]

    def missing(self) -> list[Path]:
        """Return the files of this source that are not on disk yet."""
        last_file = COMPLETE if self.kind == "hub" else ""
        return [path for path in self._expected_paths() if not (path / last_file).exists()]

    def _expected_paths(self) -> list[Path]:
        if self.kind == "path":
            return [Path(self.dataset).expanduser()]
        if self.kind == "hub":
            return [lerobot_hub.download_folder(self.dataset, self.data_dir)]
        if self.kind == "minari":
            return minari_hub.expected_files(self.dataset, self.data_dir)
        if self.kind == "generated":
            return [generated_path(self.task, self.data_dir, self.generate_episodes)]
        return [self.data_dir / name for name in self.official_names()]

    def require_obtainable(self) -> None:
        """Raise `UserError` if the dataset is missing and was never published, before any host is asked for it."""
        domain = self.task.domain
        is_download = self.kind in ("official", "standard")
        is_unpublished = domain in NO_STANDARD_FILE and not self.is_official_shards
        if not (is_download and is_unpublished and self.missing()):
            return
        remedies = []
        if domain in SHARDED_DOMAINS:
            remedies.append("--dataset=official for its 100M set")
        if has_oracle(self.task):
            remedies.append("--dataset=generated")
        remedies.append("--dataset=FILE for data of your own")
        raise UserError(f"OGBench publishes no {self.dataset} dataset for {domain}. Pass {', or '.join(remedies)}.")

    def fetch_minari_metadata(self) -> Path | None:
        """Return the folder with the metadata of a Minari dataset to download, or None for any other source."""
        if self.kind != "minari":
            return None
        try:
            return minari_hub.download_metadata(self.dataset, self.data_dir)
        except UserError:
            if lerobot_hub.is_on_the_hub(self.dataset, self.data_dir):
                return None
            raise

    def fetch(self) -> None:
        """Download or generate the files that are missing. A path of the user's needs neither."""
        self.require_obtainable()
        self.fetch_minari_metadata()
        if self.kind == "generated":
            generate(self.task, self.data_dir, self.generate_episodes)
        elif self.kind == "hub":
            download_dataset(self.dataset, self._expected_paths()[0])
        elif self.kind == "minari":
            minari_hub.download_dataset(self.dataset, self.data_dir)
        elif self.kind != "path":
            hosts = DownloadHosts(hosts_of(self.official_names()[0]))
            for name in self.official_names():
                download(name, self.data_dir, hosts)

    def files(self, rerun: str) -> list[Path]:
        """Return the dataset's files, after downloading or generating a missing one.

        Missing shards of a 100M set are not downloaded: that raises `UserError` with the command that fetches them.
        `rerun` is the user's own command, to which an error message adds the flag that would help.
        """
        if self.kind == "path":
            return _files_at(self._expected_paths()[0])
        missing_shards = self.missing() if self.is_official_shards else []
        if missing_shards:
            raise UserError(self._describe_missing_shards(missing_shards, rerun))
        try:
            self.fetch()
        except DownloadError as error:
            if self.kind in ("hub", "minari"):
                raise UserError(f"{error} Run this again later, and the download goes on.") from None
            if has_oracle(self.task):
                alternative = f"Or train on data made here by a scripted oracle: {rerun} --dataset=generated"
            else:
                alternative = f"Or train on a file of yours: {rerun} --dataset=FILE"
            raise UserError(
                f"{error}\n  Get the file another way and put it at {self._expected_paths()[0]}\n  {alternative}"
            ) from None
        if self.kind == "minari":
            return _files_at(minari_hub.download_folder(self.dataset, self.data_dir))
        return self._expected_paths()

    def _describe_missing_shards(self, missing: list[Path], rerun: str) -> str:
        if self.task.domain in NO_STANDARD_FILE:
            alternative = f"Or make data here:     {rerun} --dataset=generated"
        else:
            alternative = f"Or use the small set:  {rerun} --dataset=standard"
        return (
            f"The official {self.task.domain} is 100 shards, and {len(missing)} are not in {missing[0].parent}."
            f"\n  Fetch them:            {command('data')} download --env={self.task.domain}"
            f"\n  {alternative}"
        )


def sources_in(task: Task, dataset: str, data_dir: Path, generate_episodes: int = 1000) -> list[DataSource]:
    """Return the source of each dataset that a value of `--dataset` lists."""
    return [DataSource(task, name, data_dir, generate_episodes) for name in split_datasets(dataset)]


def folder_notes(files: list[Path], source: DataSource, interval: int) -> list[str]:
    """Return notes on how a run uses the files in a user's folder, who may expect that all of them are mixed."""
    folder = Path(source.dataset).expanduser()
    if source.kind != "path" or files[0].parent != folder or locate(source.dataset):
        return []
    notes, remedy = [], "To mix files in every batch, list them: --dataset=A,B."
    if len(files) > 1:
        use = f"take turns, for {interval:,} steps each" if interval else "are shards, and only the first is used"
        notes.append(f"Note: the {len(files):,} files in {folder} {use}. {remedy}")
    unused = sorted(set(_shards_in(folder, _HDF5)) - set(files))
    if unused:
        notes.append(
            f"Warning: {folder} has .npz files, so its HDF5 files, such as {unused[0].name}, are not read. {remedy}"
        )
    return notes


def locate(dataset: str) -> Path | None:
    """Return the single dataset that a path or a local id names, or None if it names nothing or a folder of shards."""
    path = Path(dataset).expanduser()
    if not path.exists():
        return minari.by_id(dataset) or (lerobot_files.in_local_cache(dataset) if is_hub_id(dataset) else None)
    if folder_dataset := minari.locate(path) or lerobot_files.locate(path):
        return folder_dataset
    return path if path.is_file() else None


def _files_at(path: Path) -> list[Path]:
    """Return the single dataset at `path`, or the shards in that folder in order of their numbers."""
    if single := locate(str(path)):
        return [single]
    if not path.is_dir():
        neighbours = [file.name for file in path.parent.glob("*") if file.suffix in (".npz", ".hdf5")]
        advice = d4rl_advice(path.name) or suggest(path.name, [*KINDS, *neighbours]) or "Check the path."
        raise UserError(f"There is no dataset at {path}, and no local Minari dataset of that id. {advice}")
    if shards := _shards_in(path, "npz") or _shards_in(path, _HDF5):
        return shards
    raise UserError(
        f"{path} holds no .npz or HDF5 shards (-val files are skipped). Give a dataset, or a folder of shards."
    )


def _shards_in(folder: Path, extensions: str) -> list[Path]:
    """Return the folder's files with one of these extensions, in order of their numbers."""
    # The pattern skips validation files, and hidden files, which are partial downloads or the metadata that macOS
    # leaves beside a copy.
    pattern = re.compile(rf"[^.].*(?<!-val)\.({extensions})", re.IGNORECASE)
    names = [file.name for file in folder.iterdir() if pattern.fullmatch(file.name)]
    return [folder / name for name in sorted(names, key=natural)]


def joint_checksum(checksums: list[str]) -> str:
    """Return the checksum of a mixture, given those of its datasets in order. A single dataset keeps its own."""
    return checksums[0] if len(checksums) == 1 else hashlib.sha256(",".join(checksums).encode()).hexdigest()


def files_inside(folder: Path) -> list[Path]:
    """Return the files that hold the data of a dataset that is a folder: LeRobot's, or Minari's in Arrow."""
    if lerobot_files.locate(folder):
        return lerobot_files.stored_files(folder)
    return sorted(folder.glob("*/part-*"))


def checksum(files: list[Path]) -> str:
    """Return a SHA-256 that identifies a dataset. A single file's is the hash of its bytes.

    Hashing every byte of .npz shards would take minutes, so the CRC-32s in each archive's index are hashed instead.
    """
    if files[0].is_dir():
        files = files_inside(files[0])
    if len(files) == 1:
        return sha256(files[0])
    digest = hashlib.sha256()
    for file in files:
        if file.suffix.lower() == ".npz":
            with NpzReader(file) as reader:
                digest.update(repr(reader.fingerprint()).encode())
        else:
            digest.update(sha256(file).encode())
    return digest.hexdigest()
