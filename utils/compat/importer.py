"""Makes the old module paths and names in old_names.py work, each with a DeprecationWarning."""

import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from utils.compat.old_names import MOVED_MODULES, MOVED_NAMES

# This is empty in a checkout. The installed package loads its folders under a private prefix.
PREFIX = __name__.removesuffix("utils.compat.importer")
FOLDERS = ("configs", "envs", "main", "scripts", "utils")


def keep_old_names(package: str) -> None:
    """Give this package its old names, and do the same for every module that is imported from now on."""
    if PREFIX and not os.environ.get("QAM_INSTALLED"):
        return  # The installed `import qam` has never offered a module of ours under a plain name.
    _add_old_names(sys.modules[package])
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def _follow(old: str, new: str) -> Any:
    """Return what `new` names. The warning points at the line that used the old name."""
    if "compat" in new:
        message = f"{old} has moved to {new.replace(':', '.')}, which is kept only for older programs."
    else:
        message = f"{old} has moved to {new.replace(':', '.')}."
    warnings.warn(message, DeprecationWarning, stacklevel=3)
    return pkgutil.resolve_name(PREFIX + (new if ":" in new else f"{new}:"))


class _OldAttribute:
    """A method or a property under its old name. The new one is imported when the old one is first used."""

    def __init__(self, old: str, new: str) -> None:
        self._old, self._new = old, new

    def __get__(self, instance: object, owner: type) -> Any:
        return _follow(self._old, self._new).__get__(instance, owner)


def _add_old_names(module: ModuleType) -> None:
    path = module.__name__.removeprefix(PREFIX)
    targets = {old: new if ":" in new else f"{path}:{new}" for old, new in MOVED_NAMES.get(path, {}).items()}
    for old, new in targets.items():
        if "." in old:
            class_name, attribute = old.split(".")
            setattr(getattr(module, class_name), attribute, _OldAttribute(f"{path}.{old}", new))

    def find_old_name(name: str) -> Any:
        new = targets.get(name) or MOVED_MODULES.get(f"{path}.{name}")
        if new is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _follow(f"{path}.{name}", new)

    vars(module)["__getattr__"] = find_old_name


class _LoaderWithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module)


class _AliasLoader:
    """Answers an import with a module that is loaded under another name."""

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        name = module.__name__
        if name in MOVED_MODULES:
            real = _follow(name, MOVED_MODULES[name])
        else:
            real = pkgutil.resolve_name(f"{PREFIX}{name}:")
        if PREFIX:
            _add_old_names(real)
        sys.modules[name] = real


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] not in FOLDERS:
            return None
        if PREFIX:
            is_alias = _means_our_folder(name.partition(".")[0])
        else:
            is_alias = name in MOVED_MODULES
        if is_alias:
            return ModuleSpec(name, _AliasLoader)  # type: ignore[arg-type]
        has_old_names = name in MOVED_NAMES or any(old.rpartition(".")[0] == name for old in MOVED_MODULES)
        if PREFIX or not has_old_names:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _LoaderWithOldNames(name, spec.origin)
        return spec


def _means_our_folder(name: str) -> bool:
    """Under the `qam` command, a user's file may import our `utils` by that name, unless the user has their own."""
    if name in sys.modules:
        return sys.modules[name].__name__.startswith(PREFIX)
    return not any(finder.find_spec(name, None) for finder in sys.meta_path if finder is not _Finder)
