"""Expands a study, with the user's changes to it, into a list of runs whose settings have all been checked."""

import dataclasses
import functools
import math
import re
import tomllib
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any, get_args, get_origin

from configs.run import IDENTITY, SETTINGS
from configs.sweeps import DEFAULT_TASK, STUDIES, Flags, Study, combinations
from envs.host.errors import UserError, suggest
from envs.host.text_files import read_table, read_text
from envs.host.values import read_value, show
from envs.simulators.task import Task, parse_task
from utils.settings.agent_file import canonical_name, load_agent
from utils.settings.equivalent_agents import EquivalentAgents
from utils.settings.flags import parse_flags
from utils.settings.identity import digest
from utils.settings.resolve import flatten, paper_settings, resolve
from utils.settings.task_setup import minari_id_of

# For each flag that a study varies by itself, the name of the study's list of values.
AXES = {"agent": "agents", "env": "domains", "task": "tasks", "seed": "seeds"}
Values = dict[tuple[str, str], Flags]  # The tuned flags for each pair of an agent's name and a domain.

MOST_RUNS = 100_000  # This is about ten times the paper's main study.
_MOST_NAMED = 10  # A note names at most this many things, and counts the rest.

# Another value of one of these flags, or of an agent's key, leads to another run folder. Some of them do so through the
# data that they choose. --dataset_replace_interval is left out, as it counts only for data that has several shards.
_CHANGES_RUN_FOLDER = frozenset(
    {*IDENTITY, "preset", "dataset", "generate_episodes", "pretrained", "init_from", "save_dir", "run_group"}
    - {"dataset_replace_interval"}
)

# One item of a list that is separated by commas. Commas inside round or square brackets belong to the item.
_LIST_ITEM = re.compile(r"(?:\([^)]*\)|\[[^]]*]|[^,])+")


def load_study(name: str) -> Study:
    """Return the ready-made study of this name, or else the study that the TOML file at this path describes."""
    if name in STUDIES:
        return STUDIES[name]
    path = Path(name).expanduser()
    if not path.is_file():
        raise UserError(f"{name} is neither a study nor a file. {_hint(name, STUDIES)}")
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}. docs/sweeps.md has an example.") from None
    known_keys = (*AXES.values(), "study", "flags", "grid")
    for key in content:
        if key not in known_keys:
            raise UserError(f"{path} has an unknown key `{key}`. {_hint(key, known_keys)}")
    base = str(content.pop("study", "custom"))
    if base not in STUDIES:
        raise UserError(f"{path} names an unknown study, {base}. {_hint(base, STUDIES)}")
    flags = content.get("flags", {})
    grid = content.get("grid", {})
    if not isinstance(flags, dict) or not isinstance(grid, dict):
        raise UserError(f"In {path}, write [flags] and [grid] as tables. docs/sweeps.md has an example.")
    return narrowed(STUDIES[base], content, _with_dotted_keys(flags), _with_dotted_keys(grid))


