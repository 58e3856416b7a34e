"""Groups runs into the rows of a report. Runs share a row only if they differ in nothing but seed and task.

A run "departs" from the paper in a setting if its value is not the one that the paper used.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from configs.run import SETTINGS
from configs.tuned import PAPER_AGENTS
from envs.host.values import show
from utils.reports.minari_datasets import FROM_DATASET
from utils.reports.results import Result, repeated_seeds_note, with_each_seed_once
from utils.reports.row_names import RowSetting, make_label, parse_name, ratio_setting, value_setting
from utils.reports.style import COLOURS, LineStyle, lines_of
from utils.settings.equivalent_agents import EquivalentAgents
from utils.settings.identity import digest

_LONGEST_VALUE = 50  # In characters.
T = TypeVar("T")
# A naming takes a run and a setting's name. It returns what the run's row shows of that setting, or None for nothing.
Naming = Callable[[Result, str], RowSetting | None]


@dataclass
class Row:
    """The runs that differ only in seed and task. They make one row of a table, or one line of a figure."""

    label: str  # The name that the report shows, such as "qam (inv_temp=3)".
    runs: list[Result]
    line: LineStyle = LineStyle(COLOURS[0], "-")
    faded: bool = False  # Whether figures draw it faintly, because other rows are highlighted.
    agent: str = ""  # The agent's name, without any settings.
    settings: tuple[RowSetting, ...] = ()  # The settings that distinguish this row from others.
    formulas: frozenset[str] = frozenset()  # The parts of the label that are mathematics, with their dollar signs.
    repeated_runs: int = 0  # How many runs were left out, because they repeat another run's offline phase.

    def __post_init__(self) -> None:
        if not self.agent and not self.settings:  # The caller gave only a label, of its own making.
            self.agent, self.settings = parse_name(self.label)


def formulas_of(rows: Iterable[Row]) -> frozenset[str]:
    return frozenset(formula for row in rows for formula in row.formulas)


def grouped(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    """Return a list of items for each value of `key(item)`, in the order in which they first appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def make_rows(results: list[Result], phase: str) -> list[Row]:
    """Return the runs grouped into labelled rows, with the paper's agents first and in the paper's order."""
    # The length of the online phase can't change a score at the end of the offline phase.
    ignored = {"online_steps"} if phase == "offline" else set()
    rows = []
    for agent_runs in grouped(results, lambda run: run.agent).values():
        rows += _rows_of_agent(agent_runs, results, ignored)
    if phase == "offline":
        rows = [_without_repeated_seeds(row) for row in rows]
    lines = lines_of([row.label for row in rows], {row.label: row.agent for row in rows})
    return sorted((replace(row, line=lines[row.label]) for row in rows), key=_row_order)


def _without_repeated_seeds(row: Row) -> Row:
    runs = with_each_seed_once(row.runs)
    return replace(row, runs=runs, repeated_runs=len(row.runs) - len(runs))


def repeated_seeds(rows: list[Row]) -> list[str]:
    """Return a note for each row that leaves out runs because they repeat another run's offline phase."""
    return [repeated_seeds_note(row.label, row.repeated_runs) for row in rows if row.repeated_runs]


def _rows_of_agent(agent_runs: list[Result], all_runs: list[Result], ignored: set[str]) -> list[Row]:
    namings = _choose_namings(agent_runs, all_runs, ignored)
    # Two groups can come to show the same settings, as when a value that was tried everywhere is the tuned one on some
    # domains. They are then one row.
    runs_by_settings: dict[tuple[RowSetting, ...], list[Result]] = defaultdict(list)
    for similar_runs in _group_by_settings(agent_runs, namings).values():
        for further_settings, row_runs in _split_by_other_differences(similar_runs, ignored).items():
            settings = [_setting_of_row(row_runs, agent_runs, name, naming) for name, naming in namings.items()]
            runs_by_settings[_without_none(settings) + further_settings] += row_runs
    return [
        _new_row(row_runs, shown_settings + further_settings)
        for shown_settings, merged_runs in runs_by_settings.items()
        for further_settings, row_runs in _split_by_other_differences(merged_runs, ignored).items()
    ]


def _split_by_other_differences(runs: list[Result], ignored: set[str]) -> dict[tuple[RowSetting, ...], list[Result]]:
    """Group runs by what differs without departing from the paper, such as the data file or a default that changed."""
    still_varying = sorted(_varying_within_a_domain(runs) - ignored)
    return _group_by_settings(runs, dict.fromkeys(still_varying, _by_value))


def _new_row(runs: list[Result], settings: tuple[RowSetting, ...]) -> Row:
    # An agent's name from a CSV file can hold settings of its own, as "qam_edit (3x tau)" does.
    agent, settings_in_name = parse_name(runs[0].agent)
    return Row(make_label(runs[0].agent, settings), runs, agent=agent, settings=settings_in_name + settings)


def _by_value(run: Result, name: str) -> RowSetting | None:
    """Name a setting by its value, if the run has that setting."""
    if name not in run.settings:
        return None
    text = show(run.settings[name])
    if run.dataset_id and name in FROM_DATASET and len(text) > _LONGEST_VALUE:
        text = digest({name: text})[:6]  # A label has no room for the map of a maze.
    return value_setting(name.removeprefix("agent."), text)


