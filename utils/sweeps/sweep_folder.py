"""Writes and reads a sweep's folder, which holds its commands, a copy of the code, and how each run last ended."""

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
from envs.host.files import UNFINISHED, guard_folder, require_format
from envs.host.locks import make_lock
from envs.host.text_files import read_text
from envs.host.values import show
from envs.simulators.task import parse_task
from utils.settings.agent_file import ROOT
from utils.settings.agent_source import COMMIT_FILE, OWN_FOLDER, collect_sources, git_commit
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve
from utils.storage.run_records import read_json, write_json
from utils.storage.upgrades import folder_in_log

FORMAT_VERSION = 1
MANIFEST = "sweep.json"  # The file that describes the sweep's job arrays.
COMMANDS = "commands.txt"  # The file that has the command of one run on each line.
DONE = ("finished", "diverged")  # The states in which starting a run again would change nothing.
_CODE_FOLDERS = ("agents", "configs", "envs", "scripts", "utils")
_DATA_FLAGS = ("env", "preset", "dataset", "data_dir", "generate_episodes")  # The flags that decide a run's dataset.


class Command(NamedTuple):
    """One line of commands.txt, which is the command of one run."""

    line: int  # The line's number, counted from 1.
    words: list[str]  # The line as a shell would split it: "python", "code/main.py", and then the flags.

    @property
    def key(self) -> str:
        """Return the name of this run's log, lock and state files.

        It is a hash of the words, so an edited line is a new run and a moved line is not.
        """
        return hashlib.sha256(json.dumps(self.words).encode()).hexdigest()[:12]

    @property
    def flags(self) -> dict[str, str]:
        """Return the flags that this command gives to main.py, by name."""
        return parse_flags(self.words[2:])


class SweepFolder:
    """A sweep's folder on disk, with its manifest (sweep.json), its commands, and each run's log and state."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.manifest = read_json(self.path / MANIFEST)
        if not self.manifest:
            raise UserError(
                f"{path} is not a sweep folder: its {MANIFEST} is missing or damaged. "
                f"Make one with {command('sweep')} write."
            )
        require_format(self.manifest.get("format_version"), FORMAT_VERSION, path)
        guard_folder(self.path / "state", (self.path / MANIFEST).exists)
        self.commands = _read_commands(self.path / COMMANDS)

    def log(self, run: Command) -> Path:
        """Return the path of the file that collects all that this run prints."""
        return self.path / "logs" / f"{run.key}.log"

    def folder_report(self, run: Command) -> Path:
        """Return the path of the file in which this run says where its run folder is."""
        return self.path / "state" / f"{run.key}.folder.json"

    def run_folder(self, run: Command) -> Path | None:
        """Return the folder that holds this run's config, CSV files and checkpoints, or None if it has made none."""
        if self.manifest.get("reports_folders"):
            folder = read_json(self.folder_report(run)).get("folder")
        else:
            folder = folder_in_log(self.log(run))  # The code in a sweep from an earlier release writes no report.
        return self.path / folder if folder else None

    def lock(self, run: Command) -> BaseFileLock:
        """Return the lock that a runner holds while this run is in progress. It is not acquired yet."""
        return make_lock(self.path / "state" / f"{run.key}.lock")

    def record(self, run: Command, state: str, error: str = "") -> None:
        """Save the run's state, such as "running" or "failed", and its error message if it has one."""
        write_json(self._state_file(run), {"state": state, "error": error})

    def outcome(self, run: Command) -> tuple[str, str]:
        """Return the run's state and its last error message, which is empty if there was no error."""
        recorded = read_json(self._state_file(run)) or {"state": "not started", "error": ""}
        if recorded["state"] == "running":
            try:
                # If the lock is free, the runner that held it died before it could record how the run ended.
                with self.lock(run).acquire(blocking=False):
                    return "failed", "Its job was killed, by a time or memory limit or because its node went down."
            except Timeout:
                pass
        return recorded["state"], recorded["error"]

    def sources(self) -> list[DataSource]:
        """Return the data sources that the sweep's runs need, each once."""
        return sources_of([run.flags for run in self.commands])

    def _state_file(self, run: Command) -> Path:
        return self.path / "state" / f"{run.key}.json"


