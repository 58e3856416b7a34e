"""Makes the paper's tables and figures from run folders, or from a CSV file of agent,env,run,step,success."""

import argparse
import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from agents.parts.config import Range
from configs.published import ALL
from configs.run import Steps
from envs.host.command_exit import Parser, run_command
from envs.host.errors import UserError
from envs.host.files import write_text
from envs.host.progress import say
from envs.host.text_files import as_text
from envs.host.values import reader
from utils.reports.comparisons import Comparison
from utils.reports.curves import plot_curves, with_column
from utils.reports.figures import COLUMN, PAGE
from utils.reports.formats import FORMATS, as_page, csv_text
from utils.reports.results import Result, read_results, with_diverged_counted
from utils.reports.rows import Row, make_rows
from utils.reports.selection import select, split_names
from utils.reports.statistics import STATISTICS
from utils.reports.tables import Table, add_published, best_values, make_table
from utils.runs.plots import figure_path, save_figure, to_png

PHASES = ("offline", "online")
BEST_COLUMNS = ("agent", "domain", "key", "value")
FIGURES = {
    "curves": "the learning curves",
    "bars": "each agent's overall score",
    "sensitivity": "the score against --key",
    "profiles": "the share of runs above each score",
    "improvement": "the probability that the first agent, or the first highlighted, beats each other",
}
Inches = Annotated[float, Range("column, page, or inches from 2 to 50", lambda x: 2 <= x <= 50)]


def _width(text: str) -> float:
    return {"column": COLUMN, "page": PAGE}.get(text) or reader("width", Inches)(text)


def make_parser() -> Parser:
    parser = Parser("report", description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", metavar="PATH", help="a folder with runs below it, or a CSV")
    parser.add_argument("--format", choices=list(FORMATS), default="text")
    parser.add_argument("--phase", choices=PHASES, default="offline", help="at whose end to score (default offline)")
    parser.add_argument("--by", choices=("domain", "task", ALL), default="domain")
    parser.add_argument("--statistic", choices=list(STATISTICS), default="mean", help="iqm: the interquartile mean")
    parser.add_argument("--against-paper", "--against_paper", action="store_true", help="add the published scores")
    parser.add_argument("--best", action="store_true", help="print a tuning sweep's best values, for --values")
    parser.add_argument("--drop_diverged", action="store_true", help="and don't count them at their last scores")
    parser.add_argument("--offline_steps", type=reader("offline_steps", Steps), help="of a CSV's runs (default 1e6)")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write one page with the tables and curves")
    rows = parser.add_argument_group("rows")
    rows.add_argument("--agents", type=split_names, default=[], help="only these, in this order")
    rows.add_argument("--highlight", type=split_names, default=[], metavar="AGENTS", help="in figures, fade the others")
    rows.add_argument("--rename", action="append", default=[], metavar="OLD=NEW", help="repeat it for more")
    figures = parser.add_argument_group("figures, as .pdf, .svg or .png")
    for name, words in FIGURES.items():
        figures.add_argument(f"--{name}", type=figure_path, metavar="FILE", help=words)
    figures.add_argument("--width", type=_width, help=f"column ({COLUMN} inches), page ({PAGE}), or inches")
    figures.add_argument("--column", help="what --curves draws in the score's place: any of train.csv or eval.csv")
    figures.add_argument("--key", default="", help="what --sensitivity has on its x axis")
    return parser


def rows_of(results: list[Result], phase: str, options: argparse.Namespace | None) -> list[Row]:
    rows = make_rows(results, phase)
    return select(rows, options.agents, options.highlight, options.rename) if options else rows


def table_of(
    results: list[Result], phase: str, by: str, against_paper: bool, options: argparse.Namespace | None = None
) -> Table:
    rows = rows_of(results, phase, options)
    table = make_table(rows, phase, by, options.statistic if options else "mean")
    if against_paper and (phase, by) == ("offline", "domain"):
        add_published(table, rows)
    return table


def write_page(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    options = make_parser().parse_args(["."], copy.copy(options))  # with the defaults that a caller leaves out
    views = [(phase, by) for phase in PHASES for by in ("domain", "task")]
    tables = [table_of(results, *view, options.against_paper, options) for view in views]
    curves = to_png(plot_curves(rows_of(results, "online", options), options.by), dpi=200)
    notes = list(notes)
    best = [BEST_COLUMNS, *best_values(results, options.phase, notes)]
    write_text(options.html, as_page([table for table in tables if table.rows], curves, best, notes))


def write_figures(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    if options.curves:
        rows = rows_of(results, "online", options)
        rows = with_column(rows, options.column) if options.column else rows
        save_figure(plot_curves(rows, options.by, options.width), options.curves)
    if not any(getattr(options, name) for name in FIGURES.keys() - {"curves"}):
        return
    comparison = Comparison(rows_of(results, options.phase, options), options.phase, options.statistic, options.width)
    if options.bars:
        save_figure(comparison.bars(keep_order=bool(options.agents)), options.bars)
    if options.sensitivity:
        save_figure(comparison.sensitivity(options.key, options.by), options.sensitivity)
    if options.profiles:
        save_figure(comparison.profiles(), options.profiles)
    if options.improvement:
        first = select(make_rows(results, options.phase), options.highlight or options.agents, [], options.rename)[0]
        save_figure(comparison.improvement(first.label, notes), options.improvement)


def check(options: argparse.Namespace) -> None:
    if options.against_paper and (options.phase, options.by, options.statistic) != ("offline", "domain", "mean"):
        raise UserError("The published table is of offline means, by domain. Drop --phase, --by and --statistic.")
    if options.best and options.statistic != "mean":
        raise UserError("--best chooses by the mean, as the paper does. Drop --statistic.")
    if bool(options.key) != bool(options.sensitivity) or (options.column and not options.curves):
        raise UserError("--sensitivity=FILE goes with --key, and --column with --curves=FILE. Give both of the pair.")


def main(argv: Sequence[str]) -> None:
    options = make_parser().parse(argv)
    check(options)
    notes: list[str] = []
    results = read_results(options.paths, options.offline_steps, notes)
    if not options.drop_diverged:
        results = with_diverged_counted(results)
    if options.html:
        write_page(results, options, notes)
    write_figures(results, options, notes)
    if options.best:
        chosen = [run for row in rows_of(results, options.phase, options) for run in row.runs]
        best = best_values(chosen if options.agents else results, options.phase, notes)
        print(csv_text([BEST_COLUMNS, *((as_text(agent), as_text(domain), *rest) for agent, domain, *rest in best)]))
    else:
        table = table_of(results, options.phase, options.by, options.against_paper, options)
        if not table.rows:
            other = "online" if options.phase == "offline" else "offline"
            raise UserError(f"None of these runs has an {options.phase} phase. Use --phase={other}.")
        notes = table.notes = table.notes + notes
        print(FORMATS[options.format](table))
    if notes and (options.best or options.format == "csv"):  # which have no place for them
        say("\n".join(notes), to_stderr=True)


if __name__ == "__main__":
    run_command(main)
