"""Lets the installed package keep plain imports such as `from utils import ...` without claiming those names.

This file is installed as `qam.private_imports`, and serves both `import qam` and the `qam` command. Our modules are
loaded as `qam._tree.utils` and so on, each with an `__import__` of its own that adds this prefix. A user's `utils` is
therefore never confused with ours. The one name that we do claim is `agents`, because agent files import it.
"""

import builtins
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

PREFIX, TREE = "qam._tree", Path(__file__).with_name("_tree")
PRIVATE = ("configs", "envs", "main", "scripts", "utils")


def _import(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> ModuleType:
    top = name.partition(".")[0]
    if level or top not in PRIVATE:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{PREFIX}.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"{PREFIX}.{top}"]


_BUILTINS = vars(builtins) | {"__import__": _import}


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _BUILTINS
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _: object = None) -> ModuleSpec | None:
        if name == "agents":
            return PathFinder.find_spec(name, [str(TREE)])
        spec = PathFinder.find_spec(name, path) if name.startswith(f"{PREFIX}.") else None
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install() -> dict[str, Any]:
    """Turn the loader on, and return the `__builtins__` under which a module's plain imports find our folders."""
    theirs = sys.modules.get("agents")
    if theirs and list(getattr(theirs, "__path__", ())) != [str(TREE / "agents")]:
        raise ImportError(f"QAM needs the name `agents`, and {theirs} has it. Import qam first, or rename that.")
    sys.meta_path.insert(0, _Finder)
    return _BUILTINS
