"""What an agent is called in a paper, and the line that it has in every figure."""

import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from configs.tuned import LATER_AGENTS, PAPER_AGENTS, PAPER_NAMES
from utils.reports.row_names import parse_name

# Okabe and Ito's, which the colour-blind can tell apart, with grey for their yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7", "#000000", "#999999")
DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (5, 1, 1, 1, 1, 1)))  # dots mean that runs have ended
_BY_DASHES = (
    ("qam", "qam_edit", "qam_fql", "fql", "dsrl", "qsm", "rlpd", "rebrac"),
    ("bam", "rql", "cgql_linex", "fbrac", "fedit", "dac", "ifql", "fawac"),
    ("trqam", "qflow", "cgql", "qc", "sqam", "cgql_mse", "qgf", "iql"),
)
_TITLES = {name: name.upper() for name in (*PAPER_AGENTS, *LATER_AGENTS)}
_TITLES |= {ours: theirs.upper().replace("_", "-") for theirs, ours in PAPER_NAMES.items()}
_TITLES |= {"rebrac": "ReBRAC", "fedit": "FEdit", "qflow": "Q-Flow"}


class LineStyle(NamedTuple):
    colour: str
    dashes: Any


def agent_title(label: str) -> str:
    return re.sub(r"^\w+", lambda name: _TITLES.get(name[0], name[0]), label)


def domain_title(name: str) -> str:
    """Without the usual kind of data."""
    return re.sub(r"-(play|navigate)(?=$|-task)", "", name)


def lines_of(labels: Iterable[str], agents: Mapping[str, str] | None = None) -> dict[str, LineStyle]:
    """Our agents' are fixed, and go to their first rows. Any other row takes its name's colour, if that is free."""
    fixed = {
        name: LineStyle(COLOURS[i], DASHES[j]) for j, names in enumerate(_BY_DASHES) for i, name in enumerate(names)
    }
    labels = sorted(labels)
    if agents is None:  # The labels are of the caller's own making.
        agents = {label: parse_name(label)[0] for label in labels}
    lines = {label: fixed.pop(agents[label]) for label in labels if agents[label] in fixed}
    for label in (label for label in labels if label not in lines):
        agent, first = agents[label], zlib.crc32(label.encode())
        rivals = [x.colour for name, x in lines.items() if agents[name] == agent or name not in _TITLES]
        colour = min((COLOURS[(first + n) % len(COLOURS)] for n in range(len(COLOURS))), key=rivals.count)
        lines[label] = min((LineStyle(colour, dashes) for dashes in DASHES), key=list(lines.values()).count)
    return lines
