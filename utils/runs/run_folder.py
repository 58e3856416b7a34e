"""Which folder a run belongs in, and what is recorded there."""

import json
import platform
import re
import shlex
import shutil
import sys
import uuid
from dataclasses import fields
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import Timeout
from ml_collections import ConfigDict

from configs.run import IDENTITY, SETTINGS
from envs.host.errors import UserError
from envs.host.files import UNFINISHED, write_text
from envs.host.locks import make_lock
from envs.host.progress import say
from envs.simulators.physics import REFERENCE, has_other_physics
from envs.simulators.task import TaskSetup
from utils.compute.jax_setup import describe_computation
from utils.runs.schedule import PhaseSettings
from utils.settings.agent_file import AGENTS, AgentFile
from utils.settings.agent_source import collect_sources, fingerprint, git_commit, other_code, stored_name
from utils.settings.identity import SEED_MARK, Identity, differences, digest
from utils.settings.resolve import departures, flatten
from utils.settings.task_setup import require_same_spaces, space_changes
from utils.storage.run_records import (
    FORMAT_VERSION,
    RECORD,
    STATUS,
    mujoco_versions,
    read_record,
    read_status,
    report_folder,
    unrecorded_keys,
    write_json,
)

PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy", "ogbench", "mujoco", "gymnasium", "ml_collections")
CLONING = "parts/cloning.py"


class RunFolder:
    """Holds the folder's lock until its `with` block ends, or the process does."""

    def __init__(self, config: ConfigDict, agent: AgentFile, sources: dict[str, bytes], data: dict[str, Any]) -> None:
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
        if earlier := config.resume or config.init_from or config.pretrained:
            require_same_spaces(earlier, read_record(Path(earlier).expanduser())["data"], data)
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
        for leftover in list(self.path.rglob(f".*{UNFINISHED}")):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _find_or_make(self, agent_name: str) -> Path:
        config, identity = self._config, self._facts["identity"]
        env = re.sub(r"[^\w.-]", "_", config.env)
        parent = Path(config.save_dir).expanduser() / config.run_group / env / agent_name
        parent.mkdir(parents=True, exist_ok=True)
        name = f"seed{config.seed}-{digest(identity)}"
        with make_lock(parent / f".seed{config.seed}.lock"):
            # By what each sibling has recorded and not by its name, as --resume can change a run's identity.
            changes, repeats = {}, {}
            for sibling in sorted(parent.glob(f"seed{config.seed}-*")):
                try:
                    record = read_record(sibling)
                    changes[sibling], repeats[sibling] = _changes(record, self._facts), record.get("repeat", 0)
                except UserError:
                    if sibling.name == name:
                        raise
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
            self._make(parent / name, repeat)
        return parent / name

    def _is_fresh_and_under_way(self, folder: Path) -> bool:
        """Then the same command resumes it, as after a requeue, and doesn't start over each time."""
        record, has_ended = read_record(folder), read_status(folder)["state"] in ("finished", "diverged")
        return bool(record["config"].get("fresh")) and not has_ended and not self._edits_since(record)

    def _edits_since(self, record: dict[str, Any]) -> list[str]:
        now = self._facts["other_code"]
        then = record.get("other_code", now)
        return sorted(name for name in then | now if then.get(name) != now.get(name))

    def other_code_note(self) -> str:
        """Empty unless code outside the agent has changed since the run last trained."""
        edited = self._edits_since(self.record)
        names = ", ".join(edited[:4]) + (f" and {len(edited) - 4} more" if edited[4:] else "")
        return f"Other code has changed since it ran: {names}. To start another run beside it, add --fresh." * bool(
            edited
        )

    def _make(self, path: Path, repeat: int) -> None:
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
        """Brings the record up to this command, noting what changed at `step`."""
        changes = _changes(self.record, self._facts)
        if changes:
            say(f"Resuming with changes, which config.json records: {'; '.join(changes)}.")
            self._retire_agent(step)
        if edited := self._edits_since(self.record):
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

    def _retire_agent(self, step: int) -> None:
        """Keeps the code and keys that made the checkpoints so far, then copies in today's code."""
        name, staging = f"agents-until-{step}", self.path / f".agents{UNFINISHED}"
        earlier = [era for era in self.record["earlier_agents"] if era["until"] <= step]
        if all(era["folder"] != name for era in earlier):
            keys, file = self.record["config"]["agent"], self.record["agent"]["file"]
            earlier.append({"until": step, "folder": name, "file": file, "keys": keys})
        self.record["earlier_agents"] = earlier
        self._copy_code(staging)
        if not (self.path / name).exists():
            (self.path / "agents").rename(self.path / name)
        shutil.rmtree(self.path / "agents", ignore_errors=True)
        staging.rename(self.path / "agents")

    def set_status(self, state: str, **facts: Any) -> None:
        kept = {name: value for name, value in self.status.items() if name != "error"}
        self.status = kept | {"state": state, "time": _now(), **facts}
        write_json(self.path / STATUS, self.status)


