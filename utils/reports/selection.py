"""The rows that a report shows: chosen, ordered, highlighted and renamed."""

import re
from collections.abc import Sequence
from dataclasses import replace

from envs.host.errors import UserError, suggest
from utils.reports.row_names import make_label, parse_name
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


def select(rows: list[Row], agents: Sequence[str], highlight: Sequence[str], renames: Sequence[str]) -> list[Row]:
    bright = {row.label for name in highlight for row in _named(rows, name)}
    renamed = {row.label: row for row in rows}
    for rename in renames:
        if not (pair := re.fullmatch(r"([^=(]+(?:\(.*?\))?)=(.+)", rename)):
            raise UserError(f"--rename={rename} is not valid. Write it as in --rename='qam_edit=Ours'.")
        for row in _named(rows, old := pair[1].strip()):
            if "(" in old:
                renamed[row.label] = _with_label_replaced(renamed[row.label], pair[2])
            else:
                renamed[row.label] = _with_agent_renamed(row, pair[2])
    chosen = {row.label: row for name in agents for row in _named(rows, name)}.values() if agents else rows
    shown = [replace(renamed[row.label], faded=bool(bright) and row.label not in bright) for row in chosen]
    if len({row.label for row in shown}) < len(shown):
        raise UserError("--rename gives two rows one name. Give each its own.")
    return shown