def _read_commands(path: Path) -> list[Command]:
    """Return the commands in a commands.txt. Blank lines and comments are skipped, but count in the line numbers."""
    commands = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        try:
            words = shlex.split(line, comments=True)
        except ValueError as error:
            raise UserError(f"{path}, line {number}: {error}. Fix the quotes on that line.") from None
        if words:
            commands.append(Command(number, words))
    return commands


def sources_of(runs: list[Flags]) -> list[DataSource]:
    """Return the data sources that runs with these flags need, each once and in a fixed order."""
    # Thousands of runs share a few datasets, so each distinct choice of data is resolved only once.
    data_choices = set()
    for run in runs:
        data_choices.add(tuple((name, run[name]) for name in _DATA_FLAGS if name in run))
    sources = {}
    for data_flags in data_choices:
        config = resolve(dict(data_flags))
        task = parse_task(config.env)
        if task.domain:
            task = parse_task(task.domain)  # All the tasks of a domain share its data.
        source = DataSource(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes)
        sources[repr(source)] = source
    return [sources[name] for name in sorted(sources)]


def write_folder(out: Path, runs: list[Flags], scripts: dict[str, str], manifest: dict[str, Any]) -> None:
    """Create the sweep folder `out`, with a command for each run, the sbatch `scripts`, and a copy of the code.

    The folder is built under a hidden name and then renamed, so an error leaves no half-written sweep.
    Raise UserError if `out` exists and is anything but an empty folder.
    """
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(f"{out} exists, and a sweep is never overwritten. Choose another --out.")
    staging = out.with_name(f".{out.name}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        _copy_project(staging / "code")
        _copy_environment_modules(staging / "code", runs)
        agents = _copy_agent_files(staging / "code", runs)
        lines = [_command_line(run | {"agent": agents[run["agent"]]}) for run in runs]
        (staging / COMMANDS).write_text("".join(lines), encoding="utf-8")
        for name, script in scripts.items():
            (staging / name).write_text(script, encoding="utf-8")
        for name in ("logs", "state"):
            (staging / name).mkdir()
        write_json(staging / MANIFEST, {"format_version": FORMAT_VERSION, "reports_folders": True} | manifest)
        staging.replace(out)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _command_line(run: Flags) -> str:
    """Return the line of commands.txt that starts a run with these flags."""
    flags = run | {"save_dir": "runs"}
    # The command runs from the sweep's folder, so the folders that the user named must be absolute.
    for name in ("save_dir", "data_dir"):
        if name in run:
            flags[name] = os.path.abspath(os.path.expanduser(run[name]))
    words = [f"--{name}={shlex.quote(show(value))}" for name, value in flags.items()]
    line = " ".join(["python", "code/main.py", *words])
    if len(line.splitlines()) > 1:
        raise UserError(f"A flag holds a line break, but each run must fit on one line of {COMMANDS}. Take it out.")
    return line + "\n"


def _copy_project(code: Path) -> None:
    """Copy the project's code into the folder `code`, so that later edits don't reach queued jobs."""
    for name in _CODE_FOLDERS:
        shutil.copytree(ROOT / name, code / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    shutil.copy(ROOT / "main.py", code)
    (code / COMMIT_FILE).write_text(git_commit() or "")


def _copy_environment_modules(code: Path, runs: list[Flags]) -> None:
    """Copy the module of each --env=MODULE:NAME into the folder `code`, if it is a file in the working folder."""
    for env in {run["env"] for run in runs if ":" in run["env"]}:
        module_name, _, _ = env.partition(":")
        module = Path(f"{module_name}.py")
        if module.is_file():
            shutil.copy(module, code)


def _copy_agent_files(code: Path, runs: list[Flags]) -> dict[str, str]:
    """Copy the user's own agent files into the folder `code`, and return what each --agent becomes in commands.txt."""
    agents = {run["agent"]: run["agent"] for run in runs}
    agent_files = [Path(agent) for agent in agents if agent.endswith(".py")]
    for index, path in enumerate(agent_files):
        for name, source in collect_sources(path).items():
            if name.startswith(f"{OWN_FOLDER}/"):
                copy = code / OWN_FOLDER / str(index) / name.removeprefix(f"{OWN_FOLDER}/")
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(source)
        agents[str(path)] = f"code/{OWN_FOLDER}/{index}/{path.name}"
    return agents
