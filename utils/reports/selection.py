"""The rows that a report shows: chosen, ordered, highlighted and renamed."""

import re
from collections.abc import Sequence
from dataclasses import replace

from envs.host.errors import UserError, suggest
from utils.reports.rows import Row
from utils.reports.style import agent_title
from utils.settings.agent_file import canonical_name


def split_names(text: str) -> list[str]:
    """Commas inside brackets belong to a row's name."""
    return [name.strip() for name in re.findall(r"(?:\([^)]*\)|[^,])+", text) if name.strip()]


def _named(rows: list[Row], name: str) -> list[Row]:
    """An agent's name stands for all of its rows."""

    def names(row: Row) -> set[str]:
        agent = row.runs[0].agent
        return set(map(canonical_name, (row.label, agent, agent_title(row.label), agent_title(agent))))

    found = [row for row in rows if canonical_name(name) in names(row)]
    if not found:
        labels = [row.label for row in rows]
        raise UserError(f"No run here is of {name}. {suggest(name, labels) or 'They are of ' + ', '.join(labels)}")
    return found


def select(rows: list[Row], agents: Sequence[str], highlight: Sequence[str], renames: Sequence[str]) -> list[Row]:
    bright = {row.label for name in highlight for row in _named(rows, name)}
    labels = {}
    for rename in renames:
        if not (pair := re.fullmatch(r"([^=(]+(?:\(.*?\))?)=(.+)", rename)):
            raise UserError(f"--rename={rename} is not valid. Write it as in --rename='qam_edit=Ours'.")
        for row in _named(rows, old := pair[1].strip()):
            labels[row.label] = pair[2] + ("" if "(" in old else row.label.removeprefix(row.runs[0].agent))
    chosen = {row.label: row for name in agents for row in _named(rows, name)}.values() if agents else rows
    shown = [
        replace(row, label=labels.get(row.label, row.label), faded=bool(bright) and row.label not in bright)
        for row in chosen
    ]
    if len({row.label for row in shown}) < len(shown):
        raise UserError("--rename gives two rows one name. Give each its own.")
    return shown
