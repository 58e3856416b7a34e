"""The parts that a report's figures share: sizes for a printed page, panels, line styles, the legend and notes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from configs.published import ALL
from utils.reports.formulas import escape_around
from utils.reports.metrics import can_be_averaged
from utils.reports.results import Result
from utils.reports.rows import Row, formulas_of, grouped
from utils.reports.style import agent_title, domain_title
from utils.reports.tables import domain_or_task, in_paper_order
from utils.runs.plots import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN = 3.25  # The width of one column of a two-column paper, in inches.
PAGE = 6.75  # The width of both columns together, in inches.
POINTS = 7  # The font size.
CHARACTERS_AN_INCH = 17  # About how many characters of that size fit in an inch.
_LEAST_PANEL_WIDTH = 1.3  # In inches.


def figure_text(text: str, rows: Sequence[Row]) -> str:
    """Return the text as Matplotlib takes it, with nothing as mathematics but the formulas in the rows' labels."""
    return escape_around(text, formulas_of(rows), plain)


def panels_of(runs: list[Result], by: str) -> dict[str, set[str]]:
    """Return the name of each panel of a figure, with the tasks that it covers.

    There is a panel for each domain, or for each task if `by` is "task". If there are several and their scores can
    be averaged, one more panel covers all tasks. With `by` set to "all", that panel replaces the others.
    """
    ordered = sorted(runs, key=lambda run: (in_paper_order(run.domain), run.task))
    panels = grouped(ordered, lambda run: domain_or_task(run, by))
    if len(panels) > 1 and can_be_averaged({run.metric for run in runs}):
        panels = {ALL: runs} if by == ALL else panels | {ALL: runs}
    return {name: {run.task for run in panel_runs} for name, panel_runs in panels.items()}


def printed_figure(titles: list[str], width: float | None, height: float = 0, most: int = 4) -> tuple["Figure", Any]:
    """Return a figure that is sized for print, and its axes: one panel for each title, at most `most` side by side.

    `width` is the whole figure's width and `height` is one panel's height, in inches. Each is chosen if not given.
    """
    if not width:
        width = COLUMN if len(titles) == 1 else PAGE
    columns = min(len(titles), most, max(1, int(width / _LEAST_PANEL_WIDTH)))
    height = height or min(2.4, 0.35 + 0.6 * width / columns)
    figure, axes = new_figure(math.ceil(len(titles) / columns), columns, width / columns, height)
    for axis, name in zip(axes, titles, strict=False):
        title = plain("all tasks" if name == ALL else domain_title(name))
        largest_size_that_fits = 105 * width / columns / max(len(title), 1)
        axis.set_title(title, size=min(POINTS + 0.5, largest_size_that_fits), pad=3)
        axis.tick_params(labelsize=POINTS - 0.5, length=2, width=0.6, pad=2)
        axis.spines[:].set(linewidth=0.6)
        axis.grid(color="0.92", linewidth=0.5)
        axis.set_axisbelow(True)
    for unused_axis in axes[len(titles) :]:
        unused_axis.remove()
    return figure, axes[: len(titles)]


def label_axes(axes: Any, x: str, y: str, rows: Sequence[Row] = ()) -> None:
    """Put the label `x` under the lowest panel of each column, and `y` beside the panels at the left edge."""
    columns = axes[0].get_gridspec().ncols
    for index, axis in enumerate(axes):
        is_lowest = index >= len(axes) - columns
        is_leftmost = index % columns == 0
        axis.set_xlabel(figure_text(x, rows) if is_lowest else "", size=POINTS, labelpad=2)
        axis.set_ylabel(plain(y) if is_leftmost else "", size=POINTS, labelpad=2)


def line_style(row: Row, rows: list[Row]) -> dict[str, Any]:
    """Return Matplotlib's options for a row's line. If others of `rows` are faded, it is drawn thick and on top."""
    style = {"color": row.line.colour, "linestyle": row.line.dashes}
    if row.faded:
        return style | {"zorder": 2, "linewidth": 0.6, "alpha": 0.6}
    if any(other.faded for other in rows):
        return style | {"zorder": 3, "linewidth": 1.6, "alpha": 1.0}
    return style | {"zorder": 2, "linewidth": 1.0, "alpha": 1.0}


def draw_band(axis: Any, row: Row, x: Any, low: Any, high: Any) -> None:
    """Shade the interval from `low` to `high` in the row's colour, unless the row is faded."""
    if not row.faded:
        axis.fill_between(x, low, high, color=row.line.colour, alpha=0.15, linewidth=0)


def add_legend(figure: "Figure", handles: dict[str, Any], rows: Sequence[Row] = ()) -> None:
    """Add a legend below the panels, and make the figure taller to hold it. `handles` has what each label drew."""
    titles = [figure_text(agent_title(label), rows) for label in handles]
    figure_characters = int(figure.get_figwidth() * CHARACTERS_AN_INCH)
    entry_characters = max(map(len, titles)) + 8  # An entry also holds a sample of its line, and a gap.
    entries_per_line = max(1, figure_characters // entry_characters)
    lines = math.ceil(len(titles) / entries_per_line)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.15 * lines)
    options = {"ncols": math.ceil(len(titles) / lines), "frameon": False, "fontsize": POINTS, "handlelength": 2.6}
    figure.legend(handles.values(), titles, loc="outside lower center", columnspacing=1.2, **options)


def add_caveats(
    figure: "Figure", runs: list[Result], more: str = "", note_generated: bool = True, rows: Sequence[Row] = ()
) -> None:
    """Note above the panels if the runs are not on the paper's benchmark, or if any diverged. `more` is added last.

    If `note_generated` is false, generated data goes unmentioned. `rows` are the rows that `more` may name.
    """
    differences = []
    if note_generated and any(run.has_generated_data for run in runs):
        differences.append("generated data")
    versions = {run.settings["mujoco"] for run in runs if "mujoco" in run.settings}
    differences += [f"the physics of MuJoCo {version}" for version in sorted(versions)]

    caveats = []
    if differences:
        caveats.append(f"With {' and '.join(differences)}: not the paper's benchmark")
    diverged = sum(1 for run in runs if run.carried)
    if diverged:
        caveats.append(f"Diverged runs ({diverged}) keep their last scores")
    if more:
        caveats.append(more)
    if caveats:
        figure.set_figheight(figure.get_figheight() + 0.13 * len(caveats))
        figure.suptitle(figure_text("\n".join(caveats), rows), size=POINTS - 0.5, color="0.4", wrap=True)
