"""Which folder a run belongs in, and what is recorded there."""

import json
import platform
import re
import shlex
import shutil
import sys
import uuid
from collections.abc import Callable
from dataclasses import fields
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import Timeout
from ml_collections import ConfigDict

from configs.run import IDENTITY, SETTINGS
from envs.host.command_exit import Failed
from envs.host.errors import UserError
from envs.host.files import UNFINISHED, guard_folder, release_folder, write_text
from envs.host.locks import make_lock
from envs.host.progress import say
from envs.simulators.physics import REFERENCE, has_other_physics
from envs.simulators.task import TaskSetup
from utils.compute.jax_setup import describe_computation
from utils.runs.schedule import PhaseSettings
from utils.settings.agent_file import AGENTS, AgentFile
from utils.settings.agent_source import (
    collect_sources,
    fingerprint,
    git_commit,
    other_code,
    reads_online_updates,
    stored_name,
)
from utils.settings.departures import departures
from utils.settings.identity import SEED_MARK, Identity, differences, digest
from utils.settings.resolve import flatten
from utils.settings.task_setup import require_same_spaces, space_changes
from utils.storage.run_records import (
    FORMAT_VERSION,
    RECORD,
    STATUS,
    mujoco_versions,
    read_json,
    read_record,
    read_status,
    report_folder,
    unrecorded_keys,
    write_json,
)

PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy", "ogbench", "mujoco", "gymnasium", "ml_collections")
CLONING = "parts/cloning.py"


