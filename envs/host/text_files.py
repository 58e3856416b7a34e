"""Reading text and CSV files that people write, in whatever form their editor or spreadsheet saved them."""

import codecs
import csv
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from envs.host.errors import UserError
from envs.host.progress import say

_GZIP_MAGIC = b"\x1f\x8b"
_HEADER_SEARCH_LINES = 50
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_text(path: Path) -> str:
    """Return the file's text with Unix line ends. The file may be gzipped, and in UTF-8, UTF-16 or Windows-1252."""
    raw = path.read_bytes()
    if raw.startswith(_GZIP_MAGIC):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error):
            raise UserError(f"{path} is a damaged gzip file. Copy it again.") from None
    return _decode(raw, path).replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise UserError(f"{path} is not a text file. Save it as UTF-8 text, or from a spreadsheet as CSV.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        say(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8.",
            to_stderr=True,
        )
        return raw.decode("cp1252", errors="replace")


def read_table(path: Path, columns: tuple[str, ...]) -> Iterator[tuple[int, list[str]]]:
    """Yield each CSV row's line number and its cells in these columns. Other columns and empty rows are skipped."""
    text = unicodedata.normalize("NFC", read_text(path))
    lines_above_header, delimiter = _find_header(text, columns)
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        filled_rows = (row for row in rows if rows.line_num > lines_above_header and "".join(row).strip())
        header = [name.strip().lower() for name in next(filled_rows, [])]
        for name in columns:
            if header.count(name) != 1:
                raise UserError(f"{path} needs one `{name}` column. Give it the header {','.join(columns)}.")
        indices = [header.index(name) for name in columns]
        for row in filled_rows:
            if len(row) <= max(indices) or any(row[len(header) :]):
                raise UserError(
                    f"{path}, line {rows.line_num}: {len(row)} cells under {len(header)} columns. "
                    "Give the row one cell for each column."
                )
            yield rows.line_num, [_undo_as_text(row[index].strip()) for index in indices]
    except csv.Error as error:
        raise UserError(f"{path}, line {rows.line_num}: {error}. Check its quotes.") from None


def _find_header(text: str, columns: tuple[str, ...]) -> tuple[int, str]:
    """Return the number of lines above the header, and the delimiter that the header uses most.

    The header is the first line that names all the columns. A spreadsheet may put a title, or `sep=;`, above it.
    """
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    header_index = 0
    for index, line in enumerate(lines):
        if all(name in line.lower() for name in columns):
            header_index = index
            break
    return header_index, max(",;\t", key=lines[header_index].count)


def as_text(cell: str) -> str:
    """Return a CSV cell, with an apostrophe in front if a spreadsheet would otherwise run it as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def _undo_as_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
