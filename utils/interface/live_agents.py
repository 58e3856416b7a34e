"""Agents in a process that outlives edits to their files, as a notebook's does."""

import importlib
import importlib.util
import sys
from pathlib import Path

import psutil

from envs.host.errors import UserError
from utils.settings.agent_file import AGENTS, AgentFile, find_agent, load_agent
from utils.settings.agent_source import fingerprint, source_files

_imported_as: dict[Path, str] = {}  # each file's fingerprint


def current_agent(name: str) -> AgentFile:
    """As its files are now. Otherwise a run would train the old code, and record the new."""
    agent = find_agent(name)
    now = {path: fingerprint(source) for path, source in source_files(agent).items()}
    modules = _modules_of({*_imported_as, *now})
    edited = [path for path in now if path in modules and _is_edited(path, now[path])]
    helpers = {path.stem for path in now if path.parent == agent.parent != AGENTS}
    for path in [path for path, module in modules.items() if module in helpers and path not in now]:
        sys.path[:] = [folder for folder in sys.path if folder != str(path.parent)]  # another agent's, of the same name
        edited.append(path)
    if parts := [path for path in edited if _is_shared(path)]:
        raise UserError(f"{parts[0]} has changed since it was imported. Restart Python, or the kernel, to use it.")
    if edited:  # its importers hold the old one, so all go
        for path in (path for path in _imported_as | now if not _is_shared(path)):
            _forget(path, modules.get(path, ""))
        load_agent.cache_clear()
    _imported_as.update(now)
    importlib.invalidate_caches()
    return load_agent(str(agent))


def _modules_of(paths: set[Path]) -> dict[Path, str]:
    files = {name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())}
    endings = tuple(path.name for path in paths)
    found = {Path(str(file)).resolve(): name for name, file in files.items() if str(file).endswith(endings)}
    return {path: name for path, name in found.items() if path in paths}


def _is_edited(path: Path, now: str) -> bool:
    if path in _imported_as:
        return _imported_as[path] != now
    return not _is_shared(path) and path.stat().st_mtime > psutil.Process().create_time()  # the user imported it


def _is_shared(path: Path) -> bool:
    """With the rest of the product, which can't be imported again."""
    return path == AGENTS / "__init__.py" or path.is_relative_to(AGENTS / "parts")


def _forget(path: Path, module: str) -> None:
    _imported_as.pop(path, None)
    Path(importlib.util.cache_from_source(str(path))).unlink(missing_ok=True)  # it tells edits apart only by the second
    sys.modules.pop(module, None)
    package, _, name = module.rpartition(".")
    if package in sys.modules:
        vars(sys.modules[package]).pop(name, None)
