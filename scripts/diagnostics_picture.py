"""Draws the diagnostics of some runs side by side, as in docs/diagnostics.md."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from envs.host.command_exit import Parser, run_command
from utils.runs.plots import count_in_thousands, new_figure, plain, save_figure, series
from utils.settings.identity import differences
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import read_record

TRAINING = ("path_kl", "adjoint_norm", "grad_norm", "q/policy_gap", "q/spread", "q/data")
LOGARITHMIC = ("path_kl", "adjoint_norm", "grad_norm")


def main(argv: Sequence[str]) -> None:
    parser = Parser("diagnostics_picture", description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN_FOLDER")
    parser.add_argument("--out", type=Path, default=Path("diagnostics.png"))
    options = parser.parse(argv)
    records = [read_record(folder) for folder in options.runs]
    figure, axes = new_figure(2, 4, width=2.9, height=2.3, sharex=True)
    for index, (folder, record) in enumerate(zip(options.runs, records, strict=True)):
        training = [row for row in read_rows(folder / "train.csv") if row["phase"] != "pretrain"]
        evaluations, colour = read_rows(folder / "eval.csv"), f"C{index}"
        changes = differences(records[0]["identity"], record["identity"])
        changes = [words for words in changes if not words.startswith("pretrain")]  # that phase is not drawn
        label = textwrap.fill("; ".join([record["agent"]["name"], *changes]), width=65)
        axes[0].plot(*series(evaluations, "success"), "o-", color=colour, label=plain(label))
        axes[1].plot(*series(evaluations, "predicted_q"), "o-", color=colour)
        axes[1].plot(*series(evaluations, "discounted_return"), "x:", color=colour)
        for axis, column in zip(axes[2:], TRAINING, strict=True):
            axis.plot(*series(training, column), color=colour)
    for axis, title in zip(axes, ("success", "predicted_q (●), discounted_return (×)", *TRAINING), strict=True):
        axis.set_title(title, size=9)
        axis.set_yscale("log" if title in LOGARITHMIC and any(len(x.get_xdata()) for x in axis.lines) else "linear")
        count_in_thousands(axis)
    axes[0].set_ylim(-0.03, 1.03)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save_figure(figure, options.out)


if __name__ == "__main__":
    run_command(main)
