"""Finds the mathematics in names that the user gave with --rename and --math, and keeps it from being escaped.

Only those formulas are mathematics. A dollar sign anywhere else, such as in an agent's name, stays a dollar sign.
"""

import re
from collections.abc import Callable, Collection

from envs.host.errors import UserError

_DOLLAR = re.compile(r"(?<!\\)\$")  # A dollar sign that no backslash escapes.


def read_formulas(name: str) -> tuple[str, frozenset[str]]:
    r"""Return a name with each `\$` outside a formula as a dollar sign, and its formulas with their dollar signs.

    Raise UserError if a formula is not closed or not valid.
    """
    parts = _DOLLAR.split(name)  # The formulas land at the odd indices.
    if len(parts) % 2 == 0:
        raise UserError(rf"--rename: {name} has a $ with no partner. Close the formula, or write \$ for a dollar sign.")
    parts = [f"${part}$" if index % 2 else part.replace(r"\$", "$") for index, part in enumerate(parts)]
    for formula in parts[1::2]:
        if not _is_valid(formula):
            raise UserError(
                f"--rename: {formula} is not valid mathematics. Check its braces, and use only the commands that "
                "Matplotlib's mathtext knows."
            )
    return "".join(parts), frozenset(parts[1::2])


def _is_valid(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    if formula == "$$" or re.search(r"(?<!\\)[&%#]", formula):  # These would break a LaTeX table.
        return False
    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        return False
    return True


def escape_around(
    text: str, formulas: Collection[str], escape: Callable[[str], str], write_formula: Callable[[str], str] = str
) -> str:
    """Return the text with `write_formula` applied to each of `formulas` in it, and `escape` applied to the rest."""
    if not formulas:
        return escape(text)
    parts = re.split(f"({'|'.join(map(re.escape, sorted(formulas)))})", text)
    return "".join(write_formula(part) if index % 2 else escape(part) for index, part in enumerate(parts))
