"""The parts of a row's name: its agent, and the settings that distinguish it from other rows.

The label `qam (inv_temp=3, lr=10×tuned)` is written from these parts, and is never read back. Only a name that a user
wrote, in a CSV file or in --rename, is parsed.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

_RATIO_SUFFIX = "×tuned"
_COMMA_OUTSIDE_BRACKETS = re.compile(r", (?![^()\[\]]*[)\]])")


@dataclass(frozen=True)
class RowSetting:
    """One setting that distinguishes a row from other rows, such as `inv_temp=3`."""

    key: str  # The key without "agent.". It is empty for a remark in a user's name, such as "v2" in "ours (v2)".
    value: float | str = field(compare=False)  # A number where it is one. NaN would make equal settings unequal.
    is_ratio: bool  # Whether the value is a ratio to the tuned value.
    value_text: str  # The value as an axis shows it, such as "10×".
    text: str  # The whole setting as a label shows it, such as "lr=10×tuned".


def value_setting(key: str, value_text: str) -> RowSetting:
    """Return the setting that a label shows as `key=value`."""
    return RowSetting(key, _number_or_text(value_text), False, value_text, f"{key}={value_text}")


def ratio_setting(key: str, ratio_text: str) -> RowSetting:
    """Return the setting that a label shows as a ratio to the tuned value, as in `key=10×tuned`."""
    return RowSetting(key, _number_or_text(ratio_text), True, f"{ratio_text}×", f"{key}={ratio_text}{_RATIO_SUFFIX}")


def make_label(agent: str, settings: Sequence[RowSetting]) -> str:
    """Return the agent's name, followed by any settings in brackets."""
    if not settings:
        return agent
    return f"{agent} ({', '.join(setting.text for setting in settings)})"


def parse_name(name: str) -> tuple[str, tuple[RowSetting, ...]]:
    """Return the agent and the settings in a name that a user wrote, such as "qam_edit (3x tau, K=2)"."""
    agent, _, in_brackets = name.partition(" (")
    if not in_brackets:
        return agent, ()
    texts = _COMMA_OUTSIDE_BRACKETS.split(in_brackets.removesuffix(")"))
    return agent, tuple(_parse_setting(text) for text in texts)


def _parse_setting(text: str) -> RowSetting:
    key, equals_sign, value_text = text.partition("=")
    if equals_sign and value_text.endswith(_RATIO_SUFFIX):
        return ratio_setting(key, value_text.removesuffix(_RATIO_SUFFIX))
    if equals_sign:
        return value_setting(key, value_text)
    if multiple := re.fullmatch(r"(\S+x) (.+)", text):
        # "3x tau" doesn't say what it is a multiple of, so a figure must not claim that it is of the tuned value.
        value_text, key = multiple.groups()
        return RowSetting(key, _number_or_text(value_text), False, value_text, text)
    return RowSetting("", text, False, text, text)


def _number_or_text(text: str) -> float | str:
    """Return the number in a text such as "3" or "3x", or the text itself if it is not a number."""
    try:
        return float(text.removesuffix("x"))
    except ValueError:
        return text
