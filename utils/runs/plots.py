"""Draws a run's curve.png, and has the helpers that all figures share.

Nothing here uses pyplot, so it needs no display and keeps no global state.
"""

import contextlib
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from envs.host.errors import UserError
from envs.host.files import atomic_write
from utils.storage.csv_logs import headline_column, read_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEAN_LOSSES = "mean_losses.csv"  # The file in a run's folder that has each loss averaged over a logging interval.
# These are the options to save each format with. Dates are left out, so that the same figure gives the same file.
_FORMATS: dict[str, dict[str, Any]] = {
    "png": {},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
    "jpg": {},
    "jpeg": {},
}


def new_figure(
    rows: int, columns: int, width: float = 4.2, height: float = 3.0, **options: Any
) -> tuple["Figure", Any]:
    """Return a figure with a grid of panels, and its axes as a flat array. Each panel is `width` by `height` inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """Return the text with its dollar signs escaped, as Matplotlib would read what lies between them as mathematics."""
    return text.replace("$", r"\$")


def count_in_thousands(axis: Any, most: int = 5) -> None:
    """Label the x axis with round numbers such as 250k and 1M, with at most `most` intervals between them."""
    from matplotlib.ticker import EngFormatter, MaxNLocator

    axis.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10], integer=True))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))


def mark_online(axis: Any, step: int) -> None:
    """Draw a labelled vertical line at the step where the online phase starts."""
    axis.axvline(step, color="0.5", linestyle=":", linewidth=1)
    _write_above(axis, step, " online →", "left")


def _write_above(axis: Any, step: float, text: str, align: str) -> None:
    axis.text(step, 1.02, text, transform=axis.get_xaxis_transform(), ha=align, va="bottom", color="0.4", size=8)


def to_png(figure: "Figure", dpi: int = 110) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def figure_path(text: str | Path) -> Path:
    """Return a figure's path, as a `type` for argparse. Raise UserError if its ending is not a known format."""
    path = Path(os.path.expanduser(text))
    ending = _ending_of(path)
    if ending and ending not in _FORMATS:
        raise UserError(f"Can't draw {path}: its ending decides its format. End it in .pdf, .svg or .png.")
    return path


def _ending_of(path: Path) -> str:
    return path.suffix.removeprefix(".").lower()


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the path's ending names, or as PNG if it has no ending.

    A PDF embeds its fonts as TrueType, since publishers refuse Type 3 fonts. An SVG holds the outlines of its letters.
    """
    import matplotlib

    ending = _ending_of(figure_path(path)) or "png"
    # Font type 42 is TrueType. The fixed salt keeps an SVG's ids the same from one save to the next.
    vector_settings: Any = {"pdf.fonttype": 42, "svg.fonttype": "path", "svg.hashsalt": "qam"}
    dpi = min(300, max(110, 1400 / figure.get_figwidth()))  # The aim is a picture 1,400 pixels wide.
    picture = io.BytesIO()
    with matplotlib.rc_context(vector_settings) if ending in ("pdf", "svg") else contextlib.nullcontext():
        figure.savefig(picture, format=ending, dpi=dpi, **_FORMATS[ending])
    with atomic_write(path) as file:
        file.write(picture.getvalue())


def series(rows: list[dict[str, str]], column: str) -> tuple[list[int], list[float]]:
    """Return the steps and the values of one column of a log, from the rows that have a value in it."""
    present = [row for row in rows if row.get(column)]
    return [int(row["step"]) for row in present], [float(row[column]) for row in present]


def plot_run(folder: Path, title: str, offline_steps: int) -> Path:
    """Draw a run's learning curve beside its losses, save that as curve.png in its folder, and return the path."""
    evaluations = read_rows(folder / "eval.csv")
    training = read_rows(folder / "train.csv")
    # Losses that are averaged over the logging interval are less noisy, so they are drawn wherever they exist.
    mean_losses = {row["step"]: row for row in read_rows(folder / MEAN_LOSSES)}
    training = [mean_losses.get(row["step"], row) for row in training]
    figure, axes = new_figure(1, 2 if evaluations else 1, width=5.0, height=3.4)
    figure.suptitle(plain(title), size=11)
    if evaluations:
        _plot_scores(axes[0], evaluations)
    _plot_losses(axes[-1], training, "loss, mean over the interval" if mean_losses else "loss")
    for axis in axes:
        axis.set_xlabel("step")
        count_in_thousands(axis)
        if offline_steps and training and training[-1]["phase"] == "online":
            mark_online(axis, offline_steps)
    if training and training[0]["phase"] == "pretrain":
        _mark_pretraining(axes[-1])
    save_figure(figure, folder / "curve.png")
    return folder / "curve.png"


def _plot_scores(axis: Any, evaluations: list[dict[str, str]]) -> None:
    metric = headline_column(evaluations[-1])
    axis.plot(*series(evaluations, metric), marker="o", markersize=4, clip_on=False)
    axis.set_ylabel(f"evaluation {metric.replace('_', ' ')}")
    if metric == "success":
        axis.set_ylim(0, 1)


def _plot_losses(axis: Any, training: list[dict[str, str]], y_label: str) -> None:
    loss_columns = dict.fromkeys(name for row in training for name in row if name.startswith("loss/"))
    for column in loss_columns:
        axis.plot(*series(training, column), marker=".", markersize=3, label=plain(column.removeprefix("loss/")))
    axis.set_yscale("symlog", linthresh=0.1)
    axis.set_ylabel(y_label)
    if axis.lines:
        axis.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _mark_pretraining(axis: Any) -> None:
    """Shade and label pre-training. Its steps are negative, as they count up to 0, so they get no ticks."""
    left, right = axis.get_xlim()
    pretraining_end = min(0, right)
    axis.axvspan(left, pretraining_end, color="black", alpha=0.05, linewidth=0)
    axis.set(xticks=[step for step in axis.get_xticks() if 0 <= step <= right], xlim=(left, right))
    _write_above(axis, pretraining_end, "pre-training ", "right")
