"""Prints a table of how well your runs scored, and draws figures of them. docs/reports.md explains each option."""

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
from utils.reports.best_values import best_values
from utils.reports.comparisons import Comparison
from utils.reports.curves import plot_curves, with_column
from utils.reports.figures import COLUMN, PAGE
from utils.reports.first_point import first_point_table, runs_at_first_point
from utils.reports.formats import FORMATS, as_csv, as_page, csv_text
from utils.reports.result_reader import read_results
from utils.reports.results import Result, with_diverged_counted
from utils.reports.rows import Row, make_rows, repeated_seeds
from utils.reports.selection import select, split_names
from utils.reports.statistics import STATISTICS
from utils.reports.tables import Table, add_published, make_table
from utils.runs.plots import figure_path, save_figure, to_png

PHASES = ("offline", "online")
BEST_COLUMNS = ("agent", "domain", "key", "value")
FIGURES = {
    "curves": "draw each agent's score against the training step",
    "bars": "draw each agent's overall score as a bar",
    "sensitivity": "draw the score against the values of the setting that --key names",
    "profiles": "draw performance profiles: the share of an agent's runs that scored above x, against x",
    "improvement": "draw the probability that the first agent, or the first highlighted one, beats each other agent",
}
Inches = Annotated[float, Range("column, page, or inches from 2 to 50", lambda inches: 2 <= inches <= 50)]


def _read_width(text: str) -> float:
    """Return the value of --width in inches."""
    if text == "column":
        return COLUMN
    if text == "page":
        return PAGE
    return reader("width", Inches)(text)


def make_parser() -> Parser:
    parser = Parser("report", description=__doc__)
    parser.add_argument(
        "paths",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="a folder that has runs anywhere below it, or a CSV file with the columns agent,env,run,step,success",
    )
    parser.add_argument("--format", choices=list(FORMATS), default="text", help="how to print the table (default text)")
    parser.add_argument(
        "--phase",
        choices=PHASES,
        default="offline",
        help="score each run at the end of offline training (the default), or at the end of online fine-tuning",
    )
    parser.add_argument(
        "--score",
        default="",
        metavar="COLUMN",
        help="the column of eval.csv that tables and figures show, such as return (by default normalized_return where "
        "runs have it, or else success, or else return)",
    )
    parser.add_argument(
        "--by",
        choices=("domain", "task", ALL),
        default="domain",
        help="give a score for each domain, which is a group of related tasks (the default), for each task, or only "
        "over all tasks",
    )
    parser.add_argument(
        "--statistic",
        choices=list(STATISTICS),
        default="mean",
        help="combine runs by their mean (the default), or by their interquartile mean (iqm), which drops the best "
        "and the worst quarter",
    )
    parser.add_argument(
        "--against-paper",
        "--against_paper",
        action="store_true",
        help="add the scores that the QAM paper published; for runs that have reached step 50,000 on task 2 of "
        "scene-play, also say whether they agree with the authors' runs",
    )
    parser.add_argument(
        "--best",
        action="store_true",
        help="in place of the table, print the settings that scored best for each agent and domain, as a CSV file "
        "for `sweep write --values`",
    )
    parser.add_argument(
        "--drop_diverged",
        action="store_true",
        help="leave out runs that diverged (a loss became NaN or infinite); by default, each keeps the score of its "
        "last evaluation",
    )
    parser.add_argument(
        "--offline_steps",
        type=reader("offline_steps", Steps),
        help="for a CSV file of scores, the step at which offline training ends (default 1,000,000, or the file's "
        "last step if that is earlier)",
    )
    parser.add_argument(
        "--html", type=Path, metavar="FILE", help="also write a web page with the tables and the learning curves"
    )

    rows = parser.add_argument_group("choosing and renaming agents")
    rows.add_argument(
        "--agents",
        type=split_names,
        default=[],
        help="show only these agents or rows of the table, in this order, as in qam,fql; an agent has one row for each "
        "combination of settings that it was run with",
    )
    rows.add_argument(
        "--highlight", type=split_names, default=[], metavar="AGENTS", help="in figures, fade all agents except these"
    )
    rows.add_argument(
        "--rename",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="show an agent or a row under another name; repeat the flag to rename more",
    )
    rows.add_argument(
        "--math",
        action="store_true",
        help=r"in figures and LaTeX, typeset text between dollar signs in a --rename, such as $\tau$, as a formula",
    )

    figures = parser.add_argument_group("figures (end each FILE in .pdf, .svg or .png)")
    for name, description in FIGURES.items():
        figures.add_argument(f"--{name}", type=figure_path, metavar="FILE", help=description)
    figures.add_argument(
        "--width",
        type=_read_width,
        help=f"each figure's width: column ({COLUMN} inches), page ({PAGE} inches), or a number of inches",
    )
    figures.add_argument(
        "--no_generated_note",
        "--no-generated-note",
        dest="note_generated",
        action="store_false",
        help="don't note on figures that runs used --dataset=generated; the terminal still shows that note",
    )
    figures.add_argument("--column", help="a column of train.csv or eval.csv for --curves to draw instead of the score")
    figures.add_argument(
        "--paper_curves",
        "--paper-curves",
        type=Path,
        metavar="FILE",
        help="a CSV file of the scores of the paper's authors; the range from their lowest seed to their highest is "
        "drawn behind each of your curves",
    )
    figures.add_argument(
        "--key", default="", help="the setting to put on the x axis of --sensitivity, such as inv_temp"
    )
    return parser


