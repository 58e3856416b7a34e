"""Figures that compare the scores at the end of a phase: bars, profiles, chances of improvement, and sensitivity."""

import math
from dataclasses import dataclass, replace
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
    figure_text,
    label_axes,
    line_style,
    panels_of,
    printed_figure,
)
from utils.reports.metrics import SUCCESS, axis_name, can_be_averaged, has_common_scale
from utils.reports.row_names import RowSetting, make_label
from utils.reports.rows import Row
from utils.reports.statistics import STATISTICS, ValueWithInterval, chance_of_improvement, profile
from utils.reports.style import agent_title, lines_of
from utils.reports.tables import has_phase, score, scores_by_task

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
    """A comparison of rows by their scores at the end of a phase, with a method to draw each kind of figure.

    Only rows that have a score on every task are drawn, since any other row's overall score would cover other tasks.
    """

    rows: list[Row]
    phase: str
    statistic: str = "mean"
    width: float | None = None  # The width of each figure, in inches.
    note_generated: bool = True  # Whether a figure says that runs trained on generated data.

    def __post_init__(self) -> None:
        self._runs = [run for row in self.rows for run in row.runs if has_phase(run, self.phase)]
        self._scores = {row.label: scores_by_task(row.runs, self.phase) for row in self.rows}
        tasks = set().union(*self._scores.values())
        self._complete_rows = [row for row in self.rows if tasks and self._scores[row.label].keys() == tasks]
        if not tasks:
            self._require_a_complete_row()
        metrics = {run.metric for run in self._runs if run.task in tasks}
        if len(tasks) > 1 and not can_be_averaged(metrics):
            raise UserError(
                f"These tasks are scored by {' and '.join(sorted(metrics))}, which can't be averaged over tasks. "
                "Report on one task, or choose success or normalized_return with --score."
            )
        self._metric = metrics.pop()
        self._score_name = "success (%)" if self._metric == SUCCESS else axis_name(self._metric)
        self._statistic_name = f"{self._score_name}, IQM" if self.statistic == "iqm" else self._score_name
        training = "offline training" if self.phase == "offline" else "fine-tuning"
        task_count = "1 task" if len(tasks) == 1 else f"{len(tasks)} tasks"
        self._title = f"After {training}, {task_count}"

    def _require_a_complete_row(self) -> None:
        if not self._complete_rows:
            raise UserError(
                f"No agent has a score on every task at the end of the {self.phase} phase. Change --phase, or report "
                "on fewer tasks."
            )

    def bars(self, keep_order: bool) -> "Figure":
        """Return a bar chart of each row's overall score. The best comes first, unless `keep_order` is true."""
        self._require_a_complete_row()
        estimates = [(row, STATISTICS[self.statistic](self._task_scores(row))) for row in self._complete_rows]
        if not keep_order:
            estimates.sort(key=_highest_first)
        figure, axis = self._interval_figure(estimates, self._statistic_name)
        numbers = []
        for place, (row, (value, _, _)) in enumerate(estimates):
            opacity = 0.08 if row.faded else 0.55
            colour = row.line.colour
            axis.barh(place, value, 0.7, facecolor=(colour, opacity), edgecolor=colour, linewidth=0.6)
            numbers.append(f"{value:.0f}" if has_common_scale(self._metric) else show_score(float(value)))
        _write_at_right_edge(axis, numbers)
        return figure

    def profiles(self) -> "Figure":
        """Return a figure of each row's performance profile, which is the share of its runs above each score."""
        self._require_a_complete_row()
        scores = np.concatenate([scores for row in self._complete_rows for scores in self._task_scores(row)])
        if has_common_scale(self._metric):
            scores = np.append(scores, [0, 100])  # A normalized return can also lie outside this range.
        thresholds = np.linspace(scores.min(), scores.max(), 201)
        figure, (axis,) = printed_figure([self._title], self.width)
        handles = {}
        for row in self._complete_rows:
            share, low, high = profile(self._task_scores(row), thresholds, BAND_RESAMPLES)
            draw_band(axis, row, thresholds, low, high)
            handles[row.label] = axis.plot(thresholds, share, **line_style(row, self.rows))[0]
        axis.set(ylim=(0, 1.02), xmargin=0)
        label_axes([axis], self._score_name, "share of runs above it")
        add_legend(figure, handles, self.rows)
        self._add_caveats(figure)
        return figure

    def improvement(self, label: str, notes: list[str]) -> "Figure":
        """Return a figure of the probability that the row with this label beats each other row.

        Each probability is also appended to `notes`, as a sentence.
        """
        self._require_a_complete_row()
        ours = next((row for row in self._complete_rows if row.label == label), None)
        others = [row for row in self._complete_rows if row is not ours]
        if ours is None or not others:
            raise UserError(
                f"--improvement needs {label} and another agent to have a score on every task. "
                "Choose other agents with --agents or --highlight."
            )
        estimates = [(row, chance_of_improvement(self._task_scores(ours), self._task_scores(row))) for row in others]
        figure, axis = self._interval_figure(estimates, f"probability that {agent_title(ours.label)} beats it")
        numbers = []
        for place, (row, (chance, low, high)) in enumerate(estimates):
            axis.plot(chance, place, "o", color=row.line.colour, markersize=4, zorder=4, clip_on=False)
            numbers.append(f"{chance:.2f}")
            interval = "" if np.isnan(low) else f" [{low:.3f}, {high:.3f}]"
            notes.append(f"The probability that {ours.label} beats {row.label} is {chance:.3f}{interval}.")
        axis.axvline(0.5, color="0.5", linewidth=0.6)
        _write_at_right_edge(axis, numbers)
        return figure

    def sensitivity(self, key: str, by: str) -> "Figure":
        """Return a figure of the score against one key, with a line for each set of rows that differ only in it.

        `by` is "domain", "task" or "all", and chooses the panels. Raise UserError if no rows differ only in the key.
        The figure covers the tasks that those rows share, since the paper's value is often run on more than the others.
        """
        key = key.removeprefix("agent.")
        rows = [row for row in self.rows if self._scores[row.label]]
        lines = _lines_along(rows, key)
        if not lines:
            raise _nothing_varies_error(rows, key)
        all_tasks = {run.task for run in self._runs}
        tasks_of_rows = [{run.task for run in row.runs} for line in lines.values() for row in line.rows.values()]
        tasks = all_tasks.intersection(*tasks_of_rows) or all_tasks
        narrowed_rows = [replace(row, runs=[run for run in row.runs if run.task in tasks]) for row in self.rows]
        note = f"Tasks that only some values of {key} have ({len(all_tasks - tasks)}) are left out"
        return replace(self, rows=narrowed_rows)._draw_sensitivity(key, by, note if tasks != all_tasks else "")

    def _draw_sensitivity(self, key: str, by: str, note: str) -> "Figure":
        """Return the figure that `sensitivity` describes, over all of this comparison's tasks and with this note."""
        lines = _lines_along(self._complete_rows, key)
        if not lines:
            raise UserError(
                f"The rows that differ in {key} don't have scores on the same tasks. Wait for their runs to finish, or "
                "choose some of the rows with --agents."
            )
        ticks = sorted({tick for line in lines.values() for tick in line.rows})
        styles = lines_of(lines, {label: line.agent for label, line in lines.items()})
        panels = panels_of(self._runs, by)
        figure, axes = printed_figure(list(panels), self.width)
        handles = {}
        for axis, envs in zip(axes, panels.values(), strict=True):
            for label, line in lines.items():
                # The drawing functions take a row, so a row with no runs stands for the whole line.
                is_faded = all(row.faded for row in line.rows.values())
                line_row = Row(label, [], styles[label], is_faded, line.agent)
                rows_by_place = {place: line.rows[tick] for place, tick in enumerate(ticks) if tick in line.rows}
                handles[label] = self._draw_sensitivity_line(axis, line_row, rows_by_place, envs)
            axis.set_xticks(range(len(ticks)), [figure_text(tick.text, self.rows) for tick in ticks])
            axis.set_ylim((-2, 102) if self._metric == SUCCESS else (None, None))
        x_label = f"{key}, over its tuned value" if ticks[0].is_ratio else key
        label_axes(axes, x_label, self._statistic_name, self.rows)
        add_legend(figure, handles, self.rows)
        self._add_caveats(figure, note)
        return figure

    def _draw_sensitivity_line(self, axis: Any, line_row: Row, rows_by_place: dict[int, Row], envs: set[str]) -> Any:
        """Draw each row's score on `envs` at its place on the x axis, and return the line for the legend."""
        estimates = []
        for row in rows_by_place.values():
            task_scores = [scores for env, scores in self._scores[row.label].items() if env in envs]
            estimates.append(STATISTICS[self.statistic](task_scores))
        values, lows, highs = np.transpose(estimates)
        places = list(rows_by_place)
        draw_band(axis, line_row, places, lows, highs)
        return axis.plot(places, values, marker="o", markersize=2.5, **line_style(line_row, self.rows))[0]

    def _task_scores(self, row: Row) -> list[np.ndarray]:
        """Return an array of the row's scores for each task, which is the form that the statistics take."""
        return list(self._scores[row.label].values())

    def _interval_figure(self, estimates: list[tuple[Row, ValueWithInterval]], x_label: str) -> tuple["Figure", Any]:
        """Return a figure, and its axis, that lists the rows from the top down, with each one's interval as a line."""
        figure, (axis,) = printed_figure([self._title], self.width, height=0.6 + 0.16 * len(estimates))
        for place, (_, (_, low, high)) in enumerate(estimates):
            axis.plot([low, high], [place, place], color="black", linewidth=0.8, zorder=3)
        titles = [figure_text(agent_title(row.label), self.rows) for row, _ in estimates]
        axis.set_yticks(range(len(estimates)), titles, size=POINTS)
        axis.set_ylim(len(estimates) - 0.4, -0.6)
        axis.grid(False, axis="y")
        label_axes([axis], x_label, "", self.rows)
        self._add_caveats(figure)
        return figure, axis

    def _add_caveats(self, figure: "Figure", note: str = "") -> None:
        """Add the caveats that every figure has, and notes on the rows and runs that this comparison leaves out."""
        notes = [note] if note else []
        incomplete = [row for row in self.rows if self._scores[row.label] and row not in self._complete_rows]
        if incomplete:
            titles = ", ".join(agent_title(row.label) for row in incomplete)
            notes.append(f"Left out, as some tasks are missing: {titles}")
        unscored = sum(score(run, self.phase) is None for run in self._runs)
        if unscored:
            notes.append(f"Runs with no score ({unscored}) are left out")
        add_caveats(figure, self._runs, "\n".join(notes), self.note_generated, self.rows)


