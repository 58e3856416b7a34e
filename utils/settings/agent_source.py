"""The source that an agent is made of: its file, its parents and its parts."""

import ast
import contextlib
import functools
import hashlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from utils.settings.agent_file import AGENTS, ROOT

OWN_FOLDER = "own"  # in a run's agents/, for files from outside the package
COMMIT_FILE = "COMMIT"  # in a sweep's snapshot of the code, which is no git checkout
_NOT_TRAINING = (
    "utils/bench/",
    "utils/checks/",
    "utils/compat/",
    "utils/interface/",
    "utils/reports/",
    "utils/sweeps/",
)


def stored_name(path: Path, agent_path: Path) -> str:
    """Where a file goes in a run's agents/."""
    if path.is_relative_to(AGENTS):
        return path.relative_to(AGENTS).as_posix()
    return f"{OWN_FOLDER}/{path.relative_to(agent_path.parent).as_posix()}"


def collect_sources(agent_path: Path) -> dict[str, bytes]:
    """`source_files`, by their names in a run's agents/."""
    return dict(sorted((stored_name(path, agent_path), source) for path, source in source_files(agent_path).items()))


def source_files(agent_path: Path) -> dict[Path, bytes]:
    """Every file that the agent imports, at any depth, from `agents/` or from its own folder."""
    sources: dict[Path, bytes] = {}
    waiting = [agent_path, AGENTS / "__init__.py"]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path] = path.read_bytes()
            waiting += _imported_files(path, ast.parse(sources[path]), agent_path.parent)
    return sources


def _imported_files(path: Path, tree: ast.AST, own_folder: Path) -> Iterator[Path]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules, level = [alias.name for alias in node.names], 0
        elif isinstance(node, ast.ImportFrom):
            modules, level = [f"{node.module or ''}.{alias.name}".strip(".") for alias in node.names], node.level
        else:
            continue
        for module in modules:
            parts = module.split(".")
            start = path.parents[level - 1] if level else ROOT if parts[0] == "agents" else own_folder
            for depth in range(1, len(parts) + 1):
                stem = start.joinpath(*parts[:depth])
                yield from (file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file())


def fingerprint(source: bytes) -> str:
    """Of the syntax, so comments, docstrings and layout don't count."""
    return hashlib.sha256(repr(_syntax(ast.parse(source))).encode()).hexdigest()[:16]


def _syntax(node: Any) -> Any:
    """Unlike `ast.dump`, the same in every Python: a newer one adds fields that are empty for older code."""
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.AST):
        children = {name: _syntax(value) for name, value in ast.iter_fields(node)}
        return type(node).__name__, sorted((name, x) for name, x in children.items() if x is not None and x != [])
    return node


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def other_code(env: str) -> dict[str, str]:
    """The fingerprint of each file outside the agent that a run's result may depend on."""
    files = _our_training_code()
    module, colon, _ = env.partition(":")
    origin = getattr(sys.modules.get(module), "__file__", None) if colon else None
    if origin and origin.endswith(".py"):
        return files | {f"the environment's {Path(origin).name}": fingerprint(Path(origin).read_bytes())}
    return files


@functools.cache  # as it was when it was first asked for, which is nearest to what is imported
def _our_training_code() -> dict[str, str]:
    paths = [ROOT / "main.py", *(path for name in ("envs", "utils") for path in (ROOT / name).rglob("[!.]*.py"))]
    fingerprints = {}
    for path in sorted(paths):
        name = path.relative_to(ROOT).as_posix()
        if not name.startswith(_NOT_TRAINING):
            with contextlib.suppress(SyntaxError):  # nothing imports that file, then
                fingerprints[name] = fingerprint(path.read_bytes())
    return fingerprints


def git_commit() -> str | None:
    if (ROOT / COMMIT_FILE).is_file():
        return (ROOT / COMMIT_FILE).read_text().strip() or None
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if (ROOT / ".git").exists():
            describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(describe, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    return None
