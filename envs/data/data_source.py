"""From `--dataset` to files on disk. One kind of data never stands in for another."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from envs.data.download import ROBOMIMIC_VERSION, DownloadError, download, hosts_of
from envs.data.download_hosts import DownloadHosts
from envs.data.formats import minari
from envs.data.generate import generate, generated_path
from envs.host.errors import UserError, command, suggest
from envs.host.files import sha256
from envs.host.npz import NpzReader
from envs.simulators.observations import natural
from envs.simulators.oracles import has_oracle
from envs.simulators.task import Task

KINDS = ("official", "standard", "generated")
# The paper trains on the 100M sets of the first two, and the third has no other.
SHARDED_DOMAINS = ("puzzle-4x4-play", "cube-quadruple-play", "cube-octuple-play")
NO_STANDARD_FILE = (
    "antmaze-giant-explore",
    "humanoidmaze-teleport-navigate",
    "humanoidmaze-teleport-stitch",
    "cube-octuple-play",
    "cube-octuple-noisy",
)
SHARD_COUNT = 100


def check_kind(task: Task, dataset: str) -> None:
    if not (task.domain or task.is_robomimic or (dataset == "generated" and has_oracle(task))) and dataset in KINDS:
        raise UserError(
            f"Only OGBench and Robomimic have {dataset} data. For --env={task.name}, pass --dataset=FILE.npz."
        )


@dataclass(frozen=True)
class DataSource:
    task: Task
    dataset: str  # one of KINDS, or a path
    data_dir: Path
    generate_episodes: int = 1000

    @property
    def kind(self) -> str:
        return self.dataset if self.dataset in KINDS else "path"

    @property
    def is_official_shards(self) -> bool:
        return self.dataset == "official" and self.task.domain in SHARDED_DOMAINS

    def official_names(self) -> list[str]:
        """Relative to the host and to the data folder."""
        domain = self.task.domain
        if self.task.is_robomimic:  # the multi-human demonstrations
            return [f"{ROBOMIMIC_VERSION}/{self.task.name.partition('-')[2]}/mh/low_dim_v15.hdf5"]
        if self.is_official_shards:
            return [f"{domain}-100m-v0/{domain}-v0-{index:03d}.npz" for index in range(SHARD_COUNT)]
        return [f"{domain}-v0.npz"]

    def missing(self) -> list[Path]:
        return [path for path in self._expected() if not path.exists()]

    def _expected(self) -> list[Path]:
        if self.kind == "path":
            return [Path(self.dataset).expanduser()]
        if self.kind == "generated":
            return [generated_path(self.task, self.data_dir, self.generate_episodes)]
        return [self.data_dir / name for name in self.official_names()]

    def require_obtainable(self) -> None:
        """Refuses a file that no host has, before any is asked."""
        domain = self.task.domain
        if self.kind in KINDS[:2] and domain in NO_STANDARD_FILE and not self.is_official_shards and self.missing():
            ways = ["--dataset=official for its 100M set"] * (domain in SHARDED_DOMAINS)
            ways += ["--dataset=generated"] * has_oracle(self.task) + ["--dataset=FILE for data of your own"]
            raise UserError(f"OGBench publishes no {self.dataset} dataset for {domain}. Pass {', or '.join(ways)}.")

    def fetch(self) -> None:
        self.require_obtainable()
        if self.kind == "generated":
            generate(self.task, self.data_dir, self.generate_episodes)
        elif self.kind != "path":
            known = DownloadHosts(hosts_of(self.official_names()[0]))
            for name in self.official_names():
                download(name, self.data_dir, known)

    def files(self, rerun: str) -> list[Path]:
        """Downloads or generates a missing file. `rerun` is the user's command, for the remedies to build on."""
        if self.kind == "path":
            return _files_at(self._expected()[0])
        if self.is_official_shards and (missing := self.missing()):
            other = "make data here:" if self.task.domain in NO_STANDARD_FILE else "use the small set:"
            kind = "generated" if self.task.domain in NO_STANDARD_FILE else "standard"
            raise UserError(
                f"The official {self.task.domain} is 100 shards, and {len(missing)} are not in {missing[0].parent}."
                f"\n  Fetch them:            {command('data')} download --env={self.task.domain}"
                f"\n  Or {other:<20}{rerun} --dataset={kind}"
            )
        try:
            self.fetch()
        except DownloadError as error:
            generated = f"\n  Or train on data made here by a scripted oracle: {rerun} --dataset=generated"
            raise UserError(
                f"{error}\n  Get the file another way and put it at {self._expected()[0]}"
                + (generated if has_oracle(self.task) else f"\n  Or train on a file of yours: {rerun} --dataset=FILE")
            ) from None
        return self._expected()


def locate(dataset: str) -> Path | None:
    """The one dataset that a path or a Minari id stands for. None if there is none, or it is a folder of shards."""
    path = Path(dataset).expanduser()
    if not path.exists():
        return minari.by_id(dataset)
    return minari.locate(path) or (path if path.is_file() else None)


def _files_at(path: Path) -> list[Path]:
    if single := locate(str(path)):
        return [single]
    if not path.is_dir():
        near = suggest(path.name, [*KINDS, *(x.name for x in path.parent.glob("*") if x.suffix in (".npz", ".hdf5"))])
        raise UserError(
            f"There is no dataset at {path}, and no local Minari dataset of that id. {near or 'Check the path.'}"
        )
    # Hidden files are partial downloads, or the metadata that macOS leaves beside a copy.
    for ending in ("npz", "hdf5|h5"):
        pattern = re.compile(rf"[^.].*(?<!-val)\.({ending})", re.IGNORECASE)
        if names := [file.name for file in path.iterdir() if pattern.fullmatch(file.name)]:
            return [path / name for name in sorted(names, key=natural)]
    raise UserError(f"{path} holds no .npz or HDF5 shards (-val files are skipped). Give a dataset, or shards' folder.")


def checksum(files: list[Path]) -> str:
    """A file's SHA-256. For .npz shards, which would take minutes, that of the CRC-32s in each archive's index."""
    if files[0].is_dir():
        files = sorted(files[0].glob("*/part-*"))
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
