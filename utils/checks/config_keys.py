"""Helps to find a config key that has no effect: give the key other values, and compare the traced programs."""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from envs.host.errors import UserError
from envs.host.values import read_value


def other_values(value: Any, kind: Any) -> Iterator[Any]:
    """Yield a few values that differ from `value`, and that are valid for a key of the type `kind`."""
    if isinstance(value, bool):
        candidates: list[Any] = [not value]
    elif isinstance(value, int | float):
        candidates = [value + 1, value / 2, value * 2, 0.25, value - 1]
    elif isinstance(value, tuple):
        candidates = [tuple(2 * item for item in value), (*value, 1)]
    else:
        candidates = [0.25, 1, 2, *get_args(kind), f"{value}_"]
    for candidate in candidates:
        try:
            other = read_value("", candidate, kind)
        except UserError:
            continue
        if other != value:
            yield other


def comparable(part: Any) -> Any:
    """Return a traced program, or a part of one, as nested lists that `==` can compare.

    This is several times quicker than printing the program and comparing the text.
    """
    if isinstance(part, ClosedJaxpr):
        return comparable(part.jaxpr), [np.asarray(constant).tobytes() for constant in part.consts]
    if isinstance(part, Jaxpr):
        return _comparable_jaxpr(part)
    if isinstance(part, list | tuple):
        return [comparable(item) for item in part]
    if isinstance(part, int | float | str | np.dtype):
        return part
    return None  # Anything else, such as a derivative rule, may be a new object in each trace.


def _comparable_jaxpr(jaxpr: Jaxpr) -> Any:
    # Each trace makes new variables, so a variable is identified by its position and its type.
    variables = [*jaxpr.constvars, *jaxpr.invars]
    for equation in jaxpr.eqns:
        variables += equation.outvars
    identities = {variable: (index, variable.aval) for index, variable in enumerate(variables)}

    def identify(operands: Any) -> list[Any]:
        return [repr(operand.val) if isinstance(operand, Literal) else identities[operand] for operand in operands]

    equations = [
        (equation.primitive, identify(equation.invars), comparable(list(equation.params.values())))
        for equation in jaxpr.eqns
    ]
    return equations, identify(jaxpr.outvars)