def rows_of(results: list[Result], phase: str, options: argparse.Namespace | None) -> list[Row]:
    """Return the runs grouped into rows, after any --agents, --highlight and --rename in `options`."""
    rows = make_rows(results, phase)
    return select(rows, options.agents, options.highlight, options.rename, options.math) if options else rows


def table_of(
    results: list[Result], phase: str, by: str, against_paper: bool, options: argparse.Namespace | None = None
) -> Table:
    """Return the table of scores at the end of a phase.

    `against_paper` adds the published scores, but only to the offline table by domain, since the paper has no other.
    """
    rows = rows_of(results, phase, options)
    statistic = options.statistic if options else "mean"
    table = make_table(rows, phase, by, statistic)
    if against_paper and (phase, by, statistic) == ("offline", "domain", "mean"):
        add_published(table, rows)
    return table


def _authors(options: argparse.Namespace) -> list[Result]:
    """Return the runs in the file that --paper_curves names, or none if it is not given."""
    return read_results([options.paper_curves], None, []) if options.paper_curves else []


def write_page(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    """Write the page that --html names, with both phases' tables, the learning curves and any best values."""
    # Parsing into a copy fills in the default of each option that the caller left out. The path is a placeholder.
    options = make_parser().parse_args(["."], copy.copy(options))
    tables = []
    for phase in PHASES:
        for by in ("domain", "task"):
            table = table_of(results, phase, by, options.against_paper, options)
            if table.rows:
                tables.append(table)
    if options.against_paper and runs_at_first_point(results):
        tables.append(first_point_table(rows_of(results, "offline", options)))
    rows = rows_of(results, "online", options)
    curves = to_png(plot_curves(rows, options.by, None, _authors(options), options.note_generated), dpi=200)
    page_notes = list(notes)  # The notes on best values belong on the page, and not in the caller's list.
    best = [BEST_COLUMNS, *best_values(results, options.phase, page_notes)]
    write_text(options.html, as_page(tables, curves, best, page_notes))


def write_figures(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    """Write each figure that `options` asks for. --improvement also appends its probabilities to `notes`."""
    if options.curves:
        rows = rows_of(results, "online", options)
        if options.column:
            rows = with_column(rows, options.column)
        save_figure(
            plot_curves(rows, options.by, options.width, _authors(options), options.note_generated), options.curves
        )
    if not any(getattr(options, name) for name in FIGURES if name != "curves"):
        return
    rows = rows_of(results, options.phase, options)
    comparison = Comparison(rows, options.phase, options.statistic, options.width, options.note_generated)
    if options.bars:
        save_figure(comparison.bars(keep_order=bool(options.agents)), options.bars)
    if options.sensitivity:
        save_figure(comparison.sensitivity(options.key, options.by), options.sensitivity)
    if options.profiles:
        save_figure(comparison.profiles(), options.profiles)
    if options.improvement:
        preferred = options.highlight or options.agents
        first_row = select(make_rows(results, options.phase), preferred, [], options.rename, options.math)[0]
        save_figure(comparison.improvement(first_row.label, notes), options.improvement)


def check(options: argparse.Namespace) -> None:
    """Raise UserError if the options contradict each other, or if one lacks another that it needs."""
    if options.paper_curves and (options.column or not (options.curves or options.html)):
        raise UserError("--paper_curves draws behind curves of the score. Give --curves or --html, and no --column.")
    if options.score not in ("", "success") and (options.against_paper or options.paper_curves):
        raise UserError("The paper's scores are success rates. Drop --score to compare with them.")
    if options.best and options.statistic != "mean":
        raise UserError("--best chooses by the mean, as the paper does. Drop --statistic.")
    if bool(options.key) != bool(options.sensitivity):
        raise UserError("--sensitivity=FILE and --key need each other. Give both, or neither.")
    if options.column and not options.curves:
        raise UserError("--column only changes what --curves draws. Add --curves=FILE, or drop --column.")


def _generated_data_notes(results: list[Result], options: argparse.Namespace) -> list[str]:
    """Return the note that --no_generated_note takes off the figures. A renamed row may not show it either."""
    count = sum(run.has_generated_data for row in rows_of(results, options.phase, options) for run in row.runs)
    if not count:
        return []
    return [f"The figures don't say that some runs ({count}) trained on generated data, so say it in your caption."]


def _print_best_values(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    rows = rows_of(results, options.phase, options)  # This refuses an unknown name even where the rows go unused.
    if options.agents:
        results = [run for row in rows for run in row.runs]
        notes += repeated_seeds(rows)
    best = best_values(results, options.phase, notes)
    lines = [(as_text(agent), as_text(domain), key, value) for agent, domain, key, value in best]
    print(csv_text([BEST_COLUMNS, *lines]))
    _print_to_stderr(notes)


def _require_published_scores(results: list[Result], options: argparse.Namespace) -> None:
    """Raise UserError if --against-paper would have nothing to add to the table that the options ask for."""
    is_papers_table = (options.phase, options.by, options.statistic) == ("offline", "domain", "mean")
    if not is_papers_table and not runs_at_first_point(results):
        raise UserError(
            "--against-paper knows the mean on each domain after the offline phase, and step 50,000 of scene-play task "
            "2, which none of these runs has. Drop --phase, --by and --statistic, or draw --paper_curves."
        )


def _print_tables(results: list[Result], options: argparse.Namespace, notes: list[str]) -> None:
    table = table_of(results, options.phase, options.by, options.against_paper, options)
    table.notes += notes
    tables = [table]
    if options.against_paper:
        tables.append(first_point_table(rows_of(results, "offline", options)))
    if not any(table.rows for table in tables):
        other_phase = "online" if options.phase == "offline" else "offline"
        raise UserError(f"None of these runs has an {options.phase} phase. Use --phase={other_phase}.")
    if options.format == "csv":
        # One CSV file has one header, so a table with other columns gives only its notes.
        print(as_csv(*(other for other in tables if other.by == table.by), is_score_chosen=bool(options.score)))
        _print_to_stderr([note for table in tables for note in table.notes])
    else:
        print("\n\n".join(FORMATS[options.format](table) for table in tables if table.rows))


def _print_to_stderr(notes: list[str]) -> None:
    """Print notes to standard error, for when standard output is CSV and has no place for them."""
    if notes:
        say("\n".join(notes), to_stderr=True)


def main(argv: Sequence[str]) -> None:
    """Read the runs, write any page and figures, and print the table or the best values."""
    options = make_parser().parse(argv)
    check(options)
    notes: list[str] = []
    results = read_results(options.paths, options.offline_steps, notes, options.score)
    if not options.drop_diverged:
        results = with_diverged_counted(results)
    if options.against_paper:
        _require_published_scores(results, options)
    if not options.note_generated:
        notes += _generated_data_notes(results, options)
    if options.html:
        write_page(results, options, notes)
    write_figures(results, options, notes)
    if options.best:
        _print_best_values(results, options, notes)
    else:
        _print_tables(results, options, notes)


if __name__ == "__main__":
    run_command(main)