class RunFolder:
    """Finds or makes the folder of a run, and writes its config.json and status.json.

    The folder is locked against other processes until the `with` block ends, or this process does.
    """

    def __init__(
        self,
        config: ConfigDict,
        agent: AgentFile,
        sources: dict[str, bytes],
        data: dict[str, Any],
        before_making: Callable[[], None] = lambda: None,
    ) -> None:
        self._before_making = before_making  # It is called before a new folder is made, and may raise to prevent that.
        self._config, self._sources, self.data = config, sources, data
        self._facts = {
            "config": config.to_dict(),
            "identity": _identity(config, sources, data),
            "agent": {
                "name": agent.name,
                "file": stored_name(agent.path, agent.path),
                "tuned_as": agent.agent_class.tuned_as,
            },
            "data": data,
            "departures": departures(config),
            "other_code": other_code(config.env),
        }
        earlier_run = config.resume or config.init_from or config.pretrained
        if earlier_run:
            require_same_spaces(earlier_run, read_record(Path(earlier_run).expanduser())["data"], data)
        try:
            self.path = Path(config.resume).expanduser() if config.resume else self._find_or_make(agent.name)
            self._lock = make_lock(self.path / ".lock")
            self._lock.acquire(timeout=1)
        except Timeout:
            raise UserError(f"Another process is training {self.path}. Stop it, or choose another --seed.") from None
        except OSError as error:
            raise UserError(f"Can't write to {error.filename}: {error.strerror}. Choose another --save_dir.") from None
        self.record, self.status = read_record(self.path), read_status(self.path)
        report_folder(self.path)
        for half_written in list(self.path.rglob(f".*{UNFINISHED}")):  # A killed run leaves these behind.
            if half_written.is_dir():
                shutil.rmtree(half_written)
            else:
                half_written.unlink()
        guard_folder(self.path, self._is_in_place)

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        has_moved = isinstance(error, Exception) and not self._is_in_place()
        release_folder(self.path)
        self._lock.release()
        if has_moved:  # The move may show itself as any error, such as a log that can't be found.
            raise Failed(
                f"{self.path} was moved or deleted while the run was writing to it. To go on from its last "
                "checkpoint, move it back or pass its new place as --resume."
            ) from None

    def _is_in_place(self) -> bool:
        """Return whether the path still holds this run. After a move, the same command may have made another there."""
        try:
            record = read_json(self.path / RECORD)
        except OSError:  # A network file system may fail for a moment, which is no sign of a move.
            return True
        return bool(record) and record.get("id") == self.record.get("id")

    def _find_or_make(self, agent_name: str) -> Path:
        """Return the folder of the run with this identity. Make one if there is none, or if --fresh asks for it."""
        config, identity = self._config, self._facts["identity"]
        env = re.sub(r"[^\w.-]", "_", config.env)
        parent = Path(config.save_dir).expanduser() / config.run_group / env / agent_name
        if not parent.exists():
            self._before_making()
        parent.mkdir(parents=True, exist_ok=True)
        name = f"seed{config.seed}-{digest(identity)}"
        with make_lock(parent / f".seed{config.seed}.lock"):
            # Runs are compared by their records and not by their names, because --resume can change a run's identity.
            changes, repeats = {}, {}
            for sibling in sorted(parent.glob(f"seed{config.seed}-*")):
                try:
                    record = read_record(sibling)
                    changes[sibling] = _identity_changes(record, self._facts)
                    repeats[sibling] = record.get("repeat", 0)
                except UserError:
                    # An unreadable record matters only if it may be this run's. A folder with no record and no
                    # checkpoints is only what a worker wrote after its run had been moved.
                    holds_a_run = (sibling / RECORD).exists() or (sibling / "checkpoints").exists()
                    if sibling.name == name and holds_a_run:
                        raise
            # The nearest run has the fewest differences. Among equals, it is the latest repeat that --fresh made.
            nearest = min(changes, key=lambda sibling: (len(changes[sibling]), -repeats[sibling]), default=None)
            repeat = 0
            if nearest and not changes[nearest]:
                if not config.fresh or self._is_fresh_and_under_way(nearest):
                    return nearest
                say(f"This is a new run, beside {nearest.name}, as --fresh asks.")
                repeat = repeats[nearest] + 1
            elif nearest:
                say(f"This is a new run, beside {nearest.name}. It differs in: {'; '.join(changes[nearest])}.")
                if read_status(nearest)["state"] in ("running", "stopped"):
                    say(f"To finish that one instead: --resume={shlex.quote(str(nearest))}")
            while (parent / name).exists():
                name += "b"
            self._before_making()
            self._make(parent / name, repeat)
        return parent / name

    def _is_fresh_and_under_way(self, folder: Path) -> bool:
        """Return whether --fresh started that run, it has not ended, and no other code has been edited since.

        The same command resumes such a run, so that a requeued job does not start over each time.
        """
        record = read_record(folder)
        has_ended = read_status(folder)["state"] in ("finished", "diverged")
        return bool(record["config"].get("fresh")) and not has_ended and not self._edits_since(record)

    def _edits_since(self, record: dict[str, Any]) -> list[str]:
        """Return the names of the files outside the agent that have changed since the record was written."""
        current = self._facts["other_code"]
        recorded = record.get("other_code", current)
        return sorted(name for name in recorded | current if recorded.get(name) != current.get(name))

    def other_code_note(self) -> str:
        """Return a note if code outside the agent has changed since the run last trained, or else an empty string."""
        edited = self._edits_since(self.record)
        if not edited:
            return ""
        names = ", ".join(edited[:4])
        if len(edited) > 4:
            names += f" and {len(edited) - 4} more"
        return f"Other code has changed since it ran: {names}. To start another run beside it, add --fresh."

    def _make(self, path: Path, repeat: int) -> None:
        """Make a new run folder. It is filled under another name, so that a half-made folder is never seen."""
        staging = path.with_name(f".{path.name}{UNFINISHED}")
        shutil.rmtree(staging, ignore_errors=True)
        self._copy_code(staging / "agents")
        record = {"format_version": FORMAT_VERSION, **self._facts, **_software(), **describe_computation()}
        record |= {"changes": [], "earlier_agents": []}
        _write_record(staging, record | {"id": uuid.uuid4().hex[:12], "created": _now(), "repeat": repeat})
        staging.rename(path)

    def _copy_code(self, folder: Path) -> None:
        for name, source in self._sources.items():
            write_text(folder / name, source.decode(errors="surrogateescape"))

    def record_start(self, step: int) -> None:
        """Update config.json to this command's settings and software, and note in it what changed at `step`."""
        changes = _identity_changes(self.record, self._facts)
        if changes:
            say(f"Resuming with changes, which config.json records: {'; '.join(changes)}.")
            self._archive_agent(step)
        edited = self._edits_since(self.record)
        if edited:
            say(self.other_code_note())
            changes.append(f"other code: {', '.join(edited)}")
        packages, computation = _software()["packages"], describe_computation()
        earlier_packages = {name: old for name, old in self.record["packages"].items() if old != packages.get(name)}
        changes += differences(self.record["packages"], packages)
        rounding_changes = _computation_changes(self.record, computation)
        if rounding_changes:
            say(f"This run goes on with {'; '.join(rounding_changes)}, so it will round differently from here on.")
        if changes or rounding_changes:
            entry = {"step": step, "time": _now(), "what": changes + rounding_changes}
            self.record["changes"].append(entry | {"earlier_packages": earlier_packages} | computation)
        self.record |= self._facts | {"packages": packages}
        _write_record(self.path, self.record)
        self.set_status("running", step=step)

    def _archive_agent(self, step: int) -> None:
        """Set aside the agent's code and config that made the checkpoints so far, and copy in the current code."""
        name, staging = f"agents-until-{step}", self.path / f".agents{UNFINISHED}"
        earlier_agents = [entry for entry in self.record["earlier_agents"] if entry["until"] <= step]
        if all(entry["folder"] != name for entry in earlier_agents):
            keys, file = self.record["config"]["agent"], self.record["agent"]["file"]
            earlier_agents.append({"until": step, "folder": name, "file": file, "keys": keys})
        self.record["earlier_agents"] = earlier_agents
        self._copy_code(staging)
        if not (self.path / name).exists():
            (self.path / "agents").rename(self.path / name)
        shutil.rmtree(self.path / "agents", ignore_errors=True)
        staging.rename(self.path / "agents")

    def set_status(self, state: str, **facts: Any) -> None:
        """Write the state and the facts to status.json. Its earlier facts are kept, except for an error."""
        kept = {name: value for name, value in self.status.items() if name != "error"}
        self.status = kept | {"state": state, "time": _now(), **facts}
        write_json(self.path / STATUS, self.status)


