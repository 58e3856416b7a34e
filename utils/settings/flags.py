"""Parsing a run's command line, and writing its --help."""

import inspect
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from agents.parts.config import FlowConfig
from configs.run import ALIASES, SECTIONS, SETTINGS
from configs.tuned import TUNED
from envs.host.errors import UserError, command, suggest
from envs.host.progress import say
from envs.host.values import show

ACTIONS = ("help", "print_config")  # These flags print something instead of training.
SWITCHES = (bool, bool | None)  # Flags of these types need no value.
_HELP_WIDTH = 120
_FLAG_WIDTH = 42


def parse_flags(argv: Sequence[str], also: Sequence[str] = (), extra: Mapping[str, Any] = {}) -> dict[str, str]:
    """Return each flag's value as text, by name. If a flag is repeated, its last value counts.

    The forms are `--name=value`, `--name value`, `--name` and `--noname`. `also` lists the calling command's own flags,
    which are only suggested for a mistyped one. `extra` maps further flags to accept to their types.
    """
    kinds = {name: setting.kind for name, setting in SETTINGS.items()} | dict.fromkeys(ACTIONS, bool) | dict(extra)
    flags: dict[str, str] = {}
    words = list(argv)
    while words:
        name, value = _split_flag(words.pop(0), kinds)
        is_agent_key = name.startswith("agent.")
        if name not in kinds and not is_agent_key:
            raise UserError(f"Unknown flag --{name}. {_suggest_flag(name, also)}")
        earlier = flags.get(name)
        if value is not None:
            flags[name] = value
        elif words and not words[0].startswith("--") and words[0] != "-h":
            flags[name] = words.pop(0)
        elif is_agent_key or kinds[name] in SWITCHES:
            flags[name] = "true"
        else:
            raise UserError(f"--{name} needs a value. Write --{name}=VALUE.")
        if name == "dataset":
            warn_if_replaced(earlier, flags[name])
    return flags


def warn_if_replaced(earlier: str | None, dataset: str) -> None:
    """Tell the user that a second --dataset replaces the first, as they may have meant to use both."""
    if earlier not in (None, dataset):
        say(
            f"Warning: --dataset was given again, so {earlier} is not used. To mix both: --dataset={earlier},{dataset}",
            to_stderr=True,
        )


def _split_flag(word: str, kinds: Mapping[str, Any]) -> tuple[str, str | None]:
    """Return the flag's standard name, and its value if this word gives one. `--noname` gives the value false."""
    if not word.startswith("-"):
        raise UserError(f"{word!r} is not a flag. Write --name=value, and quote a value that has spaces.")
    name, equals, value = word.lstrip("-").partition("=")
    name = name.replace("-", "_")
    name = "help" if name == "h" else ALIASES.get(name, name)
    if equals:
        return name, value
    without_no = re.sub("^no_?", "", name)
    if without_no != name and kinds.get(without_no) in SWITCHES:
        return without_no, "false"
    return name, None


def _suggest_flag(name: str, also: Sequence[str]) -> str:
    agent_keys = {field.name for field in fields(FlowConfig)}.union(*TUNED.values())
    if name in agent_keys:
        return f"Did you mean --agent.{name}?"
    names = [*SETTINGS, *ACTIONS, *(flag.lstrip("-") for flag in also), *(f"agent.{key}" for key in agent_keys)]
    return suggest(name, names, "--") or "--help lists them all."


def key_comments(config_class: type) -> dict[str, str]:
    """Return the comment on each config key's line, from the class or else from the nearest parent that has one."""
    comments: dict[str, str] = {}
    lineage = [parent for parent in config_class.__mro__ if parent is not object]
    for parent in reversed(lineage):
        comments |= re.findall(r"^\s+(\w+)\s*[:=].*?  # (.+)$", inspect.getsource(parent), re.MULTILINE)
    return comments


def help_text(agent_name: str = "", config_class: type | None = None) -> str:
    """Return the text of --help. If an agent's config class is given, the text ends with that agent's keys."""
    lines = [
        "Trains an agent offline, then online. Running the same command again resumes it.",
        f"\n  {command('train')} --agent=qam --env=cube-triple-play\n  {command('train')} --preset=quickstart",
        "\nWords used below (docs/glossary.md has more):\n"
        "  the paper  Q-learning with Adjoint Matching (Li and Levine, 2026), which introduced QAM.\n"
        "  domain     An environment of the OGBench benchmark with one kind of dataset. Each domain has five tasks.\n"
        "  protocol   The settings that the paper uses for all agents on a domain, such as the discount.\n"
        "  chunk      Several actions that the policy chooses at once, and that are then taken one after another.\n"
        "  flow       A network that turns random noise into an action, in several small steps.\n"
        "  step       One update in the offline phase, or one environment step in the online phase.\n"
        "\nEach flag is shown with its default. Four things can replace a default, and a later one wins:",
        "the protocol, the values that the paper tuned for the agent on that domain, --preset, and your own flags.",
    ]
    for title, section in SECTIONS.items():
        lines.append(f"\n{title}")
        for name, setting in section.items():
            lines.append(_help_entry(f"--{name}={show(setting.default)}", setting.help))
    lines.append(_help_entry("--print_config", "Print the run's full config as JSON, and exit."))
    if config_class is None:
        lines.append("\n--agent.KEY=VALUE sets a key of the agent's config. To list the keys: --agent=NAME --help")
    else:
        comments = key_comments(config_class)
        lines.append(f"\nKeys of {agent_name}")
        for key in fields(config_class):
            lines.append(_help_entry(f"--agent.{key.name}={show(key.default)}", comments.get(key.name, "")))
    return "\n".join(lines)


def _help_entry(flag: str, description: str) -> str:
    """Return the flag with its description beside it, wrapped within the right-hand column."""
    left_column = f"  {flag:<{_FLAG_WIDTH}} "
    width = max(_HELP_WIDTH - len(left_column), 40)  # An agent's key can have a very long default.
    lines = textwrap.wrap(description, width, break_long_words=False, break_on_hyphens=False)
    line_break = "\n" + " " * len(left_column)
    return left_column + line_break.join(lines)