def _by_departure(run: Result, name: str) -> RowSetting | None:
    """Name a setting by its value, but only if that value departs from the paper."""
    return _by_value(run, name) if name in run.paper else None


def _by_ratio(run: Result, name: str) -> RowSetting | None:
    """Name a departure by its ratio to the paper's tuned value, if that is a positive, finite float."""
    tuned = run.paper.get(name)
    if not isinstance(tuned, float) or not 0 < tuned < math.inf:
        return _by_departure(run, name)
    return ratio_setting(name.removeprefix("agent."), f"{run.settings[name] / tuned:.6g}")


def _count_groups(runs: list[Result], name: str, naming: Naming) -> int:
    """Return the number of groups into which a naming of one setting splits the runs."""
    return len({naming(run, name) for run in runs})


def _naming_with_fewest_rows(runs: list[Result], name: str) -> Naming:
    """Return the naming of a setting that best lines the runs up across domains.

    Tuned values differ by domain. A grid search has the same values on every domain, whereas a sensitivity study has
    the same ratios to the tuned value.
    """
    return min((_by_departure, _by_value, _by_ratio), key=lambda naming: _count_groups(runs, name, naming))


def _choose_namings(agent_runs: list[Result], all_runs: list[Result], ignored: set[str]) -> dict[str, Naming]:
    """Return the naming of each setting that the labels of one agent's rows must show."""
    departures = {name for run in all_runs for name in run.paper}
    namings = {}
    for name in sorted(departures - ignored):
        # A setting of the run, such as its data, is also named where it differs from another agent's.
        compared_runs = agent_runs if name.startswith("agent.") else all_runs
        if _count_groups(compared_runs, name, _by_departure) == 1:
            continue
        naming = _naming_with_fewest_rows(agent_runs, name)
        if _count_groups(compared_runs, name, naming) > 1:
            namings[name] = naming
    if len({run.settings.get("code") for run in agent_runs}) > 1:
        namings["code"] = _by_value
    return namings


def _group_by_settings(runs: list[Result], namings: dict[str, Naming]) -> dict[tuple[RowSetting, ...], list[Result]]:
    return grouped(runs, lambda run: _without_none(naming(run, name) for name, naming in namings.items()))


def _without_none(settings: Iterable[RowSetting | None]) -> tuple[RowSetting, ...]:
    return tuple(setting for setting in settings if setting is not None)


def _setting_of_row(row_runs: list[Result], agent_runs: list[Result], name: str, naming: Naming) -> RowSetting | None:
    """Return what a row's label shows of one setting, or None if it shows nothing.

    If the agent's runs vary the setting within a domain, even the row that has the paper's value shows it.
    """
    setting = naming(row_runs[0], name)
    if setting is not None or name not in _varying_within_a_domain(agent_runs):
        return setting
    key = name.removeprefix("agent.")
    if naming is _by_ratio:
        return ratio_setting(key, "1")
    default = SETTINGS[name].default if name in SETTINGS else ""
    values = {show(run.settings.get(name, default)) for run in row_runs}
    if len(values) > 1 and name in FROM_DATASET and row_runs[0].dataset_id:
        return None  # Each dataset has its own value, which nobody tuned.
    value = values.pop() if len(values) == 1 else "tuned"
    return value_setting(key, value) if value else None


def _row_order(row: Row) -> tuple[int, str, list[tuple[float, str]]]:
    agent = row.runs[0].agent
    place_in_paper = PAPER_AGENTS.index(agent) if agent in PAPER_AGENTS else len(PAPER_AGENTS)
    return place_in_paper, agent, _natural_order(row.label)


def _natural_order(label: str) -> list[tuple[float, str]]:
    """Return a sort key that compares the numbers in a label by value, so that 3 comes before 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)  # The numbers land at the odd indices.
    return [(float(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def same_algorithms(rows: list[Row]) -> list[str]:
    """Return a note for each set of rows whose settings make different agents the same algorithm."""
    algorithms = EquivalentAgents()
    for row in rows:
        for domain, runs in grouped(row.runs, lambda run: run.domain).items():
            algorithms.add(row.label, domain, runs[0].agent, runs[0].settings)
    return algorithms.notes()


def varying(runs: list[Result]) -> set[str]:
    """Return the names of the settings whose value is not the same in all of the runs."""
    names = {name for run in runs for name in run.settings}
    return {name for name in names if any(run.settings.get(name) != runs[0].settings.get(name) for run in runs)}


def _varying_within_a_domain(runs: list[Result]) -> set[str]:
    names: set[str] = set()
    for domain_runs in grouped(runs, lambda run: run.domain).values():
        names |= varying(domain_runs)
    return names


def shared_departures(runs: list[Result], among: set[str] | None = None) -> list[str]:
    """Return, as `key=value`, each setting in which all of the runs depart from the paper with the same value.

    If `among` is given, no other settings are considered.
    """
    shared = []
    for name in sorted(runs[0].paper.keys() if among is None else runs[0].paper.keys() & among):
        departure = _by_departure(runs[0], name)
        if all(_by_departure(run, name) == departure for run in runs):
            shared.append(departure.text if departure else "")
    return shared