def _identity_changes(record: dict[str, Any], facts: dict[str, Any]) -> list[str]:
    """Return a phrase for each way in which this command's identity or spaces differ from a stored run's."""
    identity = facts["identity"]
    keys_added_since = {name: value for name, value in unrecorded_keys(record).items() if name in identity}
    changes = differences(keys_added_since | record["identity"], identity)
    already_named = {change.partition("=")[0] for change in changes}
    for change in space_changes(record["data"], facts["data"]):
        if change.partition("=")[0] not in already_named:
            changes.append(change)
    return changes


def _computation_changes(record: dict[str, Any], now: dict[str, str]) -> list[str]:
    """Return how the device, loop and precision differ from the run's last start. An old run may not record them."""
    for start in reversed([record, *record["changes"]]):
        if "loop" in start:
            return differences({name: start[name] for name in now}, now)
    return []


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    """Write config.json. A MuJoCo whose physics is not the paper's is listed among the departures."""
    versions = mujoco_versions(record)
    if has_other_physics(versions):
        record = record | {"departures": record["departures"] | {"mujoco": {"run": versions, "paper": REFERENCE}}}
    write_json(folder / RECORD, record)


def agent_sources(config: PhaseSettings, agent: AgentFile) -> dict[str, bytes]:
    """Return the source files that a run keeps a copy of, by their names in its agents/ folder.

    Call this straight after importing the agent, so that the copy is the code that runs even if the user then edits it.
    """
    cloning = {CLONING: (AGENTS / CLONING).read_bytes()} if config.pretrain_steps else {}
    return cloning | collect_sources(agent.path)


def _identity(config: ConfigDict, sources: dict[str, bytes], data: dict[str, Any]) -> Identity:
    """Return everything that can change what the run learns: its settings, its data and its agent's code."""
    settings = flatten(config.to_dict())
    identity = {name: value for name, value in settings.items() if name in IDENTITY or name.startswith("agent.")}
    # These settings count only when they are changed, so that runs from before they existed keep their identity.
    later_settings = [field.name for field in fields(TaskSetup) if field.name in IDENTITY]
    later_settings += ["uniform_warm_up", "frame_stack", "dataset_weights", "p_aug", "standardize_actions"]
    for name in later_settings:
        if identity[name] == SETTINGS[name].default:
            del identity[name]
    if data["shards"] == 1:
        del identity["dataset_replace_interval"]
    if reads_online_updates(sources):
        identity["online_steps"] = config.online_steps
    resumed = read_record(Path(config.resume).expanduser()) if config.resume else None
    for flag in ("pretrained", "init_from"):
        if not config[flag]:
            continue
        if resumed and resumed["config"][flag] == config[flag]:
            identity[flag] = resumed["identity"][flag]  # The run that the flag names may have been deleted by now.
        else:
            source_identity = read_record(Path(config[flag]))["identity"]
            identity[flag] = f"{digest(source_identity | {'seed': None})}{SEED_MARK}{source_identity['seed']}"
    code = {name: fingerprint(source) for name, source in sources.items()}
    if config.pretrain_steps:
        # The cloning code is listed apart, so that an agent has the same `code` with and without pre-training.
        identity["pretrain_code"] = code.pop(CLONING)
    # The trip through JSON turns tuples into lists, so that the result compares equal to a stored identity.
    return json.loads(json.dumps(identity | {"data": data["checksum"], "code": code}))


def _software() -> dict[str, Any]:
    """Return the versions of Python and the main packages, and this project's git commit."""
    names = list(PACKAGES)
    if "robosuite" in sys.modules:
        names.append("robosuite")
    packages = {"python": platform.python_version()} | {name: metadata.version(name) for name in names}
    return {"packages": packages, "git_commit": git_commit()}


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
