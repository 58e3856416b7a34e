"""Finds and imports an agent by name or path. There is no registry: any file that defines an agent can be used."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, get_type_hints
from unittest import mock

from configs.tuned import PAPER_NAMES
from envs.host.errors import UserError, suggest

if TYPE_CHECKING:
    from agents.parts.base import Agent

ROOT = Path(__file__).resolve().parents[2]
AGENTS = ROOT / "agents"


class AgentSettings(Protocol):
    """The part of a run's settings that configures its agent."""

    agent: Any  # The type is open because each agent's file defines its own config keys.


@dataclass(frozen=True)
class AgentFile:
    """An imported agent file: its path, and the agent class that it defines."""

    path: Path
    agent_class: "type[Agent]"

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def reference(self) -> str:
        """Return the value of `--agent` that finds this file from any working folder."""
        return self.name if self.path.parent == AGENTS else str(self.path)

    @functools.cached_property
    def config_class(self) -> Any:
        return get_type_hints(self.agent_class)["config"]

    def keys(self, config: AgentSettings) -> Any:
        """Return the agent's config object, filled in from a run's settings."""
        return self.config_class(**config.agent.to_dict())

    @functools.cached_property
    def own_defaults(self) -> dict[str, Any]:
        """Return the defaults that this agent's config adds to, or changes in, that of the agent it is tuned as.

        No tuned value replaces these defaults.
        """
        tuned_as = self.agent_class.tuned_as
        ancestors = [parent for parent in self.agent_class.__mro__ if vars(parent).get("tuned_as") == tuned_as]
        tuned_agent = ancestors[-1]  # This is the class that first set that name.
        tuned_config = get_type_hints(tuned_agent).get("config", self.config_class)
        own_keys: set[str] = set()
        for config_class in self.config_class.__mro__:
            if config_class not in tuned_config.__mro__:
                own_keys.update(vars(config_class))
        return {field.name: field.default for field in fields(self.config_class) if field.name in own_keys}

    @functools.cached_property
    def key_kinds(self) -> dict[str, Any]:
        """Return the type annotation of each config key."""
        hints = get_type_hints(self.config_class, include_extras=True)
        return {name: hints[name] for name in self.config_class.__dataclass_fields__}


def agent_names() -> list[str]:
    """Return the names of the agents that come with the project."""
    return sorted(path.stem for path in AGENTS.glob("[!_.]*.py"))


def canonical_name(name: str) -> str:
    """Return the file name, without `.py`, that an agent's name stands for. The paper's spellings are accepted."""
    name = name.strip().lower().replace("-", "_")
    return PAPER_NAMES.get(name, name)


def find_agent(name: str) -> Path:
    """Return the file that a value of `--agent` refers to, which is either an agent's name or a path."""
    if Path(name).stem == "dcgql" and not Path(name).is_file():
        # The usual suggestion of a similar name would point to a different algorithm.
        raise UserError("The authors' dcgql is two agents here. Choose qsm or dac.")
    if name.endswith(".py") or "/" in name:
        path = Path(name).expanduser()
        if not path.is_file():
            suggestion = suggest(path.name, (file.name for file in path.parent.glob("*.py")), f"{path.parent}/")
            raise UserError(f"There is no agent file {name}. {suggestion or 'Check the path.'}")
        return path.resolve()
    # When the project is installed as a package, the user's own agents/ is in the working folder.
    files = {}
    for folder in (Path("agents"), AGENTS):
        for path in folder.glob("[!_.]*.py"):
            files[canonical_name(path.stem)] = path
    if canonical_name(name) not in files:
        suggestion = suggest(canonical_name(name), files) or f"Choose from {', '.join(sorted(files))}."
        raise UserError(f"Unknown agent {name!r}. {suggestion}")
    return files[canonical_name(name)].resolve()


@functools.cache
def load_agent(name: str) -> AgentFile:
    """Import an agent by name or path. An error in its file is not caught, so that its author sees the traceback."""
    return _load(find_agent(name), AGENTS)


def load_stored_agent(package: Path, path: Path) -> AgentFile:
    """Return the agent at `path`, built on a run's own copy of `agents/` and not on today's."""
    all_source = b"".join(file.read_bytes() for file in sorted(package.rglob("*.py")))
    return _load_stored_agent(package.resolve(), path.resolve(), hashlib.sha256(all_source).hexdigest())


@functools.cache
def _load_stored_agent(package: Path, path: Path, source_hash: str) -> AgentFile:
    """Import a stored agent. `source_hash` serves only as part of the cache's key.

    The same code is imported only once, so an agent that is loaded again has the same class and is not compiled again.
    """
    with _stored_modules(package, path.parent):
        file = _load(path, package)
        _ = file.key_kinds  # This is cached now, because annotations may name modules that exist only in this block.
        return file


def _load(path: Path, package: Path) -> AgentFile:
    """Import the file at `path`, which must define exactly one agent. `package` is the agents/ folder in use."""
    if path.parent == package:
        module = importlib.import_module(f"agents.{path.stem}")
    else:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # This lets the file import the modules beside it.
        module = _import_file(f"agent_{hashlib.sha256(bytes(path)).hexdigest()[:8]}", path)
    agents = _agents_defined_in(module)
    if len(agents) != 1:
        found = f"several agents ({', '.join(agent.__name__ for agent in agents)})" if agents else "no agent"
        raise UserError(f"{path} defines {found}. Define one subclass of Agent in it, as in docs/new_agent.md.")
    return AgentFile(path, agents[0])


def _agents_defined_in(module: ModuleType) -> "list[type[Agent]]":
    """Return the subclasses of `Agent` that a module defines, except for those that another of them inherits from."""
    base = importlib.import_module("agents.parts.base").Agent  # A stored run has its own copy of this class.
    defined = []
    for value in vars(module).values():
        is_agent = isinstance(value, type) and issubclass(value, base)
        if is_agent and value.__module__ == module.__name__ and value not in defined:
            defined.append(value)

    def is_parent(agent: type) -> bool:
        return any(other is not agent and issubclass(other, agent) for other in defined)

    return [agent for agent in defined if not is_parent(agent)]


def _import_file(name: str, path: Path) -> ModuleType:
    """Import the file at `path` as a module called `name`."""
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise UserError(f"{path} is not a Python file. Give --agent a .py file.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def _stored_modules(package: Path, folder: Path) -> Iterator[None]:
    """Inside this block, `agents` and the modules in `folder` are imported from a run's copy of them."""
    from agents.parts.gpu_forms import for_gpu

    names = {"agents"}
    original_search_path = list(sys.path)
    if folder != package:
        names |= {path.stem for path in folder.iterdir()}
        sys.path.insert(0, str(folder))

    def take_out_modules() -> dict[str, ModuleType]:
        loaded = [name for name in list(sys.modules) if name.partition(".")[0] in names]
        return {name: sys.modules.pop(name) for name in loaded}

    original_modules = take_out_modules()
    original_dont_write_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Loading a run must not write anything into its folder.
    try:
        _import_file("agents", package / "__init__.py")
        if (package / "parts/gpu_forms.py").exists():
            # That file makes a JAX context, and making one empties every jit cache of the process. So it gets the
            # context that exists already. That also lets `for_gpu` select the GPU's forms in the stored code.
            with mock.patch("jax.make_user_context", return_value=for_gpu):
                importlib.import_module("agents.parts.gpu_forms")
        yield
    finally:
        take_out_modules()
        sys.modules.update(original_modules)
        sys.dont_write_bytecode = original_dont_write_bytecode
        sys.path[:] = original_search_path
