"""Draws the diagnostics of some runs side by side, as in docs/diagnostics.md."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from envs.host.command_exit import Parser, run_command
from utils.runs.plots import count_in_thousands, new_figure, plain, save_figure, series
from utils.settings.identity import differences
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import read_record

# The columns of train.csv that get a panel each, and those of them that are drawn on a log scale.
TRAINING = ("path_kl", "adjoint_norm", "grad_norm", "q/policy_gap", "q/spread", "q/data")
LOGARITHMIC = ("path_kl", "adjoint_norm", "grad_norm")


def _legend_label(record: dict[str, Any], first_record: dict[str, Any]) -> str:
    """Return the name of a run's agent, followed by how the run differs from the first run."""
    changes = differences(first_record["identity"], record["identity"])
    changes = [change for change in changes if not change.startswith("pretrain")]  # Pre-training is not drawn.
    return textwrap.fill("; ".join([record["agent"]["name"], *changes]), width=65)


def main(argv: Sequence[str]) -> None:
    """Save one figure that has a panel for each diagnostic, and a colour for each run."""
    parser = Parser("diagnostics_picture", description=__doc__)
    parser.add_argument(
        "runs",
        type=Path,
        nargs="+",
        metavar="RUN_FOLDER",
        help="the folders of the runs to draw; the legend says how each differs from the first",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("diagnostics.png"),
        help="the .png, .pdf or .svg file to write (default: diagnostics.png)",
    )
    options = parser.parse(argv)
    records = [read_record(folder) for folder in options.runs]
    figure, axes = new_figure(2, 4, width=2.9, height=2.3, sharex=True)
    success_axis, value_axis, *training_axes = axes
    for index, (folder, record) in enumerate(zip(options.runs, records, strict=True)):
        training = [row for row in read_rows(folder / "train.csv") if row["phase"] != "pretrain"]
        evaluations = read_rows(folder / "eval.csv")
        colour = f"C{index}"
        label = _legend_label(record, records[0])
        success_axis.plot(*series(evaluations, "success"), "o-", color=colour, label=plain(label))
        value_axis.plot(*series(evaluations, "predicted_q"), "o-", color=colour)
        value_axis.plot(*series(evaluations, "discounted_return"), "x:", color=colour)
        for axis, column in zip(training_axes, TRAINING, strict=True):
            axis.plot(*series(training, column), color=colour)
    titles = ("success", "predicted_q (●), discounted_return (×)", *TRAINING)
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, size=9)
        # Not every agent logs every column, and an empty panel can't have a log scale.
        has_points = any(len(line.get_xdata()) > 0 for line in axis.lines)
        axis.set_yscale("log" if title in LOGARITHMIC and has_points else "linear")
        count_in_thousands(axis)
    success_axis.set_ylim(-0.03, 1.03)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save_figure(figure, options.out)


if __name__ == "__main__":
    run_command(main)
