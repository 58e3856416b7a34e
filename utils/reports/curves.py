"""Draws learning curves, with a panel for each domain or task, and a band for each curve's 95% interval."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from configs.published import ALL
from envs.host.errors import UserError, suggest
from utils.reports.figures import add_caveats, add_legend, draw_band, label_axes, line_style, panels_of, printed_figure
from utils.reports.metrics import axis_name
from utils.reports.results import Result
from utils.reports.rows import Row, grouped
from utils.reports.statistics import estimate
from utils.reports.style import agent_title
from utils.runs.plots import count_in_thousands
from utils.storage.csv_logs import read_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_RESAMPLES = 1000  # A picture needs fewer bootstrap resamples than a table does.
_AUTHORS = "the authors' seeds, least to most"


def plot_curves(
    rows: list[Row], by: str, width: float | None = None, authors: Sequence[Result] = (), note_generated: bool = True
) -> "Figure":
    """Return a figure of each row's mean score against the step. `by` is "domain", "task" or "all".

    `authors` are published runs. The range of their seeds is drawn behind each curve of the same agent and tasks.
    If `note_generated` is false, the figure doesn't say that runs trained on generated data.
    """
    all_runs = [run for row in rows for run in row.runs]
    panels = panels_of(all_runs, by)
    figure, axes = printed_figure(list(panels), width, most=5 if by == "task" else 4)
    online_starts = {run.ends["offline"] for run in all_runs if 0 < run.ends["offline"] < run.ends["online"]}
    handles = {}
    shading = {}
    partial_rows = {}
    for axis, (name, envs) in zip(axes, panels.items(), strict=True):
        for row in rows:
            runs = [run for run in row.runs if run.task in envs and not run.lacks_metric]
            lacks_tasks = {run.task for run in runs} != envs
            if not runs or (name == ALL and lacks_tasks):
                continue
            if lacks_tasks:
                partial_rows[row.label] = agent_title(row.label)
            # An agent with no offline phase is drawn from where the others' online phase starts.
            shift = min(online_starts) if len(online_starts) == 1 and not runs[0].ends["offline"] else 0
            handles[row.label] = _draw_curve(axis, row, runs, shift, line_style(row, rows))
            published = published_range(runs, authors)
            if published and not row.faded:
                shading[_AUTHORS] = _draw_published_range(axis, row, published, shift)
        axis.margins(x=0.02)
        for step in online_starts:
            shading["offline phase"] = axis.axvspan(0, step, color="black", alpha=0.05, linewidth=0, zorder=0)
        if all(run.metric == "success" for run in all_runs if run.task in envs):
            axis.set(ylim=(-0.02, 1.02), yticks=(0, 0.5, 1))
        count_in_thousands(axis, 4)
    if authors and _AUTHORS not in shading:
        raise UserError("--paper_curves has no score for these agents, tasks and steps. Check the file, or drop it.")
    metrics = dict.fromkeys(axis_name(run.metric) for run in all_runs)
    label_axes(axes, "step", " or ".join(metrics))
    handles_in_row_order = {row.label: handles[row.label] for row in rows if row.label in handles}
    add_legend(figure, handles_in_row_order | shading, rows)
    notes = []
    if partial_rows:
        notes.append(f"Some tasks are missing from the curves of: {', '.join(partial_rows.values())}")
    if lacking := sum(run.lacks_metric for run in all_runs):
        notes.append(f"Runs that don't log this score ({lacking}) are left out")
    add_caveats(figure, all_runs, "\n".join(notes), note_generated, rows)
    return figure


def published_range(runs: list[Result], authors: Sequence[Result]) -> dict[int, tuple[float, float]]:
    """Return the least and the most of the authors' seeds, at each step that compares with `runs`.

    A seed's score is its mean over the tasks of `runs`. The result is empty if the authors lack any of those tasks.
    """
    envs = {run.task for run in runs}
    matching = [run for run in authors if run.tuned_as == runs[0].tuned_as and run.task in envs]
    seeds = [seed for seed in grouped(matching, lambda run: run.seed).values() if {run.task for run in seed} == envs]
    if not seeds or runs[0].metric != "success":
        return {}
    last_step = max(step for run in runs for step in (0, *run.scores))
    offline_ends = {runs[0].ends["offline"], seeds[0][0].ends["offline"]}
    if len(offline_ends) > 1:  # Once only one side is fine-tuning, the same step no longer means the same training.
        last_step = min(last_step, *offline_ends)
    ranges = {}
    for step in sorted({step for seed in seeds for step in seed[0].scores if step <= last_step}):
        complete = [seed for seed in seeds if all(step in run.scores for run in seed)]
        means = [float(np.mean([run.scores[step] for run in seed])) for seed in complete]
        if means:
            ranges[step] = min(means), max(means)
    return ranges


def _draw_published_range(axis: Any, row: Row, ranges: dict[int, tuple[float, float]], shift: int) -> Any:
    """Hatch the authors' range in the row's colour, and return a sample of the hatching for the legend."""
    from matplotlib.patches import Patch

    steps = np.add(list(ranges), shift)
    least, most = np.transpose(list(ranges.values()))
    if len(steps) == 1:  # A band at one step would have no width.
        steps = steps * np.array([0.98, 1.02])
    style: dict[str, Any] = {"facecolor": "none", "hatch": "/////", "linewidth": 0.3}
    axis.fill_between(steps, least, most, edgecolor=row.line.colour, alpha=0.35, zorder=1, **style)
    return Patch(edgecolor="0.4", **style)


def with_column(rows: list[Row], column: str) -> list[Row]:
    """Return the rows with a column of eval.csv or train.csv in place of each run's scores.

    Runs that don't log the column are left out, and so are the steps of pre-training. Raise UserError if no run
    logs it.
    """
    logged_columns: set[str] = set()
    new_rows = []
    for row in rows:
        runs = []
        for run in row.runs:
            log = _read_logs(run)
            logged_columns.update(name for entry in log for name in entry if name not in ("step", "phase"))
            values = _values_by_step(log, column) if column in logged_columns else {}
            if values:
                runs.append(replace(run, scores=values, metric=column, carried=frozenset()))
        new_rows.append(replace(row, runs=runs))
    if not any(row.runs for row in new_rows):
        available = ", ".join(sorted(logged_columns)) or "nothing but success, in a CSV file"
        hint = suggest(column, logged_columns) or f"They log {available}."
        raise UserError(f"No run here logs {column}. {hint}")
    return new_rows


def _read_logs(run: Result) -> list[dict[str, str]]:
    """Return the entries of a run's eval.csv and train.csv. A run that came from a CSV file of scores has none."""
    if not run.folder:
        return []
    return [*read_rows(run.folder / "eval.csv"), *read_rows(run.folder / "train.csv")]