def _highest_first(row_and_estimate: tuple[Row, ValueWithInterval]) -> float:
    _, (value, _, _) = row_and_estimate
    return -float(value)


def _write_at_right_edge(axis: Any, numbers: list[str]) -> None:
    for place, number in enumerate(numbers):
        axis.text(1.02, place, number, transform=axis.get_yaxis_transform(), va="center", size=POINTS)


def _lines_along(rows: list[Row], key: str) -> dict[str, _Line]:
    """Return, by its label, each line of two or more rows that differ only in `key`."""
    lines: dict[str, _Line] = {}
    for row in rows:
        for setting in row.settings:
            if key and setting.key == key and setting.value_text:
                other_settings = [other for other in row.settings if other != setting]
                line = lines.setdefault(make_label(row.agent, other_settings), _Line(row.agent, {}))
                line.rows[_tick_of(setting)] = row
    return {label: line for label, line in lines.items() if len(line.rows) > 1}


def _nothing_varies_error(rows: list[Row], key: str) -> UserError:
    """Return the error for rows of which no two differ only in `key`. It names the keys in which they do differ."""
    varied = sorted({setting.key for row in rows for setting in row.settings if setting.key})
    if varied:
        return UserError(f"No rows differ in {key} alone. Choose --key from: {', '.join(varied)}.")
    return UserError(f"No rows differ in {key} or in any other key. Give runs that vary it, or drop --sensitivity.")


def _tick_of(setting: RowSetting) -> _Tick:
    number = math.inf if isinstance(setting.value, str) else setting.value
    return _Tick(number, setting.value_text, setting.is_ratio)
