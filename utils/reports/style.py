"""The titles of agents and domains in a paper, and the style of line that each agent has in every figure."""

import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from configs.tuned import LATER_AGENTS, PAPER_AGENTS, PAPER_NAMES
from utils.reports.row_names import parse_name

# This is Okabe and Ito's palette, whose colours colour-blind readers can tell apart. Grey replaces its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7", "#000000", "#999999")
# In a thin line or a pale band, these pairs are easily confused: the two blues, the two oranges, and pink and grey.
_LOOK_ALIKES = {COLOURS[one]: COLOURS[other] for one, other in ((0, 4), (4, 0), (1, 3), (3, 1), (5, 7), (7, 5))}
# No pattern here is plain dots, because a dotted curve means that some of its runs have ended.
DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (5, 1, 1, 1, 1, 1)))
# The tuple that a built-in agent is in picks its entry of DASHES, and its place in the tuple picks its colour.
_AGENTS_BY_DASHES = (
    ("qam", "qam_edit", "qam_fql", "fql", "dsrl", "qsm", "rlpd", "rebrac"),
    ("bam", "rql", "cgql_linex", "fbrac", "fedit", "dac", "ifql", "fawac"),
    ("trqam", "qflow", "cgql", "qc", "sqam", "cgql_mse", "qgf", "iql"),
    ("qpilots", "dqc"),
)
_TITLES = {name: name.upper() for name in (*PAPER_AGENTS, *LATER_AGENTS)}
_TITLES |= {ours: theirs.upper().replace("_", "-") for theirs, ours in PAPER_NAMES.items()}
_TITLES |= {"rebrac": "ReBRAC", "fedit": "FEdit", "qflow": "Q-Flow"}


class LineStyle(NamedTuple):
    """The colour and the dash pattern of a line, as Matplotlib takes them."""

    colour: str
    dashes: Any


def agent_title(label: str) -> str:
    """Return the label with a built-in agent's name written as papers write it, such as "QAM-E" for "qam_edit"."""
    return re.sub(r"^\w+", lambda match: _TITLES.get(match[0], match[0]), label)


def domain_title(name: str) -> str:
    """Return a domain's or a task's name without "-play" or "-navigate", which are the usual kinds of data."""
    return re.sub(r"-(play|navigate)(?=$|-task)", "", name)


def lines_of(labels: Iterable[str], agents: Mapping[str, str] | None = None) -> dict[str, LineStyle]:
    """Return a line style for each label. `agents` gives each label's agent, which is otherwise read from the label.

    Each built-in agent has a fixed style, which goes to the first of its labels in sorted order. Any other label takes
    the style that is hardest to mistake for those in use. Variants of one agent differ in both colour and dashes.
    """
    labels = sorted(labels)
    if agents is None:
        agents = {label: parse_name(label)[0] for label in labels}
    unclaimed = _fixed_styles()
    styles = {}
    for label in labels:
        if agents[label] in unclaimed:
            styles[label] = unclaimed.pop(agents[label])
    for label in labels:
        if label not in styles:
            styles[label] = _most_distinct_style(label, styles, agents)
    return styles


def _fixed_styles() -> dict[str, LineStyle]:
    styles = {}
    for dashes_index, agents in enumerate(_AGENTS_BY_DASHES):
        for colour_index, agent in enumerate(agents):
            styles[agent] = LineStyle(COLOURS[colour_index], DASHES[dashes_index])
    return styles


def _most_distinct_style(label: str, styles: dict[str, LineStyle], agents: Mapping[str, str]) -> LineStyle:
    """Return the style for one more label, given the `styles` that other labels already have."""
    in_use = list(styles.values())
    variants = [style for other, style in styles.items() if agents[other] == agents[label]]

    def clashes(style: LineStyle) -> tuple[int, ...]:
        """Count the ways in which a line of this style could be mistaken for another, with the worst way first."""
        look_alike = _LOOK_ALIKES.get(style.colour)
        return (
            in_use.count(style),
            sum(other.colour == style.colour for other in variants),
            sum(other.colour == look_alike for other in variants),
            sum(other.colour == style.colour for other in in_use),
            sum(other.dashes == style.dashes for other in variants),
            in_use.count(LineStyle(look_alike, style.dashes)) if look_alike else 0,
        )

    # The label's text breaks ties, so that a label tends to keep its colour from one report to the next.
    first = zlib.crc32(label.encode()) % len(COLOURS)
    colours = COLOURS[first:] + COLOURS[:first]
    return min((LineStyle(colour, dashes) for colour in colours for dashes in DASHES), key=clashes)
