"""Sorting runs into rows. Only runs that differ in nothing but seed and task share one."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from configs.run import SETTINGS
from configs.tuned import PAPER_AGENTS
from envs.host.values import show
from utils.reports.results import Result
from utils.reports.row_names import RowSetting, make_label, parse_name, ratio_setting, value_setting
from utils.reports.style import COLOURS, LineStyle, lines_of
from utils.settings.equivalent_agents import EquivalentAgents

T = TypeVar("T")
Naming = Callable[[Result, str], RowSetting | None]


@dataclass
class Row:
    label: str
    runs: list[Result]
    line: LineStyle = LineStyle(COLOURS[0], "-")
    faded: bool = False  # as others are highlighted
    agent: str = ""  # The agent's name, without any settings.
    settings: tuple[RowSetting, ...] = ()  # The settings that distinguish this row from others.

    def __post_init__(self) -> None:
        if not self.agent and not self.settings:  # The caller gave only a label, of its own making.
            self.agent, self.settings = parse_name(self.label)


def grouped(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _by_value(run: Result, name: str) -> RowSetting | None:
    return value_setting(name.removeprefix("agent."), show(run.settings[name])) if name in run.settings else None


def _by_departure(run: Result, name: str) -> RowSetting | None:
    return _by_value(run, name) if name in run.paper else None


def _by_ratio(run: Result, name: str) -> RowSetting | None:
    if name not in run.paper or not isinstance(run.paper[name], float) or not 0 < run.paper[name] < float("inf"):
        return _by_departure(run, name)
    return ratio_setting(name.removeprefix("agent."), f"{run.settings[name] / run.paper[name]:.6g}")


def _naming(runs: list[Result], name: str) -> Naming:
    """Tuned values differ by domain. A grid has the same value on each, a sensitivity study the same ratio."""
    return min((_by_departure, _by_value, _by_ratio), key=lambda naming: len({naming(run, name) for run in runs}))


def make_rows(results: list[Result], phase: str) -> list[Row]:
    ignored = {"online_steps"} if phase == "offline" else set()
    rows = []
    for agent, runs in grouped(results, lambda run: run.agent).items():
        names = sorted({name for run in results for name in run.paper} - ignored)
        # A setting of the run, such as its data, is also named where it differs from another agent's.
        peers = {name: runs if name.startswith("agent.") else results for name in names}
        namings = {
            name: _naming(runs, name) for name in names if len({_by_departure(x, name) for x in peers[name]}) > 1
        }
        namings = {name: how for name, how in namings.items() if len({how(x, name) for x in peers[name]}) > 1}
        namings |= {"code": _by_value} if len({run.settings.get("code") for run in runs}) > 1 else {}
        for alike in grouped(runs, lambda run: _words(run, namings)).values():  # noqa: B023
            # What is left can differ though no run departs from the paper: the data file, or a default that changed.
            hidden = sorted(_varying_within_a_domain(alike) - ignored)
            for more, same in grouped(alike, lambda run: _words(run, dict.fromkeys(hidden, _by_value))).items():  # noqa: B023
                words = tuple(filter(None, (_word(same, runs, name, naming) for name, naming in namings.items())))
                rows.append(_new_row(agent, words + more, same))
    lines = lines_of([row.label for row in rows], {row.label: row.agent for row in rows})
    rows = [replace(row, line=lines[row.label]) for row in rows]
    order = {name: index for index, name in enumerate(PAPER_AGENTS)}
    return sorted(
        rows, key=lambda row: (order.get(row.runs[0].agent, len(order)), row.runs[0].agent, _natural(row.label))
    )


def _new_row(agent_name: str, settings: tuple[RowSetting, ...], runs: list[Result]) -> Row:
    # An agent's name from a CSV file can hold settings of its own, as "qam_edit (3x tau)" does.
    agent, settings_in_name = parse_name(agent_name)
    return Row(make_label(agent_name, settings), runs, agent=agent, settings=settings_in_name + settings)


def _word(row: list[Result], of_agent: list[Result], name: str, naming: Naming) -> RowSetting | None:
    """Where the agent's runs vary a setting, the row that has the paper's value names it too."""
    if (word := naming(row[0], name)) or name not in _varying_within_a_domain(of_agent):
        return word
    values = {show(run.settings.get(name, SETTINGS[name].default if name in SETTINGS else "")) for run in row}
    if naming is _by_ratio:
        return ratio_setting(name.removeprefix("agent."), "1")
    value = values.pop() if len(values) == 1 else "tuned"
    return value_setting(name.removeprefix("agent."), value) if value else None


def same_algorithms(rows: list[Row]) -> list[str]:
    algorithms = EquivalentAgents()
    for row in rows:
        for domain, runs in grouped(row.runs, lambda run: run.domain).items():
            algorithms.add(row.label, domain, runs[0].agent, runs[0].settings)
    return algorithms.notes()


def _natural(label: str) -> list[tuple[float, str]]:
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [(float(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def _words(run: Result, namings: dict[str, Naming]) -> tuple[RowSetting, ...]:
    return tuple(filter(None, (naming(run, name) for name, naming in namings.items())))


def varying(runs: list[Result]) -> set[str]:
    names = {name for run in runs for name in run.settings}
    return {name for name in names if any(run.settings.get(name) != runs[0].settings.get(name) for run in runs)}


def _varying_within_a_domain(runs: list[Result]) -> set[str]:
    return set().union(*(varying(same) for same in grouped(runs, lambda run: run.domain).values()))


def shared_departures(runs: list[Result]) -> list[str]:
    """Where all of these runs depart from the paper, in the same way."""
    shared = []
    for name in sorted(runs[0].paper):
        departure = _by_departure(runs[0], name)
        if all(_by_departure(run, name) == departure for run in runs):
            shared.append(departure.text if departure else "")
    return shared
