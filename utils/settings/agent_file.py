"""Finding an agent by name or path. There is no registry: any file that defines an agent is one."""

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
    agent: Any  # the agent's keys, whose names only its file knows


@dataclass(frozen=True)
class AgentFile:
    path: Path
    agent_class: "type[Agent]"

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def reference(self) -> str:
        """What `--agent` takes to find it again from anywhere."""
        return self.name if self.path.parent == AGENTS else str(self.path)

    @functools.cached_property
    def config_class(self) -> Any:
        return get_type_hints(self.agent_class)["config"]

    def keys(self, config: AgentSettings) -> Any:
        """The agent's own config, from a run's."""
        return self.config_class(**config.agent.to_dict())

    @functools.cached_property
    def own_defaults(self) -> dict[str, Any]:
        """The keys whose defaults it states on top of the agent that it is tuned as. No tuned value replaces them."""
        name, lineage = self.agent_class.tuned_as, self.agent_class.__mro__
        tuned = [parent for parent in lineage if vars(parent).get("tuned_as") == name][-1]
        theirs = get_type_hints(tuned).get("config", self.config_class).__mro__
        stated = {key for config in self.config_class.__mro__ if config not in theirs for key in vars(config)}
        return {key.name: key.default for key in fields(self.config_class) if key.name in stated}

    @functools.cached_property
    def key_kinds(self) -> dict[str, Any]:
        hints = get_type_hints(self.config_class, include_extras=True)
        return {name: hints[name] for name in self.config_class.__dataclass_fields__}


def agent_names() -> list[str]:
    return sorted(path.stem for path in AGENTS.glob("[!_.]*.py"))


def canonical_name(name: str) -> str:
    name = name.strip().lower().replace("-", "_")
    return PAPER_NAMES.get(name, name)


def find_agent(name: str) -> Path:
    if Path(name).stem == "dcgql" and not Path(name).is_file():  # whose nearest name is another algorithm's
        raise UserError("The authors' dcgql is two agents here. Choose qsm or dac.")
    if name.endswith(".py") or "/" in name:
        path = Path(name).expanduser()
        if not path.is_file():
            near = suggest(path.name, (file.name for file in path.parent.glob("*.py")), f"{path.parent}/")
            raise UserError(f"There is no agent file {name}. {near or 'Check the path.'}")
        return path.resolve()
    # With the package installed, the user's own agents/ is in the working folder.
    files = {
        canonical_name(path.stem): path for folder in (Path("agents"), AGENTS) for path in folder.glob("[!_.]*.py")
    }
    if canonical_name(name) not in files:
        near = suggest(canonical_name(name), files) or f"Choose from {', '.join(sorted(files))}."
        raise UserError(f"Unknown agent {name!r}. {near}")
    return files[canonical_name(name)].resolve()


@functools.cache
def load_agent(name: str) -> AgentFile:
    """An error in the file is not caught, so that its author sees the traceback."""
    return _load(find_agent(name), AGENTS)


def load_stored_agent(package: Path, path: Path) -> AgentFile:
    """Return the agent at `path`, built on a run's own copy of `agents/` and not on today's."""
    code = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(package.rglob("*.py")))).hexdigest()
    return _load_stored_agent(package.resolve(), path.resolve(), code)


@functools.cache
def _load_stored_agent(package: Path, path: Path, code: str) -> AgentFile:
    """Load the same code only once. An agent that is loaded again then has the same class, and is not compiled again."""
    with _stored_modules(package, path.parent):
        file = _load(path, package)
        _ = file.key_kinds  # This is read now, because its annotations may name modules that are about to go.
        return file


def _load(path: Path, package: Path) -> AgentFile:
    if path.parent == package:
        module = importlib.import_module(f"agents.{path.stem}")
    else:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # for the modules beside it
        module = _execute(f"agent_{hashlib.sha256(bytes(path)).hexdigest()[:8]}", path)
    base = importlib.import_module("agents.parts.base").Agent
    classes = [x for x in vars(module).values() if isinstance(x, type) and issubclass(x, base)]
    own = [x for x in classes if x.__module__ == module.__name__]
    leaves = list(dict.fromkeys(x for x in own if not any(other is not x and issubclass(other, x) for other in own)))
    if len(leaves) != 1:
        found = f"several agents ({', '.join(x.__name__ for x in leaves)})" if leaves else "no agent"
        raise UserError(f"{path} defines {found}. Define one subclass of Agent in it, as in docs/new_agent.md.")
    return AgentFile(path, leaves[0])


def _execute(name: str, path: Path) -> ModuleType:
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

    names, search_path = {"agents"}, list(sys.path)
    if folder != package:
        names |= {path.stem for path in folder.iterdir()}
        sys.path.insert(0, str(folder))

    def take_out_modules() -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in names}

    our_modules = take_out_modules()
    wrote_no_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True  # A run folder is only ever read.
    try:
        _execute("agents", package / "__init__.py")
        if (package / "parts/gpu_forms.py").exists():
            # That file makes a JAX context, and making one empties every jit cache of the process. So it gets the
            # context that exists already. That also lets `for_gpu` select the GPU's forms in the stored code.
            with mock.patch("jax.make_user_context", return_value=for_gpu):
                importlib.import_module("agents.parts.gpu_forms")
        yield
    finally:
        take_out_modules()
        sys.modules.update(our_modules)
        sys.dont_write_bytecode = wrote_no_bytecode
        sys.path[:] = search_path
