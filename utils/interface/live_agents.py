"""Imports an agent again when its files have been edited while Python is running, as happens in a notebook."""

import importlib
import importlib.util
import sys
from pathlib import Path

import psutil

from envs.host.errors import UserError
from utils.settings.agent_file import AGENTS, AgentFile, find_agent, load_agent
from utils.settings.agent_source import fingerprint, source_files

_imported_as: dict[Path, str] = {}  # the fingerprint that each file had when it was imported


def current_agent(name: str) -> AgentFile:
    """Return the agent as its files are now. Otherwise a run would train the old code, but record the new code."""
    agent = find_agent(name)
    fingerprints = {path: fingerprint(source) for path, source in source_files(agent).items()}
    modules = _modules_of({*_imported_as, *fingerprints})
    stale = [path for path in fingerprints if path in modules and _is_edited(path, fingerprints[path])]

    # A user's agent may import a file beside it, whose module name is taken by a file of an earlier agent.
    if agent.parent != AGENTS:
        own_module_names = {path.stem for path in fingerprints if path.parent == agent.parent}
        for path, module in modules.items():
            if module in own_module_names and path not in fingerprints:
                sys.path[:] = [folder for folder in sys.path if folder != str(path.parent)]
                stale.append(path)

    for path in stale:
        if _is_shared(path):
            raise UserError(f"{path} has changed since it was imported. Restart Python, or the kernel, to use it.")
    if stale:
        # The modules that import a stale one still hold its old code, so they are all forgotten.
        for path in _imported_as | fingerprints:
            if not _is_shared(path):
                _forget(path, modules.get(path, ""))
        load_agent.cache_clear()
    _imported_as.update(fingerprints)
    importlib.invalidate_caches()
    return load_agent(str(agent))


def _modules_of(paths: set[Path]) -> dict[Path, str]:
    """Return the module name of each of these files that has been imported."""
    file_names = tuple(path.name for path in paths)
    modules = {}
    for name, module in list(sys.modules.items()):
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        if file.endswith(file_names):
            path = Path(file).resolve()
            if path in paths:
                modules[path] = name
    return modules


def _is_edited(path: Path, current_fingerprint: str) -> bool:
    if path in _imported_as:
        return _imported_as[path] != current_fingerprint
    # The user imported this file, so it has no fingerprint. Any change since Python started counts as an edit.
    return not _is_shared(path) and path.stat().st_mtime > psutil.Process().create_time()


def _is_shared(path: Path) -> bool:
    """Return whether the rest of QAM uses this file too. Such a file can't be imported again."""
    return path == AGENTS / "__init__.py" or path.is_relative_to(AGENTS / "parts")


def _forget(path: Path, module: str) -> None:
    """Remove every cached copy of a module, so that the next import reads its file again."""
    _imported_as.pop(path, None)
    # Python's cache of bytecode can miss an edit that is made within the same second.
    Path(importlib.util.cache_from_source(str(path))).unlink(missing_ok=True)
    sys.modules.pop(module, None)
    package, _, name = module.rpartition(".")
    if package in sys.modules:
        vars(sys.modules[package]).pop(name, None)
