"""From a study and the user's changes to a checked list of runs."""

import dataclasses
import functools
import math
import re
import tomllib
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

from configs.run import SETTINGS
from configs.sweeps import DEFAULT_TASK, STUDIES, Flags, Study, combinations
from envs.host.errors import UserError, suggest
from envs.host.text_files import read_table, read_text
from envs.host.values import read_value, show
from envs.simulators.task import parse_task
from utils.settings.agent_file import canonical_name, load_agent
from utils.settings.equivalent_agents import EquivalentAgents
from utils.settings.flags import parse_flags
from utils.settings.resolve import flatten, paper_settings, resolve

AXES = {"agent": "agents", "env": "domains", "task": "tasks", "seed": "seeds"}
Values = dict[tuple[str, str], Flags]  # by agent and domain


def load_study(name: str) -> Study:
    """A ready-made study, or a TOML file."""
    if name in STUDIES:
        return STUDIES[name]
    path = Path(name).expanduser()
    if not path.is_file():
        raise UserError(f"{name} is neither a study nor a file. {_choices(name, STUDIES)}")
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}. docs/sweeps.md has an example.") from None
    known = (*AXES.values(), "study", "flags", "grid")
    if unknown := [key for key in table if key not in known]:
        raise UserError(f"{path} has an unknown key `{unknown[0]}`. {_choices(unknown[0], known)}")
    if (base := str(table.pop("study", "custom"))) not in STUDIES:
        raise UserError(f"{path} names an unknown study, {base}. {_choices(base, STUDIES)}")
    if not all(isinstance(table.get(key, {}), dict) for key in ("flags", "grid")):
        raise UserError(f"In {path}, write [flags] and [grid] as tables. docs/sweeps.md has an example.")
    return narrowed(STUDIES[base], table, _dotted(table.get("flags", {})), _dotted(table.get("grid", {})))


def _choices(name: str, valid: Iterable[str]) -> str:
    return suggest(name, valid) or f"Choose from {', '.join(valid)}."


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _listed(value: Any) -> list[str]:
    """Commas inside brackets belong to one value."""
    items = map(show, value) if isinstance(value, list) else re.findall(r"(?:\([^)]*\)|\[[^]]*]|[^,])+", str(value))
    return list(dict.fromkeys(filter(None, map(str.strip, items))))


def _numbers(name: str, items: list[str]) -> tuple[Any, ...]:
    numbers: list[Any] = []
    for item in items:
        if span := re.fullmatch(r"(\d+)-(\d+)", item):
            numbers += range(int(span[1]), int(span[2]) + 1)
        else:
            numbers.append(
                item if (name, item) == ("tasks", DEFAULT_TASK) else read_value(name, item, SETTINGS["seed"].kind)
            )
    return tuple(numbers)


def narrowed(study: Study, axes: dict[str, Any], flags: Flags, grid: dict[str, Any]) -> Study:
    changes: dict[str, Any] = {}
    for name in AXES.values():
        if axes.get(name) is not None:
            items = _listed(axes[name])
            changes[name] = _numbers(name, items) if name in ("tasks", "seeds") else tuple(items)
            if not changes[name]:
                raise UserError(f"The list of {name} is empty. Name some, or leave it out.")
    flags = parse_flags([f"--{name}={show(value)}" for name, value in flags.items()])
    grid = {next(iter(parse_flags([f"--{name}="]))): _listed(values) for name, values in grid.items()}
    for name in flags | grid:
        if name in (*AXES, "resume", "help", "print_config"):
            raise UserError(
                f"A sweep can't take {name} as a flag." + (f" List its {AXES[name]}." if name in AXES else "")
            )
        if grid.get(name) == []:
            raise UserError(f"The grid has no values for {name}. Write --grid {name}=1,2,3.")
    return dataclasses.replace(study, flags=study.flags | flags, grid=study.grid | grid, **changes)


def read_values(path: Path) -> Values:
    """What `scripts.report --best` prints."""
    values: Values = {}
    for _, (agent, domain, key, value) in read_table(path, ("agent", "domain", "key", "value")):
        number = re.sub(r"^(\d+),(\d+)$", r"\1.\2", value) if not key.endswith("_dims") else value
        values.setdefault((canonical_name(agent), domain), {})[key if key in SETTINGS else f"agent.{key}"] = number
    return values


@dataclasses.dataclass
class Plan:
    runs: list[Flags]
    disk_bytes: int
    notes: list[str] = dataclasses.field(default_factory=list)


def make_plan(study: Study, values: Values) -> Plan:
    """Every distinct config is resolved here, so that a mistake stops the sweep and not its thousands of jobs."""
    runs: dict[str, Flags] = {}
    disk_bytes, algorithms = 0, EquivalentAgents()
    domains = study.domains or (resolve({"agent": study.agents[0]} | study.flags).env,)
    for name, domain in product(study.agents, domains):
        agent, task = load_agent(name), parse_task(domain)
        numbers = [None if number == DEFAULT_TASK else int(number) for number in study.tasks]
        envs = [parse_task(domain if study.domains or not task.domain else task.domain, n).name for n in numbers]
        variants = study.variants(agent.agent_class.tuned_as, paper_settings(agent, task))
        best = values.get((canonical_name(agent.name), task.domain or task.name), {})
        for variant, point in product(variants, combinations(study.grid)):
            flags = {"keep": "params"} | best | variant | study.flags | point
            resolved = flatten(resolve({"agent": name, "env": task.name} | flags).to_dict())
            flags = {key: resolved[key] for key in flags}  # with absolute paths, as jobs run in the sweep's folder
            label = ", ".join(f"{key.removeprefix('agent.')}={show(x)}" for key, x in (variant | point).items())
            algorithms.add(
                f"{agent.name} ({label})" if label else agent.name, task.data_name, agent.reference, resolved
            )
            size = _disk_bytes(agent.reference, resolved)
            for env, seed in product(envs, study.seeds):
                run = {"agent": agent.reference, "env": env, "seed": seed} | flags
                disk_bytes += size * (repr(run) not in runs)
                runs[repr(run)] = run
    return Plan(list(runs.values()), disk_bytes, algorithms.notes())


def _disk_bytes(agent: str, settings: Flags) -> int:
    """Once the run is finished."""
    sizes = tuple((name[6:], x) for name, x in settings.items() if name.endswith(("_hidden_dims", ".num_qs")))
    # A full checkpoint has about four copies of the parameters: themselves, targets, and Adam's two moments.
    copies = {"none": 0, "params": 2, "all": 3 * 4}[settings["keep"]]
    transitions = settings["online_steps"] * 2 * 220 if settings["keep"] == "all" else 0
    return 300_000 + transitions + (copies and 4 * copies * _parameter_count(agent, sizes))


@functools.cache
def _parameter_count(name: str, sizes: tuple[tuple[str, Any], ...]) -> int:
    import jax
    import numpy as np

    from agents.parts.types import Shapes

    agent, typical = load_agent(name), Shapes(46, 5, 5)
    config = agent.config_class(**dict(sizes))
    outline = jax.eval_shape(lambda: agent.agent_class.create(np.zeros(2, np.uint32), typical, config))
    return sum(math.prod(array.shape) for array in jax.tree.leaves(outline.params))
