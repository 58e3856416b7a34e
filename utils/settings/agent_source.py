"""Collects and fingerprints the source code of an agent: its own file, and the files that it imports."""

import ast
import contextlib
import functools
import gc
import hashlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from utils.settings.agent_file import AGENTS, ROOT

OWN_FOLDER = "own"  # This subfolder of a run's agents/ holds the user's files from outside the package.
COMMIT_FILE = "COMMIT"  # A sweep's copy of the code is not a git checkout, so this file names its commit.
# The code in these folders can't change what a run learns.
_NOT_TRAINING = (
    "utils/bench/",
    "utils/checks/",
    "utils/compat/",
    "utils/interface/",
    "utils/reports/",
    "utils/sweeps/",
)


def stored_name(path: Path, agent_path: Path) -> str:
    """Return the path at which a source file is stored, relative to a run's agents/ folder."""
    if path.is_relative_to(AGENTS):
        return path.relative_to(AGENTS).as_posix()
    return f"{OWN_FOLDER}/{path.relative_to(agent_path.parent).as_posix()}"


def collect_sources(agent_path: Path) -> dict[str, bytes]:
    """Return the contents of an agent's source files, sorted by their names in a run's agents/ folder."""
    named = [(stored_name(path, agent_path), source) for path, source in source_files(agent_path).items()]
    return dict(sorted(named))


def source_files(agent_path: Path) -> dict[Path, bytes]:
    """Return the contents of the agent's file and of all it imports, at any depth, from `agents/` or its own folder."""
    sources: dict[Path, bytes] = {}
    waiting = [agent_path, AGENTS / "__init__.py"]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path] = path.read_bytes()
            waiting += _imported_files(path, _parse(sources[path]), agent_path.parent)
    return sources


def _parse(source: bytes) -> ast.Module:
    """Return a file's syntax tree. The garbage collector is paused meanwhile, as it lets other threads run.

    Before Python 3.11.8, a parse fails if another thread parses anything in the middle of it, as `np.load` does.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return ast.parse(source)
    finally:
        if was_collecting:
            gc.enable()


def _imported_files(path: Path, tree: ast.AST, own_folder: Path) -> Iterator[Path]:
    """Yield the files in `agents/` or `own_folder` that the import statements of one file refer to."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
            leading_dots = 0
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module or ''}.{alias.name}".strip(".") for alias in node.names]
            leading_dots = node.level
        else:
            continue
        for module in modules:
            parts = module.split(".")
            if leading_dots:
                start = path.parents[leading_dots - 1]
            elif parts[0] == "agents":
                start = ROOT
            else:
                start = own_folder
            # Importing a.b.c also imports a and a.b. Each of them is either a file or a package.
            for depth in range(1, len(parts) + 1):
                stem = start.joinpath(*parts[:depth])
                for file in (stem.with_suffix(".py"), stem / "__init__.py"):
                    if file.is_file():
                        yield file


def reads_online_updates(sources: dict[str, bytes]) -> bool:
    """Return whether an agent's files read `self.online_updates`. If so, --online_steps changes what it learns."""
    for source in sources.values():
        if any(isinstance(node, ast.Attribute) and node.attr == "online_updates" for node in ast.walk(_parse(source))):
            return True
    return False


def fingerprint(source: bytes) -> str:
    """Return a hash of a file's syntax tree. Comments, docstrings and layout don't change it."""
    return hashlib.sha256(repr(_syntax(_parse(source))).encode()).hexdigest()[:16]


def _syntax(node: Any) -> Any:
    """Return a syntax tree as nested lists and tuples, without its docstrings and its empty fields.

    A newer Python adds fields that are empty for older code. So this is the same in every Python, unlike `ast.dump`.
    """
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.AST):
        children = []
        for name, value in ast.iter_fields(node):
            child = _syntax(value)
            if child is not None and child != []:
                children.append((name, child))
        return type(node).__name__, sorted(children)
    return node


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def other_code(env: str) -> dict[str, str]:
    """Return the fingerprint of each file outside the agent that a run's result may depend on."""
    fingerprints = _training_code_fingerprints()
    if ":" not in env:
        return fingerprints
    # An --env of the form module:name is defined in the user's own module.
    module = sys.modules.get(env.partition(":")[0])
    file = getattr(module, "__file__", None)
    if file and file.endswith(".py"):
        return fingerprints | {f"the environment's {Path(file).name}": fingerprint(Path(file).read_bytes())}
    return fingerprints


@functools.cache
def _training_code_fingerprints() -> dict[str, str]:
    """Return the fingerprint of each of this project's files that training may run, except for the agents.

    The first result is cached, because it is the closest to the code that this process imported.
    """
    paths = [ROOT / "main.py"]
    for folder in ("envs", "utils"):
        paths.extend((ROOT / folder).rglob("[!.]*.py"))
    fingerprints = {}
    for path in sorted(paths):
        name = path.relative_to(ROOT).as_posix()
        if not name.startswith(_NOT_TRAINING):
            with contextlib.suppress(SyntaxError):  # A file that doesn't parse can't be part of this run.
                fingerprints[name] = fingerprint(path.read_bytes())
    return fingerprints


def git_commit() -> str | None:
    """Return this project's commit, with `-dirty` if it has uncommitted edits, or None if the commit is unknown."""
    if (ROOT / COMMIT_FILE).is_file():
        return (ROOT / COMMIT_FILE).read_text().strip() or None
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if (ROOT / ".git").exists():
            describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(describe, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    return None