def _changes(record: dict[str, Any], facts: dict[str, Any]) -> list[str]:
    identity = facts["identity"]
    gained = {name: value for name, value in unrecorded_keys(record).items() if name in identity}
    changes = differences(gained | record["identity"], identity)
    named = {words.partition("=")[0] for words in changes}
    return changes + [x for x in space_changes(record["data"], facts["data"]) if x.partition("=")[0] not in named]


def _computation_changes(record: dict[str, Any], now: dict[str, str]) -> list[str]:
    """Return how the device, loop and precision differ from the run's last start. An old run may not say them."""
    for start in reversed([record, *record["changes"]]):
        if "loop" in start:
            return differences({name: start[name] for name in now}, now)
    return []


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    if has_other_physics(versions := mujoco_versions(record)):
        record = record | {"departures": record["departures"] | {"mujoco": {"run": versions, "paper": REFERENCE}}}
    write_json(folder / RECORD, record)


def agent_sources(config: PhaseSettings, agent: AgentFile) -> dict[str, bytes]:
    """Read these straight after the import, so that the copy is the code that runs even if the user edits on."""
    cloning = {CLONING: (AGENTS / CLONING).read_bytes()} if config.pretrain_steps else {}
    return cloning | collect_sources(agent.path)


def _identity(config: ConfigDict, sources: dict[str, bytes], data: dict[str, Any]) -> Identity:
    settings = flatten(config.to_dict())
    identity = {name: value for name, value in settings.items() if name in IDENTITY or name.startswith("agent.")}
    for name in (*(key.name for key in fields(TaskSetup)), "uniform_warm_up"):
        if identity[name] == SETTINGS[name].default:  # as in the runs from before it existed
            del identity[name]
    if data["shards"] == 1:
        del identity["dataset_replace_interval"]
    resumed = read_record(Path(config.resume).expanduser()) if config.resume else None
    for origin in ("pretrained", "init_from"):
        if resumed and config[origin] and resumed["config"][origin] == config[origin]:
            identity[origin] = resumed["identity"][origin]  # that run may be gone by now
        elif config[origin]:
            theirs = read_record(Path(config[origin]))["identity"]
            identity[origin] = f"{digest(theirs | {'seed': None})}{SEED_MARK}{theirs['seed']}"
    code = {name: fingerprint(source) for name, source in sources.items()}
    if config.pretrain_steps:  # apart, or the agent would seem to be other code than without pre-training
        identity["pretrain_code"] = code.pop(CLONING)
    return json.loads(json.dumps(identity | {"data": data["checksum"], "code": code}))


def _software() -> dict[str, Any]:
    names = [*PACKAGES, *{"robosuite"} & sys.modules.keys()]
    packages = {"python": platform.python_version()} | {name: metadata.version(name) for name in names}
    return {"packages": packages, "git_commit": git_commit()}


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
