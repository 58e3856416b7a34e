"""Reads and writes a run's CSV logs, such as `train.csv` and `eval.csv`."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from envs.host.files import require_in_place, write_text
from envs.host.values import show_score

LogRow = dict[str, Any]

# Each column of successes is paired with the column of returns that describes the same episodes.
_RETURN_COLUMNS = {"success": "return", "online/success": "online/return"}


def _with_failures(row: LogRow, columns: list[str]) -> LogRow:
    """Return the row with a success of 0 where it has a return but no success, if the log has a column for success.

    An environment may report `success` only when it succeeds. Once it has, the episodes without it were failures.
    """
    zeros = {}
    for success_column, return_column in _RETURN_COLUMNS.items():
        if success_column in columns and return_column in row:
            zeros[success_column] = 0
    return zeros | row


def read_rows(path: Path) -> list[LogRow]:
    """Return a log's rows, with their values as strings. A missing file has no rows.

    A last line with no newline is left out, because the run was killed while writing it.
    """
    text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
    complete_lines = text[: text.rfind("\n") + 1]
    return list(csv.DictReader(io.StringIO(complete_lines)))


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """Return a log as one array for each column. An empty cell becomes NaN."""
    rows = read_rows(path)
    if not rows:
        return {}
    parsers: dict[str, Callable[[str], Any]] = {"step": int, "phase": str}
    columns = {}
    for name in rows[0]:
        parse = parsers.get(name, float)
        columns[name] = np.array([parse(row[name] or "nan") for row in rows])
    return columns


def headline_column(row: LogRow) -> str:
    """Return the column of an evaluation that is its main score: the first of these three that it has."""
    return next((name for name in ("normalized_return", "success") if row.get(name, "") != ""), "return")


def describe_score(row: LogRow) -> str:
    """Return an evaluation's main score as text."""
    share = float(row.get("intervention_share") or 0)
    with_help = f" (a person took {100 * share:.3g}% of the steps)" if share else ""
    column = headline_column(row)
    if column == "success":
        return f"success {float(row['success']):.0%}{with_help}"
    return f"{column.replace('_', ' ')} {show_score(float(row[column]), decimals=1)}{with_help}"


def _to_csv(columns: list[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    csv.DictWriter(text, columns, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _without_empty_cells(row: LogRow) -> LogRow:
    return {name: value for name, value in row.items() if value != ""}


class CsvLog:
    """Appends rows to a CSV file. Each row is synced, so it is on the disk before any checkpoint that follows it."""

    def __init__(self, path: Path, keeps: Callable[[int], bool]) -> None:
        """Open the log, and drop each row for which `keeps(step)` is false. A resumed run writes those again."""
        self._path = path
        self._rewrite([row for row in read_rows(path) if keeps(int(row["step"]))])

    def _rewrite(self, rows: list[LogRow]) -> None:
        """Replace the file with these rows. A metric gets a column if any row has a value for it."""
        rows = [_without_empty_cells(row) for row in rows]
        names = ["step", "phase"]
        for row in rows:
            names.extend(row)
        self._columns = list(dict.fromkeys(names))  # This drops repeats and keeps the order.
        header = {name: name for name in self._columns}
        rows = [_with_failures(row, self._columns) for row in rows]
        write_text(self._path, _to_csv(self._columns, [header, *rows]))

    def append(self, row: LogRow) -> None:
        """Add a row. If it brings a new column, the whole file is rewritten."""
        row = {name: f"{value:.9g}" if isinstance(value, float) else value for name, value in row.items()}
        if any(name not in self._columns for name in row):
            self._rewrite([*read_rows(self._path), row])
            return
        require_in_place(self._path)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(_to_csv(self._columns, [_with_failures(row, self._columns)]))
            file.flush()
            os.fsync(file.fileno())
