"""Writes and reads a sweep's folder, which holds its commands, a copy of the code, and how each run last ended."""

import contextlib
import csv
import hashlib
import io
import json
import os
import shlex
import shutil
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from filelock import BaseFileLock, Timeout

from configs.sweeps import Flags
from envs.data.data_source import DataSource, sources_in
from envs.host.errors import UserError, command
from envs.host.files import UNFINISHED, guard_folder, require_format
from envs.host.locks import make_lease, make_lock
from envs.host.text_files import read_text
from envs.host.values import show
from envs.simulators.task import parse_task
from utils.settings.agent_file import ROOT
from utils.settings.agent_source import COMMIT_FILE, OWN_FOLDER, collect_sources, git_commit
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import read_json, write_json
from utils.storage.upgrades import folder_in_log
from utils.sweeps.job_record import JOBS
from utils.sweeps.run_state import DONE, MOST_STARTS, RunState

FORMAT_VERSION = 2
MANIFEST = "sweep.json"  # The file that names the sweep's jobs and its sbatch file.
COMMANDS = "commands.txt"  # The file that has the command of one run on each line.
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
        self._text = ""
        self.commands: list[Command] = []
        self.read_commands()

    @property
    def is_format_1(self) -> bool:
        """Return whether an earlier release wrote this sweep. Its jobs run that release's code (see format_1.py)."""
        return bool(self.manifest["format_version"] == 1)

    def read_commands(self) -> None:
        """Bring `commands` up to date with commands.txt, which the user may edit at any time."""
        text = read_text(self.path / COMMANDS)
        if text != self._text:
            self.commands = _parse_commands(text, self.path / COMMANDS)
            self._text = text

    def log(self, run: Command) -> Path:
        """Return the path of the file that collects all that this run prints."""
        return self.path / "logs" / f"{run.key}.log"

    def folder_report(self, run: Command) -> Path:
        """Return the path of the file in which this run says where its run folder is."""
        return self.path / "state" / f"{run.key}.folder.json"

    def run_folder(self, run: Command) -> Path | None:
        """Return the folder that holds this run's config, CSV files and checkpoints, or None if it has made none."""
        if self.is_format_1:
            folder = folder_in_log(self.log(run))  # The code in such a sweep writes no report.
        else:
            folder = read_json(self.folder_report(run)).get("folder")
        return self.path / folder if folder else None

    def last_step(self, run: Command) -> int | None:
        """Return the last step that the run has logged in its train.csv, or None if it has logged none."""
        folder = self.run_folder(run)
        try:
            return int(read_rows(folder / "train.csv")[-1]["step"]) if folder else None
        except (OSError, LookupError, ValueError, TypeError, csv.Error):
            return None  # A damaged file is for the run itself to report. It must not end the job.

    def has_trained_since(self, run: Command, step: int | None) -> bool:
        """Return whether the run has logged a later step than this earlier answer of `last_step`."""
        last_step = self.last_step(run)
        return last_step is not None and (step is None or last_step > step)

    def lock(self, run: Command) -> BaseFileLock:
        """Return the lock that a runner holds while this run is in progress. It is not acquired yet."""
        path = self.path / "state" / f"{run.key}.lock"
        # Jobs on all nodes compete for the same runs, and on some clusters `flock` only works within one node.
        return make_lock(path) if self.is_format_1 else make_lease(path)

    def record(self, run: Command, state: str, error: str = "", **changes: Any) -> None:
        """Save the run's state, such as "running" or "failed", its error message, and other fields of `RunState`."""
        changed = replace(self.stored_state(run), state=state, error=error, pid=os.getpid(), **changes)
        write_json(self._state_file(run), asdict(changed))

    def stored_state(self, run: Command) -> RunState:
        """Return the run's state as it was recorded. A run whose job was killed is still recorded as running."""
        stored = RunState(**read_json(self._state_file(run)))
        if stored.starts >= MOST_STARTS and self.has_trained_since(run, stored.step):
            return replace(stored, starts=0)  # Its last start did lead somewhere.
        return stored

    def state_of(self, run: Command) -> RunState:
        """Return the run's true state."""
        state = self.stored_state(run)
        if state.state == "running" and not self._is_locked_by(run, state.pid):
            earlier, state = state, self.stored_state(run)  # It may have ended, or started again, just now.
            if (state.state, state.job, state.pid) == ("running", earlier.job, earlier.pid):
                error = "Its job was killed, by a time or memory limit or because its node went down."
                state = replace(state, state="failed", error=error)
        if state.starts >= MOST_STARTS and state.state not in (*DONE, "running"):
            note = f"It was started {state.starts} times and trained no further, so no job takes it."
            return replace(state, error=f"{state.error} {note}".strip())
        return state

    def _is_locked_by(self, run: Command, pid: int) -> bool:
        """Return whether the runner with this process id is alive and still holds the run's lock."""
        lock = self.lock(run)
        try:
            with lock.acquire(blocking=False):
                return False
        except Timeout:
            # The holder may be another process that is only asking the same question.
            return self.is_format_1 or getattr(lock, "pid", None) == pid

    def states(self) -> list[RunState]:
        """Return the true state of every run."""
        return [self.state_of(run) for run in self.commands]

    def outcome(self, run: Command) -> tuple[str, str]:
        """Return the run's state and its last error message, which is empty if there was no error."""
        state = self.state_of(run)
        return state.state, state.error

    def reopen_runs(self) -> None:
        """Give a fresh set of tries to every run that is neither done nor running, including cancelled ones."""
        for run in self.commands:
            state = self.stored_state(run)
            if state.state not in DONE and state != state.reopened():
                timeout = 0 if state.state == "running" else 1  # A job that only looks at a run lets go at once.
                with contextlib.suppress(Timeout), self.lock(run).acquire(timeout=timeout):
                    write_json(self._state_file(run), asdict(self.stored_state(run).reopened()))

    def sources(self) -> list[DataSource]:
        """Return the data sources that the sweep's runs need, each once."""
        return sources_of([run.flags for run in self.commands])

    def _state_file(self, run: Command) -> Path:
        return self.path / "state" / f"{run.key}.json"


def _parse_commands(text: str, path: Path) -> list[Command]:
    """Return the commands in the text of a commands.txt. Blank lines and comments count only in the line numbers."""
    commands = []
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            words = _split_words(line)
        except ValueError as error:
            raise UserError(f"{path}, line {number}: {error}. Fix the quotes on that line.") from None
        if words:
            commands.append(Command(number, words))
    return commands


def _split_words(line: str) -> list[str]:
    """Split a line as a shell does. A # starts a comment only at the start of a word, which shlex doesn't know."""
    stream = io.StringIO(line)
    lexer = shlex.shlex(stream, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    words = []
    while (rest := line[stream.tell() :].lstrip(lexer.whitespace)) and not rest.startswith("#"):
        words.append(next(lexer))
    return words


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
        for source in sources_in(task, config.dataset, Path(config.data_dir).expanduser(), config.generate_episodes):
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
        for name in ("logs", JOBS):
            (staging / name).mkdir(parents=True)
        write_json(staging / MANIFEST, {"format_version": FORMAT_VERSION} | manifest)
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
