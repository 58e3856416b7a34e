"""Writes a table as terminal text, Markdown, LaTeX, CSV or HTML.

Each format escapes names, so that a name is shown as it is and never read as markup or as a formula. The one
exception is a table's `formulas`, which LaTeX gets as mathematics.
"""

import base64
import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from envs.host.text_files import as_text
from envs.host.values import show_score
from utils.reports.formulas import escape_around
from utils.reports.metrics import RETURN, SUCCESS
from utils.reports.style import agent_title, domain_title
from utils.reports.tables import Cell, Table


def _cell_texts(cell: Cell | None) -> tuple[str, str]:
    """Return a cell's mean and its interval as text.

    The mean has a star if any runs are left out or diverged. If whole tasks are left out, the interval says so.
    """
    if cell is None:
        return "", ""

    def as_number(value: float) -> str:
        return show_score(value) if cell.is_return else f"{round(value, 0) + 0.0:.0f}"  # Adding 0 turns -0 into 0.

    mean = "n/a" if math.isnan(cell.mean) else as_number(cell.mean)
    if not cell.complete:
        mean += "*"
    interval = "" if math.isnan(cell.low) else f"[{as_number(cell.low)}, {as_number(cell.high)}]"
    if cell.partial:
        interval = f"{interval} ({cell.partial})".lstrip()
    return mean, interval


def _is_transposed(table: Table) -> bool:
    """Return whether agents go across the top, as they do if there are over 5 columns and fewer agents than columns."""
    return len(table.columns) > max(len(table.rows), 5)


def _is_best(table: Table, label: str, column: str) -> bool:
    """Return whether a row has the highest of two or more scores in a column.

    Published scores don't compete. Nor does a score that lacks a task, since that task may be the hardest.
    Scores are compared as they are printed, so that numbers which look equal are treated alike.
    """
    printed = {}
    for row_label, cells in table.rows.items():
        cell = cells.get(column)
        if cell and not cell.partial and "(published)" not in row_label and not math.isnan(cell.mean):
            mean, _ = _cell_texts(cell)
            printed[row_label] = float(mean.rstrip("*"))
    return len(printed) > 1 and printed.get(label) == max(printed.values())


def _grid(
    table: Table,
    escape: Callable[[str], str],
    join: Callable[[str, str], str],
    heading: Callable[[str], str] | None = None,
    bold: Callable[[str], str] = str,
) -> list[list[str]]:
    """Return the table as lines of cell texts, with the header first. The functions give one format's markup.

    `escape` writes a row's label, and `heading` writes a column's name, which is otherwise escaped too. `join` puts a
    mean and its interval together, and `bold` marks the best mean of a column.
    """

    def cell_text(label: str, column: str) -> str:
        mean, interval = _cell_texts(table.rows[label].get(column))
        if _is_best(table, label, column):
            mean = bold(mean)
        return join(mean, interval).strip()

    grid = [["agent", *map(heading or escape, table.columns)]]
    for label in table.rows:
        grid.append([escape(label), *(cell_text(label, column) for column in table.columns)])
    if _is_transposed(table):
        grid[0][0] = table.by
        return [list(line) for line in zip(*grid, strict=True)]
    return grid


def _one_line(text: str) -> str:
    """Return the text with a space in place of each control character, such as a line break."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def aligned(grid: Sequence[Sequence[str]]) -> str:
    """Return lines of cells as text, with spaces added so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in grid)


def as_terminal(table: Table) -> str:
    """Return the table as plain text in aligned columns, between its title and its notes."""
    body = aligned(_grid(table, _one_line, "{:>4} {}".format))
    notes = "\n".join(map(_one_line, table.notes))
    return "\n\n".join(part for part in (table.title, body, notes) if part)


def as_markdown(table: Table) -> str:
    """Return the table in Markdown, between its title and its notes."""

    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", _one_line(text))

    header, *lines = _grid(table, escape, lambda mean, interval: f"{escape(mean)} {interval}")
    rule = ["---"] * len(header)
    body = "\n".join(f"| {' | '.join(line)} |" for line in [header, rule, *lines])
    return "\n\n".join([escape(table.title), body, *map(escape, table.notes)])


_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "×": r"$\times$",
    # At the start of a line, LaTeX would read either of these two as an option of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
_LATEX_ESCAPES |= {char: f"\\{char}" for char in "&%$#_{}"}
_LATEX_ESCAPES |= {char: f"${char}$" for char in "<>|"}


def _greek_letter_in_latex(letter: re.Match[str]) -> str:
    # Unicode's name for λ is "GREEK SMALL LETTER LAMDA", and LaTeX has no command for omicron.
    name = unicodedata.name(letter[0]).split()[-1].lower().replace("lamda", "lambda")
    return "o" if name == "omicron" else f"$\\{name}$"


def _escape_latex(text: str) -> str:
    escaped = _one_line(text).translate(str.maketrans(_LATEX_ESCAPES))
    return re.sub("[α-ω]", _greek_letter_in_latex, escaped)


def _formula_in_latex(formula: str) -> str:
    """Return a formula with its Greek letters as commands, since LaTeX doesn't read them as Matplotlib does."""
    return re.sub("[α-ω]", lambda letter: _greek_letter_in_latex(letter).strip("$") + " ", _one_line(formula))