def _values_by_step(log: list[dict[str, str]], column: str) -> dict[int, float]:
    entries = [entry for entry in log if entry.get(column) and entry["phase"] != "pretrain"]
    return {int(entry["step"]): float(entry[column]) for entry in entries}


def _draw_curve(axis: Any, row: Row, runs: list[Result], shift: int, style: dict[str, Any]) -> Any:
    """Draw the runs' mean score and its band, moved right by `shift` steps, and return the line for the legend.

    After the last step at which every run has a score, the curve is dotted, and is the mean of the runs that are left.
    """
    steps = sorted({step for run in runs for step in run.scores})
    shared_steps = [step for step in steps if all(step in run.scores for run in runs)]
    runs_by_task = list(grouped(runs, lambda run: run.task).values())
    scores = [_scores_at(task_runs, shared_steps) for task_runs in runs_by_task]
    mean, low, high = estimate(scores, BAND_RESAMPLES)
    shifted_steps = np.add(shared_steps, shift)
    draw_band(axis, row, shifted_steps, low, high)

    # The dotted part starts at the last shared step, so that it joins the rest of the curve.
    first_dotted = steps.index(shared_steps[-1]) if shared_steps else 0
    dotted = {}
    for step in steps[first_dotted:]:
        remaining = [_existing_scores(task_runs, step) for task_runs in runs_by_task]
        if all(remaining):  # A mean that lacked a whole task would not compare with the rest of the curve.
            dotted[step + shift] = np.mean([np.mean(task_scores) for task_scores in remaining])
    axis.plot(list(dotted), list(dotted.values()), **(style | {"linestyle": ":"}))

    marker = "o" if len(shared_steps) < 10 else ""
    return axis.plot(shifted_steps, mean, marker=marker, markersize=2, **style)[0]


def _scores_at(runs: list[Result], steps: list[int]) -> np.ndarray:
    """Return the scores at steps that every run has, with shape [runs, steps]."""
    return np.array([[run.scores[step] for step in steps] for run in runs])


def _existing_scores(runs: list[Result], step: int) -> list[float]:
    return [run.scores[step] for run in runs if step in run.scores]
