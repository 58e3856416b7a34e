"""Chooses, orders, highlights and renames the rows that a report shows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from envs.host.errors import UserError, suggest
from utils.reports.formulas import read_formulas
from utils.reports.row_names import make_label, parse_name
from utils.reports.rows import Row
from utils.reports.style import agent_title
from utils.settings.agent_file import canonical_name

# This matches OLD=NEW. An equals sign inside OLD's brackets, as in "qam (lr=1)=Ours", belongs to OLD.
_RENAME = re.compile(r"([^=(]+(?:\(.*?\))?)=(.+)")


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas. A comma inside brackets belongs to a row's name, and doesn't split it."""
    return [name.strip() for name in re.findall(r"(?:\([^)]*\)|[^,])+", text) if name.strip()]


def select(
    rows: list[Row], agents: Sequence[str], highlight: Sequence[str], renames: Sequence[str], math: bool = False
) -> list[Row]:
    """Return the rows that `agents` names, in that order, or all of the rows if it is empty.

    If `highlight` names any rows, the others are faded. Each of `renames` has the form OLD=NEW. Everywhere, a name is
    either one row's label, or an agent's name, which stands for all of that agent's rows. If `math` is true, what
    stands between dollar signs in a new name is mathematics.
    """
    highlighted = {row.label for name in highlight for row in _rows_named(rows, name)}
    renamed = _apply_renames(rows, renames, math)
    if agents:
        # A row that is named twice is shown once, at its first place.
        chosen = {id(row): row for name in agents for row in _rows_named(rows, name)}
        rows = list(chosen.values())
    for label, count in Counter(row.label for row in rows).items():
        if count > 1:
            raise UserError(f"Two rows are named {label}. If one comes from a CSV file, give it another name there.")
    shown = []
    for row in rows:
        is_faded = bool(highlighted) and row.label not in highlighted
        shown.append(replace(renamed[row.label], faded=is_faded))
    if len({row.label for row in shown}) < len(shown):
        raise UserError("--rename gives two rows the same name. Give each row its own name.")
    return shown


def _rows_named(rows: list[Row], name: str) -> list[Row]:
    """Return the row with this label, or all rows of the agent with this name. Raise UserError if there is none."""

    def spellings(row: Row) -> set[str]:
        agent = row.runs[0].agent
        return set(map(canonical_name, (row.label, agent, agent_title(row.label), agent_title(agent))))

    found = [row for row in rows if canonical_name(name) in spellings(row)]
    if not found:
        labels = [row.label for row in rows]
        hint = suggest(name, labels) or f"Choose from: {', '.join(labels)}"
        raise UserError(f"No agent or row in this report is named {name}. {hint}")
    return found


def _apply_renames(rows: list[Row], renames: Sequence[str], math: bool) -> dict[str, Row]:
    """Return every row, renamed where `renames` says so, under the label that it had before."""
    renamed = {row.label: row for row in rows}
    for rename in renames:
        match = _RENAME.fullmatch(rename)
        if not match:
            raise UserError(f"--rename={rename} is not valid. Write it as in --rename='qam_edit=Ours'.")
        old_name = match[1].strip()
        new_name, formulas = read_formulas(match[2]) if math else (match[2], frozenset())
        for row in _rows_named(rows, old_name):
            if "(" in old_name:
                new_row = _with_label_replaced(renamed[row.label], new_name)
            else:
                new_row = _with_agent_renamed(row, new_name)
            renamed[row.label] = replace(new_row, formulas=new_row.formulas | formulas)
    return renamed


def _with_agent_renamed(row: Row, new_name: str) -> Row:
    """Return the row with a new name for its agent. Its settings follow that name in the label."""
    label = make_label(new_name, row.settings)
    agent, settings_in_name = parse_name(new_name)
    if any(setting.key for setting in settings_in_name):
        return replace(row, label=label, agent=agent, settings=settings_in_name + row.settings)
    return replace(row, label=label, agent=new_name)


def _with_label_replaced(row: Row, new_label: str) -> Row:
    """Return the row with a whole new label. It keeps its agent and settings, unless the label gives other settings."""
    agent, settings = parse_name(new_label)
    if any(setting.key for setting in settings):
        return replace(row, label=new_label, agent=agent, settings=settings)
    return replace(row, label=new_label)