def as_latex(table: Table) -> str:
    """Return the table as a LaTeX tabular, with the paper's names for agents and each column's best score in bold.

    With more than four columns of scores, each interval goes under its mean, so that the table fits on a page.
    """
    is_transposed = _is_transposed(table)
    score_columns = len(table.rows) if is_transposed else len(table.columns)
    has_narrow_cells = score_columns > 4

    def join(mean: str, interval: str) -> str:
        if not interval:
            return mean
        if has_narrow_cells:
            return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{mean}\\[-1ex]{{\tiny {interval}}}\end{{tabular}}"
        return rf"{mean} {{\scriptsize {interval}}}"

    def heading(name: str) -> str:
        title = _escape_latex(domain_title(name))
        if has_narrow_cells and not is_transposed:
            group, slash, name = title.rpartition("/")  # A Minari id, such as D4RL/pen/human-v2, breaks at a slash.
            on_two_lines = rf"{group}/\\{name}" if slash else title.replace("-", r"\\", 1)
            return rf"{{\tiny\shortstack{{{on_two_lines}}}}}"
        return title

    def row_title(label: str) -> str:
        return escape_around(agent_title(label), table.formulas, _escape_latex, _formula_in_latex)

    grid = _grid(table, row_title, join, heading, bold=r"\textbf{{{}}}".format)
    header, *lines = (" & ".join(line) + r" \\" for line in grid)
    comments = [f"% {_one_line(text)}" for text in (f"{table.title}. It needs the booktabs package.", *table.notes)]
    column_format = "@{ }c" if has_narrow_cells else "c"
    start = rf"\begin{{tabular}}{{l{column_format * score_columns}}}"
    return "\n".join([*comments, start, r"\toprule", header, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}"])


def csv_text(lines: Iterable[Sequence[str]]) -> str:
    """Return lines of cells as CSV text, with no line break at the end."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().removesuffix("\n")


def _csv_number(value: float, is_return: bool) -> str:
    if math.isnan(value):
        return ""
    if not is_return:
        value = round(value, 3)
    return f"{value:g}"


def as_csv(table: Table, *more_tables: Table, is_score_chosen: bool = False) -> str:
    """Return the tables as CSV text, with one header and then a line for each cell. Titles and notes are left out.

    The column of scores is named after what it holds. If that differs between lines, a last column says it for each.
    But returns stand under `success` unless the user chose that score, because users' programs read that header.
    """
    entries = [
        (label, column, cells[column])
        for each in (table, *more_tables)
        for label, cells in each.rows.items()
        for column in each.columns
        if column in cells
    ]
    metrics = {cell.metric for _, _, cell in entries} or {SUCCESS}
    if metrics <= {SUCCESS, RETURN} and not is_score_chosen:
        metrics = {SUCCESS}
    is_mixed = len(metrics) > 1
    if is_mixed:
        lines = [["agent", table.by, "score", "low", "high", "metric"]]
    else:
        lines = [["agent", table.by, as_text(metrics.pop()), "low", "high"]]
    for label, column, cell in entries:
        numbers = [_csv_number(value, cell.is_return) for value in (cell.mean, cell.low, cell.high)]
        lines.append([as_text(label), as_text(column), *numbers, *([cell.metric] if is_mixed else [])])
    return csv_text(lines)


FORMATS: dict[str, Callable[[Table], str]] = {
    "text": as_terminal,
    "markdown": as_markdown,
    "latex": as_latex,
    "csv": as_csv,
}

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 90em; padding: 0 1em; color: #222; }
.scroll { overflow-x: auto; } img { max-width: 100%; } small, li { color: #555; } summary { cursor: pointer; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5em 0; }
th, td { border-bottom: 1px solid #ddd; padding: .3em .6em; text-align: left; } td { white-space: nowrap; }
tr:hover { background: #f4f6f8; } small { font-size: 75%; }
"""


def _html_elements(tag: str, contents: Iterable[str]) -> str:
    """Return one element with this tag for each of `contents`, which must already be escaped."""
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)


def _html_grid(grid: Sequence[Sequence[str]]) -> str:
    header = _html_elements("th", grid[0])
    body = "".join(f"<tr>{_html_elements('td', line)}</tr>\n" for line in grid[1:])
    return f'<div class="scroll"><table><tr>{header}</tr>\n{body}</table></div>'


def _html_notes(notes: list[str]) -> str:
    return f"<ul>{_html_elements('li', map(html.escape, notes))}</ul>"


def as_page(tables: list[Table], curves: bytes, best: Sequence[Sequence[str]], notes: list[str]) -> str:
    """Return the report as one HTML page, which has no script and fetches nothing.

    `curves` is a PNG image. `best` is a header followed by a tuning sweep's best values, if there are any.
    """
    parts = ["<h1>QAM report</h1>", _html_notes(notes)]
    for table in tables:
        grid = _html_grid(_grid(table, html.escape, "{} <small>{}</small>".format)) + _html_notes(table.notes)
        if table.by == "task" and len(table.columns) > 1:
            parts.append(f"<details><summary>By task</summary>{grid}</details>")
        else:
            parts.append(f"<h2>{html.escape(table.title)}</h2>{grid}")
    picture = f"data:image/png;base64,{base64.b64encode(curves).decode()}"
    parts.append(f'<h2>Learning curves</h2><img alt="Learning curves" src="{picture}">')
    if len(best) > 1:
        escaped = [list(map(html.escape, line)) for line in best]
        parts += ["<h2>Best values</h2>", _html_grid(escaped)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>QAM report</title>'
    body = "\n".join(parts)
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n'
    )
