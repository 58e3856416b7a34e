"""Conversion of the text that people type into typed, checked values, and of values back into text."""

import ast
import contextlib
import json
import math
import re
import types
from collections.abc import Callable
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from agents.parts.config import Range
from envs.host.errors import UserError

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_TYPE_DESCRIPTIONS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    dict: "a=1,b=text, or JSON",
}


def read_value(name: str, value: Any, kind: Any) -> Any:
    """Return the value of the flag `name` as the type `kind`, or raise UserError if it isn't valid.

    `value` is either text from the command line, or a number or a list that was read from a file.
    """
    try:
        return _convert(value, kind)
    except (ValueError, KeyError, TypeError, OverflowError):
        raise UserError(f"--{name}={show(value)} is not valid. Give {describe(kind)}.") from None


def reader(name: str, kind: Any) -> Callable[[str], Any]:
    """Return a function that applies `read_value` to a flag's text, for use as argparse's `type`."""
    return lambda text: read_value(name, text, kind)


def _convert(value: Any, kind: Any) -> Any:
    """Return the value as the type `kind`. `read_value` turns the errors raised here into a message."""
    origin, args = get_origin(kind), get_args(kind)
    text = str(value).strip()
    if origin is Annotated:
        converted = _convert(value, args[0])
        if not all(rule.holds(converted) for rule in args[1:] if isinstance(rule, Range)):
            raise ValueError
        return converted
    if origin in (Union, types.UnionType):
        if types.NoneType in args and text.lower() in ("none", "null"):
            return None
        return _convert(value, next(arg for arg in args if arg is not types.NoneType))
    if origin is Literal:
        return {str(choice).lower(): choice for choice in args}[text.lower()]
    if tuple in (kind, origin):
        item_kind = args[0] if args else Any
        return tuple(_convert(item, item_kind) for item in _items(value, item_kind))
    if kind is dict:
        return _keywords(value)
    if kind is bool:
        return _BOOLEANS[text.lower()]
    if kind is str:
        return str(value)
    number = float(text)
    if math.isnan(number) or (kind is int and number != int(number)):
        raise ValueError
    if kind is int or (kind is Any and text.isdigit()):
        return int(number)
    return number


def _keywords(value: Any) -> str:
    """Read keyword arguments, given as JSON, a Python dict or `a=1,b=text`, and return them as JSON text.

    Text keeps a config flat and hashable. It is empty if there are no arguments.
    """
    text = str(value).strip()
    if text and not text.startswith("{"):
        keywords = {}
        # Split only at a comma that comes before `name=`, since a value such as [1,2] has commas too.
        for pair in re.split(r",\s*(?=\w+=)", text):
            name, argument = pair.split("=", 1)
            keywords[name.strip()] = _literal(argument.strip())
    elif isinstance(value, dict):
        keywords = dict(value)
    else:
        keywords = dict(_literal(text or "{}"))
    return json.dumps(keywords, sort_keys=True) if keywords else ""


def _literal(text: str) -> Any:
    """Return the value that the text spells in JSON or Python, or else the text itself."""
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError):
            return read(text)
    return text


def _items(value: Any, kind: Any) -> list[Any]:
    """Split a list, written as `1,2`, `(1, 2)` or `[1 2]`, into items that are still to be converted to `kind`."""
    if isinstance(value, list | tuple):
        return list(value)
    text = str(value).strip()
    if kind is str:  # Brackets and inner spaces belong to the items.
        return [item.strip() for item in text.split(",") if item.strip()]
    first_and_last = text[:1] + text[-1:]
    if first_and_last in ("()", "[]"):
        text = text[1:-1]
    return text.replace(",", " ").split()


def describe(kind: Any) -> str:
    """Return words for the values that the type `kind` accepts, such as `a whole number`."""
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return next((rule.words for rule in args[1:] if isinstance(rule, Range)), describe(args[0]))
    if origin in (Union, types.UnionType):
        return ", or ".join("none" if arg is types.NoneType else describe(arg) for arg in args)
    if origin is Literal:
        return "one of " + ", ".join(map(str, args))
    if tuple in (kind, origin):
        if args and get_origin(args[0]) is Annotated:
            return f"values separated by commas, each {describe(args[0])}"
        return "values separated by commas"
    return _TYPE_DESCRIPTIONS.get(kind, "a number")


def show(value: Any) -> str:
    """Return the value as one would type it in a flag."""
    if isinstance(value, list | tuple):
        return ",".join(map(show, value))
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)


def show_score(value: float, decimals: int = 0) -> str:
    """Format a score with `decimals` decimal places, or to three significant digits if that would show fewer."""
    return f"{value:.{decimals}f}" if abs(value) >= 100 / 10**decimals else f"{value:.3g}"


def to_json(data: Any) -> str:
    """Return the data as JSON, with infinity written as 1e999.

    Strict JSON has no word for infinity, but 1e999 reads back as infinity everywhere.
    """
    text = json.dumps(data, indent=2)
    # The pattern also matches whole strings, so that the word Infinity inside one is left alone.
    return re.sub(r'"(?:\\.|[^"\\])*"|Infinity', lambda match: "1e999" if match[0] == "Infinity" else match[0], text)