def _hint(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that suggests a valid name close to this one, or lists them all if none is close."""
    return suggest(name, valid) or f"Choose from {', '.join(valid)}."


def _with_dotted_keys(nested: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested dicts, so that {"agent": {"lr": 1}} becomes {"agent.lr": 1}."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, dict):
            flat |= _with_dotted_keys(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _list_items(value: Any) -> list[str]:
    """Return the items of a TOML list, or of text separated by commas, as strings with no blanks or repeats."""
    if isinstance(value, list):
        items = [show(item) for item in value]
    else:
        items = _LIST_ITEM.findall(str(value))
    stripped = [item.strip() for item in items if item.strip()]
    return list(dict.fromkeys(stripped))


def _read_numbers(name: str, items: list[str]) -> tuple[Any, ...]:
    """Return the numbers in a list of "tasks" or "seeds". Ranges (0-4) are expanded, and a task may be "default"."""
    numbers: list[Any] = []
    for item in items:
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        if span:
            _require_few_enough(len(numbers) + int(span[2]) - int(span[1]) + 1)
            numbers += range(int(span[1]), int(span[2]) + 1)
        elif name == "tasks" and item == DEFAULT_TASK:
            numbers.append(item)
        else:
            numbers.append(read_value(name, item, SETTINGS["seed"].kind))
    return tuple(numbers)


def _require_few_enough(runs: int) -> None:
    if runs > MOST_RUNS:
        raise UserError(
            f"That is {runs:,} runs or more, and a sweep holds {MOST_RUNS:,}. Shorten its lists or its grid."
        )


def narrowed(study: Study, axes: dict[str, Any], flags: Flags, grid: dict[str, Any]) -> Study:
    """Return the study with the user's changes, or raise UserError if one of them is not valid.

    The "agents", "domains", "tasks" and "seeds" in `axes` replace the study's lists, and other keys are ignored.
    `flags`, which go to every run, and `grid`, whose every combination is run, are added to the study's own.
    """
    new_lists = _read_axes(axes)
    flags = parse_flags([f"--{name}={show(value)}" for name, value in flags.items()])
    grid = {_canonical_flag(name): _list_items(values) for name, values in grid.items()}
    for name in flags | grid:
        if name in AXES:
            raise UserError(f"A sweep can't take {name} as a flag. List its {AXES[name]} instead.")
        if name in ("resume", "help", "print_config"):
            raise UserError(f"A sweep can't take {name} as a flag. Leave it out.")
        if grid.get(name) == []:
            raise UserError(f"The grid has no values for {name}. Write --grid {name}=1,2,3.")
    return dataclasses.replace(study, flags=study.flags | flags, grid=study.grid | grid, **new_lists)


def _read_axes(axes: dict[str, Any]) -> dict[str, Any]:
    """Return those of the lists of agents, domains, tasks and seeds that the user gave, each as a tuple."""
    lists: dict[str, Any] = {}
    for name in AXES.values():
        if axes.get(name) is None:
            continue
        items = _list_items(axes[name])
        lists[name] = _read_numbers(name, items) if name in ("tasks", "seeds") else tuple(items)
        if not lists[name]:
            raise UserError(f"The list of {name} is empty. Name some, or leave it out.")
    return lists


def _canonical_flag(name: str) -> str:
    """Return the usual spelling of a flag's name, or raise UserError if main.py has no such flag."""
    (canonical,) = parse_flags([f"--{name}="])
    return canonical


def read_values(path: Path, agents: Iterable[str] = ()) -> Values:
    """Return the tuned flags for each agent and domain, from a CSV file such as `scripts.report --best` prints.

    `agents` are the names or files of the agents that will get these flags. They say which of their keys are lists.
    """
    key_kinds = {canonical_name(agent.name): agent.key_kinds for agent in map(load_agent, agents)}
    values: Values = {}
    for _, (agent_name, domain, key, value) in read_table(path, ("agent", "domain", "key", "value")):
        agent = canonical_name(agent_name)
        kind = SETTINGS[key].kind if key in SETTINGS else key_kinds.get(agent, {}).get(key)
        # A spreadsheet may write 0.7 as 0,7. But in a list, such as the layer sizes 256,256, the comma is meant.
        if not (key.endswith("_dims") or _is_list(kind)):
            value = re.sub(r"^(\d+),(\d+)$", r"\1.\2", value)
        flag = key if key in SETTINGS else f"agent.{key}"
        values.setdefault((agent, domain), {})[flag] = value
    return values


def _is_list(kind: Any) -> bool:
    """Return whether a setting of this type holds several values. The type may be optional, or have a range."""
    return tuple in (kind, get_origin(kind)) or any(map(_is_list, get_args(kind)))


@dataclasses.dataclass
class Plan:
    """The runs that a study expands to, and what to tell the user about them."""

    runs: list[Flags]  # The flags of each run.
    disk_bytes: int  # An estimate of the disk space that all the runs take once they are finished.
    notes: list[str] = dataclasses.field(default_factory=list)  # Anything that may surprise the user.


def make_plan(study: Study, values: Values) -> Plan:
    """Return the plan of every distinct run in the study, with the tuned `values` in place of the paper's.

    Every distinct config is resolved here, so that a mistake stops the sweep now and not thousands of jobs later.
    """
    lists = (study.agents, study.domains or [None], study.tasks, study.seeds, *study.grid.values())
    _require_few_enough(math.prod(map(len, lists)))
    runs: dict[str, Flags] = {}  # The key is the run's repr, so that a run which comes up twice is kept once.
    disk_bytes = 0
    equivalent_agents = EquivalentAgents()
    unused_values = dict(values)
    group_flags = _flags_that_share_a_folder(study.grid)
    for agent_name, domain in product(study.agents, _domains_of(study)):
        agent = load_agent(agent_name)
        task = parse_task(domain)
        envs = _environment_names(study, domain, task)
        variants = study.variants(agent.agent_class.tuned_as, paper_settings(agent, task))
        for variant, grid_point in product(variants, combinations(study.grid)):
            values_key = _key_in_values(values, agent_name, task, study.flags | grid_point)
            tuned = values.get(values_key, {})
            unused_values.pop(values_key, None)
            given = {"keep": "params"} | tuned | variant | study.flags | grid_point
            settings = flatten(resolve({"agent": agent_name, "env": task.name} | given).to_dict())
            # The resolved values have absolute paths, which jobs need because they run in the sweep's folder.
            flags = {name: settings[name] for name in given}
            if group_flags:
                flags["run_group"] = _own_run_group(settings, group_flags)
            equivalent_agents.add(_label(agent.name, variant | grid_point), task.data_name, agent.reference, settings)
            bytes_per_run = _disk_bytes(agent.reference, settings)
            for env, seed in product(envs, study.seeds):
                run = {"agent": agent.reference, "env": env, "seed": seed} | flags
                if repr(run) not in runs:
                    disk_bytes += bytes_per_run
                runs[repr(run)] = run
    notes = equivalent_agents.notes() + _unused_values_notes(unused_values)
    if group_flags:
        notes.append(
            f"Runs that differ only in {' or '.join(group_flags)} would share a run folder, so each value gets its own "
            "--run_group."
        )
    return Plan(list(runs.values()), disk_bytes, notes)


def _flags_that_share_a_folder(grid: dict[str, list[Any]]) -> list[str]:
    """Return the flags that the grid varies, and whose different values would all lead to the same run folder."""
    varied = [name for name, values in grid.items() if len(values) > 1]
    return [name for name in varied if name not in _CHANGES_RUN_FOLDER and not name.startswith("agent.")]


def _own_run_group(settings: Flags, names: list[str]) -> str:
    """Return the run's --run_group with the values of these flags added, such as "default-online_steps=40"."""
    ending = "-".join(f"{name}={show(settings[name])}" for name in names)
    if not re.fullmatch(r"[\w.,=-]{1,100}", ending, re.ASCII):  # It would not make a good name for a folder.
        ending = digest({name: settings[name] for name in names})
    return f"{settings['run_group']}-{ending}"


def _key_in_values(values: Values, agent_name: str, task: Task, flags: Flags) -> tuple[str, str]:
    """Return the agent and domain under which to look up a run's tuned flags. A Minari dataset's id comes first."""
    agent = canonical_name(load_agent(agent_name).name)
    if not values:
        return agent, task.name
    config = resolve({"agent": agent_name, "env": task.name} | flags)
    by_dataset = agent, minari_id_of(config)
    return by_dataset if by_dataset in values else (agent, task.domain or config.env)


def _unused_values_notes(unused: Values) -> list[str]:
    """Return a note that names the agents and domains whose tuned flags reach no run, if there are any."""
    if not unused:
        return []
    names = [f"{agent} on {domain}" for agent, domain in unused]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f", and {len(names) - _MOST_NAMED:,} more"
    return [f"Some rows of --values match no run of this sweep, and are not used: {listed}. Check their spelling."]


def _domains_of(study: Study) -> tuple[str, ...]:
    """Return the study's domains. If it lists none, return the environment that its flags imply, as a preset does."""
    if study.domains:
        return study.domains
    config = resolve({"agent": study.agents[0]} | study.flags)
    return (config.env,)


def _environment_names(study: Study, domain: str, task: Task) -> list[str]:
    """Return the --env of each of the study's tasks in this domain. `task` is what `domain` parses to."""
    if not study.domains and task.domain:
        domain = task.domain  # A preset may name a single task, but the study's own list of tasks decides.
    numbers = [None if number == DEFAULT_TASK else int(number) for number in study.tasks]
    return [parse_task(domain, number).name for number in numbers]


def _label(agent_name: str, varied_flags: Flags) -> str:
    """Return the agent's name with the flags that the sweep varies, such as "qam (inv_temp=3)"."""
    if not varied_flags:
        return agent_name
    changes = [f"{name.removeprefix('agent.')}={show(value)}" for name, value in varied_flags.items()]
    return f"{agent_name} ({', '.join(changes)})"


def _disk_bytes(agent_name: str, settings: Flags) -> int:
    """Return a rough estimate of the disk space that one run takes once it is finished."""
    total = 300_000  # This allows for the logs and the other small files.
    if settings["keep"] == "none":
        return total
    if settings["keep"] == "params":
        parameter_copies = 2  # The parameters are kept from the end of the offline phase and from the end of the run.
    else:
        # Three full checkpoints are kept: the two newest, and the one from the end of the offline phase. Each has
        # about four copies of the parameters: the parameters themselves, the targets, and Adam's two moments.
        parameter_copies = 3 * 4
        # The two newest also hold the online transitions, at about 220 bytes each.
        total += settings["online_steps"] * 2 * 220
    network_sizes = tuple(
        (name.removeprefix("agent."), value)
        for name, value in settings.items()
        if name.endswith(("_hidden_dims", ".num_qs"))
    )
    bytes_per_parameter = 4
    return total + bytes_per_parameter * parameter_copies * _parameter_count(agent_name, network_sizes)


@functools.cache
def _parameter_count(agent_name: str, network_sizes: tuple[tuple[str, Any], ...]) -> int:
    """Return the number of parameters that the agent has on a task of typical size, without allocating them."""
    import jax
    import numpy as np

    from agents.parts.types import Shapes

    agent = load_agent(agent_name)
    typical_shapes = Shapes(46, 5, 5)  # These are the shapes of cube-triple.
    config = agent.config_class(**dict(network_sizes))
    abstract_agent = jax.eval_shape(lambda: agent.agent_class.create(np.zeros(2, np.uint32), typical_shapes, config))
    return sum(math.prod(array.shape) for array in jax.tree.leaves(abstract_agent.params))
