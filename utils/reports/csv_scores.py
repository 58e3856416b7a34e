"""Reads a CSV file of scores, with its numbers in whatever form a spreadsheet or a script wrote them."""

import math
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

from configs.tuned import LATER_AGENTS, PAPER_AGENTS
from envs.host.errors import UserError
from envs.host.text_files import read_table
from utils.settings.agent_file import canonical_name

COLUMNS = ("agent", "env", "run", "step", "success")  # The columns that a CSV file of scores must have.

# For each decimal mark, the character that separates thousands in the countries that use it.
_THOUSANDS_MARK = {".": ",", ",": "."}
# A step such as 500.000 is either 500 or 500,000. Only the rest of its file can say which.
_AMBIGUOUS_STEP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_csv_scores(path: Path) -> dict[tuple[str, str, str], dict[int, float]]:
    """Return the success rate at each step, for each (agent, env, run) in a CSV file."""
    lines = list(read_table(path, COLUMNS))
    scored = [(step_text, success_text) for _, (*_, step_text, success_text) in lines if success_text]
    decimal_mark = _decimal_mark({step for step, _ in scored}, {success for _, success in scored})
    scores_by_run: dict[tuple[str, str, str], dict[int, float]] = defaultdict(dict)
    # A large file repeats the same few numbers, so each is parsed only once.
    parse_step = cache(_parse_step)
    parse_success = cache(_parse_success)
    # A built-in agent gets its usual spelling. Any other agent keeps the first spelling in the file.
    spellings = {name: name for name in (*PAPER_AGENTS, *LATER_AGENTS)}
    for line, (agent, env, run, step_text, success_text) in lines:
        agent = spellings.setdefault(canonical_name(agent), agent)
        scores = scores_by_run[agent, env, run]  # This adds the run, so that it is reported even if it has no score.
        if not success_text:
            continue
        if not decimal_mark and _AMBIGUOUS_STEP.fullmatch(step_text):
            raise UserError(
                f"{path}, line {line}: step {step_text!r} may have decimals or a separator of thousands, and the rest "
                "of the file doesn't say which. Write the steps as plain digits, as in 500000."
            )
        try:
            step = parse_step(step_text, decimal_mark)
            success = parse_success(success_text)
        except ValueError:
            raise UserError(
                f"{path}, line {line}: step {step_text!r} or success {success_text!r} is not valid. "
                "Give the step as a whole number, and the success as 0 to 1 or as 0% to 100%."
            ) from None
        if not (agent and env and run):
            raise UserError(f"{path}, line {line}: its agent, env or run is empty. Fill them in on every row.")
        if scores.setdefault(step, success) != success:
            raise UserError(f"{path}, line {line}: a second score for this run and step. Give each run its own name.")
    return scores_by_run


def _decimal_mark(steps: set[str], successes: set[str]) -> str:
    """Return the decimal mark of a file's steps, or "" if the file doesn't show it or uses both marks."""
    marks: set[str] = set()
    for step in steps:
        readings = _readings(step)
        if len(readings) == 1:  # For example, 1000.000 needs a decimal point, and 1.000.000 rules one out.
            marks.update(readings)
    if not marks:
        # Beside a score of 0.25, the step 500,000 has a separator of thousands. The step 500.000 stays in doubt, since
        # it is as likely to come from another country's spreadsheet as to be a very early step with three decimals.
        marks = {mark for mark in _THOUSANDS_MARK if any(mark in success for success in successes)}
        if any(mark in step for mark in marks for step in steps):
            return ""
    if not marks:  # No score has decimals, so the steps are unlikely to have any: 50,000 is fifty thousand.
        marks = {mark for mark, thousands in _THOUSANDS_MARK.items() if any(thousands in step for step in steps)}
    return marks.pop() if len(marks) == 1 else ""


def _readings(text: str) -> dict[str, int]:
    """Return the whole number that the text means under each decimal mark for which it is one."""
    readings = {}
    for mark, thousands_mark in _THOUSANDS_MARK.items():
        separator = rf"[{thousands_mark}\s'’_]"
        grouped_digits = rf"[1-9]\d{{0,2}}({separator}\d{{2,3}})*{separator}\d{{3}}"  # India writes 10,00,000.
        plain_digits = rf"(\d+[{mark}]?|\d*[{mark}]\d+)([eE][+-]?\d+)?"
        if re.fullmatch(rf"[+-]?({grouped_digits}([{mark}]\d*)?|{plain_digits})", text):
            number = float(re.sub(separator, "", text).replace(mark, "."))
            if number.is_integer():
                readings[mark] = int(number)
    return readings


def _parse_step(text: str, decimal_mark: str) -> int:
    """Return a step such as "1,000,000", "1000.000" or "1.00E+06". Raise ValueError if it is not a whole number."""
    readings = _readings(text)
    if not readings:
        raise ValueError
    return readings[decimal_mark] if decimal_mark in readings else readings.popitem()[1]


def _parse_success(text: str) -> float:
    """Return a success rate that is written as "0.25", "0,25" or "25%". Raise ValueError unless it is from 0 to 1."""
    success = float(text.removesuffix("%").replace(",", "."))
    if text.endswith("%"):
        success /= 100
    if not 0 <= success <= 1 or math.isnan(success):
        raise ValueError
    return success
