"""`train.csv` and `eval.csv`."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from envs.host.files import write_text
from envs.host.values import show_score

LogRow = dict[str, Any]

# An environment may name `success` only when it succeeds. Once it has, the episodes where it didn't were failures.
_ZERO_BESIDE = {"success": "return", "online/success": "online/return"}


def _with_failures(row: LogRow, columns: list[str]) -> LogRow:
    return {name: 0 for name, other in _ZERO_BESIDE.items() if name in columns and other in row} | row


def read_rows(path: Path) -> list[LogRow]:
    """A last line with no end is from a run that was killed as it wrote, and is left out."""
    text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """An empty cell is NaN."""
    rows = read_rows(path)
    kinds: dict[str, Callable[[str], Any]] = {"step": int, "phase": str}
    return {name: np.array([kinds.get(name, float)(row[name] or "nan") for row in rows]) for name in (rows or [{}])[0]}


def describe_score(row: LogRow) -> str:
    """Success, or the return where the environment reports none."""
    if row.get("success", "") != "":
        return f"success {float(row['success']):.0%}"
    return f"return {show_score(float(row['return']), decimals=1)}"


def _lines(columns: list[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    csv.DictWriter(text, columns, lineterminator="\n").writerows(rows)
    return text.getvalue()


class CsvLog:
    """Each row is on the disk before any checkpoint that follows it."""

    def __init__(self, path: Path, keeps: Callable[[int], bool]) -> None:
        """Drops the rows whose steps `keeps` rejects: a resumed run writes them again."""
        self._path = path
        self._rewrite([row for row in read_rows(path) if keeps(int(row["step"]))])

    def _rewrite(self, rows: list[LogRow]) -> None:
        rows = [{name: value for name, value in row.items() if value != ""} for row in rows]
        self._columns = list(dict.fromkeys(["step", "phase", *(name for row in rows for name in row)]))
        header = dict(zip(self._columns, self._columns, strict=True))
        write_text(self._path, _lines(self._columns, [header, *(_with_failures(row, self._columns) for row in rows)]))

    def append(self, row: LogRow) -> None:
        row = {name: f"{value:.9g}" if isinstance(value, float) else value for name, value in row.items()}
        if not row.keys() <= set(self._columns):
            self._rewrite([*read_rows(self._path), row])
            return
        with self._path.open("a", encoding="utf-8") as file:
            file.write(_lines(self._columns, [_with_failures(row, self._columns)]))
            file.flush()
            os.fsync(file.fileno())
