"""Figures of the scores at a phase's end: bars, profiles, the chance of improvement, and a score against one key."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from envs.host.errors import UserError
from envs.host.values import show_score
from utils.reports.curves import BAND_RESAMPLES
from utils.reports.figures import (
    POINTS,
    add_caveats,
    add_legend,
    draw_band,
    label_axes,
    line_style,
    panels_of,
    printed_figure,
)
from utils.reports.row_names import RowSetting, make_label
from utils.reports.rows import Row
from utils.reports.statistics import STATISTICS, ValueWithInterval, chance_of_improvement, profile
from utils.reports.style import agent_title, lines_of
from utils.reports.tables import has_phase, score, scores_by_task
from utils.runs.plots import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Tick(NamedTuple):
    """One value on the x axis of a sensitivity figure. Ticks sort by number, and those that are not numbers go last."""

    number: float
    text: str
    is_ratio: bool


class _Line(NamedTuple):
    """One line of a sensitivity figure: the rows of one agent that differ only in the key on the x axis."""

    agent: str
    rows: dict[_Tick, Row]


@dataclass
class Comparison:
    """Of the rows that have a score on every task, since any other's would be of other tasks."""

    rows: list[Row]
    phase: str
    statistic: str = "mean"
    width: float | None = None

    def __post_init__(self) -> None:
        self._runs = [run for row in self.rows for run in row.runs if has_phase(run, self.phase)]
        self._scores = {row.label: scores_by_task(row.runs, self.phase) for row in self.rows}
        self._tasks = set().union(*self._scores.values())
        self._whole = [row for row in self.rows if self._scores[row.label].keys() == self._tasks]
        self._is_return = any(run.metric != "success" for run in self._runs)
        if not (self._tasks and self._whole) or (self._is_return and len(self._tasks) > 1):
            raise UserError(
                f"No agent has a success at the end of the {self.phase} phase on every task, and returns on different "
                "tasks don't add up. Change --phase, or report on fewer tasks."
            )
        self._score_name = "return" if self._is_return else "success (%)"
        self._value_name = f"{self._score_name}{', IQM' * (self.statistic == 'iqm')}"
        when = "offline training" if self.phase == "offline" else "fine-tuning"
        self._title = f"After {when}, {len(self._tasks)} task{'s' * (len(self._tasks) > 1)}"

    def _of(self, row: Row) -> list[np.ndarray]:
        return list(self._scores[row.label].values())

    def _finished(self, figure: "Figure") -> "Figure":
        partial = [agent_title(row.label) for row in self.rows if self._scores[row.label] and row not in self._whole]
        notes = [f"Left out, as some tasks are missing: {', '.join(partial)}"] * bool(partial)
        if unscored := sum(score(run, self.phase) is None for run in self._runs):
            notes.append(f"Runs with no score yet ({unscored}) are left out")
        add_caveats(figure, self._runs, "\n".join(notes))
        return figure

    def _listing(self, found: list[tuple[Row, ValueWithInterval]], label: str) -> tuple["Figure", Any]:
        """A line for each row, with its interval."""
        figure, (axis,) = printed_figure([self._title], self.width, height=0.6 + 0.16 * len(found))
        for place, (_, (_, low, high)) in enumerate(found):
            axis.plot([low, high], [place, place], color="black", linewidth=0.8, zorder=3)
        axis.set_yticks(range(len(found)), [plain(agent_title(row.label)) for row, _ in found], size=POINTS)
        axis.set_ylim(len(found) - 0.4, -0.6)
        axis.grid(False, axis="y")
        label_axes([axis], label, "")
        return self._finished(figure), axis

    @staticmethod
    def _add_numbers(axis: Any, numbers: list[str]) -> None:
        for place, number in enumerate(numbers):
            axis.text(1.02, place, number, transform=axis.get_yaxis_transform(), va="center", size=POINTS)

    def bars(self, keep_order: bool) -> "Figure":
        found = [(row, STATISTICS[self.statistic](self._of(row))) for row in self._whole]
        found.sort(key=lambda pair: 0 if keep_order else -float(pair[1][0]))
        figure, axis = self._listing(found, self._value_name)
        for place, (row, (value, _, _)) in enumerate(found):
            fill = (row.line.colour, 0.08 if row.faded else 0.55)
            axis.barh(place, value, 0.7, facecolor=fill, edgecolor=row.line.colour, linewidth=0.6)
        self._add_numbers(axis, [show_score(float(x[0])) if self._is_return else f"{x[0]:.0f}" for _, x in found])
        return figure

    def profiles(self) -> "Figure":
        everything = np.concatenate([scores for row in self._whole for scores in self._of(row)])
        least, most = (everything.min(), everything.max()) if self._is_return else (0, 100)
        thresholds = np.linspace(least, most, 201)
        (figure, (axis,)), handles = printed_figure([self._title], self.width), {}
        for row in self._whole:
            share, low, high = profile(self._of(row), thresholds, BAND_RESAMPLES)
            draw_band(axis, row, thresholds, low, high)
            handles[row.label] = axis.plot(thresholds, share, **line_style(row, self.rows))[0]
        axis.set(ylim=(0, 1.02), xmargin=0)
        label_axes([axis], self._score_name, "share of runs above it")
        add_legend(figure, handles)
        return self._finished(figure)

    def improvement(self, label: str, notes: list[str]) -> "Figure":
        """Of the row with that label over each other."""
        ours, *others = sorted(self._whole, key=lambda row: row.label != label)
        if not others or ours.label != label:
            raise UserError(
                f"--improvement needs {label} and another agent to have a score on every task. Choose others."
            )
        found = [(row, chance_of_improvement(self._of(ours), self._of(row))) for row in others]
        figure, axis = self._listing(found, f"probability that {agent_title(ours.label)} beats it")
        for place, (row, (chance, low, high)) in enumerate(found):
            axis.plot(chance, place, "o", color=row.line.colour, markersize=4, zorder=4, clip_on=False)
            interval = "" if np.isnan(low) else f" [{low:.3f}, {high:.3f}]"
            notes.append(f"The probability that {ours.label} beats {row.label} is {chance:.3f}{interval}.")
        axis.axvline(0.5, color="0.5", linewidth=0.6)
        self._add_numbers(axis, [f"{x[0]:.2f}" for _, x in found])
        return figure

    def sensitivity(self, key: str, by: str) -> "Figure":
        lines = _lines_along(self._whole, key := key.removeprefix("agent."))
        values = sorted({tick for line in lines.values() for tick in line.rows})
        styles = lines_of(lines, {label: line.agent for label, line in lines.items()})
        panels, handles = panels_of(self._runs, by), {}
        figure, axes = printed_figure(list(panels), self.width)
        for axis, envs in zip(axes, panels.values(), strict=True):
            for label, (agent, points) in lines.items():
                places = [index for index, value in enumerate(values) if value in points]
                rows = [points[values[index]] for index in places]
                tasks = ([x for env, x in self._scores[row.label].items() if env in envs] for row in rows)
                value, low, high = np.transpose(list(map(STATISTICS[self.statistic], tasks)))
                row = Row(label, [], styles[label], all(row.faded for row in rows), agent=agent)
                draw_band(axis, row, places, low, high)
                handles[label] = axis.plot(places, value, marker="o", markersize=2.5, **line_style(row, self.rows))[0]
            axis.set_xticks(range(len(values)), [plain(tick.text) for tick in values])
            axis.set_ylim((None, None) if self._is_return else (-2, 102))
        label_axes(axes, key + ", over its tuned value" * values[0].is_ratio, self._value_name)
        add_legend(figure, handles)
        return self._finished(figure)


def _lines_along(rows: list[Row], key: str) -> dict[str, _Line]:
    """Return, by its label, each line of two or more rows that differ only in `key`."""
    lines: dict[str, _Line] = {}
    for row in rows:
        for setting in row.settings:
            if key and setting.key == key and setting.value_text:
                other_settings = [other for other in row.settings if other != setting]
                line = lines.setdefault(make_label(row.agent, other_settings), _Line(row.agent, {}))
                line.rows[_tick_of(setting)] = row
    lines = {label: line for label, line in lines.items() if len(line.rows) > 1}
    if not lines:
        varied = sorted({setting.key for row in rows for setting in row.settings if setting.key})
        raise UserError(
            f"No rows differ in {key} alone. Choose --key from: {', '.join(varied) or 'none, as none vary'}."
        )
    return lines


def _tick_of(setting: RowSetting) -> _Tick:
    number = math.inf if isinstance(setting.value, str) else setting.value
    return _Tick(number, setting.value_text, setting.is_ratio)
