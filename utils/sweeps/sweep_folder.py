"""A sweep's folder: its commands, its snapshot of the code, and how each run last ended."""

import hashlib
import json
import os
import shlex
import shutil
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from filelock import BaseFileLock, Timeout

from configs.sweeps import Flags
from envs.data.data_source import DataSource
from envs.host.errors import UserError, command
from envs.host.files import UNFINISHED, require_format
from envs.host.locks import make_lock
from envs.host.text_files import read_text
from envs.host.values import show
from envs.simulators.task import parse_task
from utils.settings.agent_file import ROOT
from utils.settings.agent_source import COMMIT_FILE, OWN_FOLDER, collect_sources, git_commit
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve
from utils.storage.run_records import read_json, write_json

FORMAT_VERSION = 1
MANIFEST, COMMANDS = "sweep.json", "commands.txt"
DONE = ("finished", "diverged")  # running either again would change nothing
_CODE = ("agents", "configs", "envs", "scripts", "utils")
_DATA_FLAGS = ("env", "preset", "dataset", "data_dir", "generate_episodes")


class Command(NamedTuple):
    line: int  # from 1
    words: list[str]

    @property
    def key(self) -> str:
        """By content, so an edited line is a new run and a moved one is not."""
        return hashlib.sha256(json.dumps(self.words).encode()).hexdigest()[:12]

    @property
    def flags(self) -> dict[str, str]:
        return parse_flags(self.words[2:])


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.manifest = read_json(self.path / MANIFEST)
        if not self.manifest:
            raise UserError(
                f"{path} is not a sweep folder: no {MANIFEST} reads. Make one with {command('sweep')} write."
            )
        require_format(self.manifest.get("format_version"), FORMAT_VERSION, path)
        self.commands = []
        for number, line in enumerate(read_text(self.path / COMMANDS).split("\n"), start=1):
            try:
                words = shlex.split(line, comments=True)
            except ValueError as error:
                raise UserError(f"{self.path / COMMANDS}, line {number}: {error}. Mend its quotes.") from None
            self.commands += [Command(number, words)] if words else []

    def log(self, run: Command) -> Path:
        return self.path / "logs" / f"{run.key}.log"

    def lock(self, run: Command) -> BaseFileLock:
        return make_lock(self.path / "state" / f"{run.key}.lock")

    def record(self, run: Command, state: str, error: str = "") -> None:
        write_json(self.path / "state" / f"{run.key}.json", {"state": state, "error": error})

    def outcome(self, run: Command) -> tuple[str, str]:
        """The run's state, and its last error."""
        recorded = read_json(self.path / "state" / f"{run.key}.json") or {"state": "not started", "error": ""}
        if recorded["state"] == "running":
            try:
                with self.lock(run).acquire(blocking=False):
                    return "failed", "Its job was killed: by a time or memory limit, or with its node."
            except Timeout:
                pass
        return recorded["state"], recorded["error"]

    def sources(self) -> list[DataSource]:
        return sources_of([run.flags for run in self.commands])


def sources_of(runs: list[Flags]) -> list[DataSource]:
    sources = {}
    for items in {tuple((name, run[name]) for name in _DATA_FLAGS if name in run) for run in runs}:
        config = resolve(dict(items))
        task = parse_task(config.env)
        task = parse_task(task.domain) if task.domain else task  # a domain's tasks share its data
        source = DataSource(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes)
        sources[repr(source)] = source
    return [sources[name] for name in sorted(sources)]


def write_folder(out: Path, runs: list[Flags], scripts: dict[str, str], manifest: dict[str, Any]) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(f"{out} exists, and a sweep is never overwritten. Choose another --out.")
    staging = out.with_name(f".{out.name}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        agents = _snapshot_code(staging / "code", runs)
        lines = [_command_line(run | {"agent": agents[run["agent"]]}) for run in runs]
        (staging / COMMANDS).write_text("".join(lines), encoding="utf-8")
        for name, script in scripts.items():
            (staging / name).write_text(script, encoding="utf-8")
        for name in ("logs", "state"):
            (staging / name).mkdir()
        write_json(staging / MANIFEST, {"format_version": FORMAT_VERSION} | manifest)
        staging.replace(out)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _command_line(run: Flags) -> str:
    paths = {name: os.path.abspath(os.path.expanduser(run[name])) for name in ("save_dir", "data_dir") if name in run}
    words = [f"--{name}={shlex.quote(show(value))}" for name, value in (run | {"save_dir": "runs"} | paths).items()]
    line = " ".join(["python", "code/main.py", *words])
    if len(line.splitlines()) > 1:
        raise UserError(f"A flag holds a line break, and {COMMANDS} has one run a line. Take it out.")
    return line + "\n"


def _snapshot_code(code: Path, runs: list[Flags]) -> dict[str, str]:
    """Returns what to call each agent from inside the folder."""
    for name in _CODE:
        shutil.copytree(ROOT / name, code / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    shutil.copy(ROOT / "main.py", code)
    (code / COMMIT_FILE).write_text(git_commit() or "")
    for env in {run["env"] for run in runs if ":" in run["env"]}:
        if (module := Path(f"{env.partition(':')[0]}.py")).is_file():
            shutil.copy(module, code)
    agents = {run["agent"]: run["agent"] for run in runs}
    for index, path in enumerate(Path(agent) for agent in list(agents) if agent.endswith(".py")):
        for name, source in collect_sources(path).items():
            if name.startswith(f"{OWN_FOLDER}/"):
                copy = code / OWN_FOLDER / str(index) / name.partition("/")[2]
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(source)
        agents[str(path)] = f"code/{OWN_FOLDER}/{index}/{path.name}"
    return agents
