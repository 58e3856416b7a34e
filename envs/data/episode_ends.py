"""Where a file's episodes end, and where its returns do: the flags that people save mean several things."""

from typing import NamedTuple

import numpy as np

from envs.data.formats.raw_dataset import RawDataset

FLAGS = ("terminals", "timeouts", "dones")
_WORDS = {
    "true_end": "a true end (mask 0)",
    "time_limit": "a time limit (mask 1)",
    "goal": "a goal (mask 0), after which the episode goes on",
    "by_length": "a time limit (mask 1) after {limit:,} steps, and a true end (mask 0) before that",
}


class EpisodeEnds(NamedTuple):
    last: np.ndarray  # an episode's last row
    absorbing: np.ndarray  # the return ends
    reading: str
    doubt: str = ""  # why that reading may be wrong, and what to do then


def read_ends(flags: dict[str, np.ndarray], table: RawDataset, choice: str, time_limit: int | None) -> EpisodeEnds:
    """`choice` is --terminals, and `time_limit` the environment's."""
    terminals, timeouts, meaning, doubt = _two_flags(flags, table)
    rows, has_next = len(terminals), "next_observations" in table.columns
    if choice != "auto":
        doubt = ""
        if (choice, meaning) == ("true_end", "true_end") and table.terminals_mean == "unclear":
            terminals = terminals & ~timeouts
        meaning = "mixed" if (choice, meaning) == ("true_end", "unclear") else choice
    elif meaning == "true_end" and table.format == "D4RL" and _comes_in_runs(terminals) and timeouts.any():
        meaning, doubt = (
            "goal",
            "It is set on rows in a row, as in antmaze. If each ends an episode: --terminals=true_end.",
        )
    last = timeouts | (terminals & (meaning != "goal"))
    last[-1:] = True
    if table.format == "D4RL" and time_limit and not has_next and len(flags) == 1 and "terminals" in flags:
        last = _cut_at(last, time_limit)  # in its older files a time limit leaves no mark
    lengths = np.zeros(rows, np.int32)
    lengths[last] = np.diff(np.flatnonzero(last), prepend=-1)
    limit = time_limit or rows + 1
    if meaning == "unclear":
        meaning, limit, doubt = _guess(lengths[terminals], table, time_limit)
    elif meaning == "mixed":  # where some episodes end early, those that reach the limit have run out of time
        meaning = "by_length" if 0 < (lengths[terminals] < limit).sum() < terminals.sum() else "true_end"
    absorbing = terminals & (meaning != "time_limit") & ((lengths < limit) if meaning == "by_length" else True)
    name = table.names.get("terminals", "terminals" if "terminals" in flags else table.names.get("dones", "dones"))
    reading = f"`{name}` is read as {_WORDS[meaning].format(limit=limit)}" if terminals.any() else "no return ends"
    return EpisodeEnds(last, absorbing, reading, doubt if terminals.any() else "")


def _two_flags(flags: dict[str, np.ndarray], table: RawDataset) -> tuple[np.ndarray, np.ndarray, str, str]:
    """`terminals`, `timeouts`, what the first means, and any doubt about that."""
    terminals, timeouts, dones = map(flags.get, FLAGS)
    nowhere = np.zeros_like(next(iter(flags.values())))
    if dones is not None and terminals is None:
        terminals = dones if timeouts is None else dones & ~timeouts
    elif dones is not None and terminals is not None and timeouts is None and (dones != terminals).any():
        terminals, ends = (dones, terminals) if (dones <= terminals).all() else (terminals, dones)
        timeouts = ends & ~terminals
    terminals = nowhere if terminals is None else terminals
    if timeouts is None or table.terminals_mean != "unclear" or table.format == "imitation":
        return terminals, nowhere if timeouts is None else timeouts, table.terminals_mean, ""
    if not (timeouts.any() and (timeouts <= terminals).all()):
        return terminals, timeouts, "true_end", ""
    if table.format != "npz" or "timeouts" in table.names:  # so it marks both kinds of end
        return terminals & ~timeouts, timeouts, "true_end", ""
    doubt = "It is also set at every one of `timeouts`. For those to keep mask 1, pass --terminals=true_end."
    return terminals, timeouts, "true_end", doubt


def _comes_in_runs(terminals: np.ndarray) -> bool:
    return bool((terminals[1:] & terminals[:-1]).sum() > terminals.sum() / 2)


def _cut_at(last: np.ndarray, limit: int) -> np.ndarray:
    ends = np.flatnonzero(last)
    since_start = np.arange(len(last)) - np.repeat(np.r_[-1, ends[:-1]], np.diff(ends, prepend=-1))
    return last | (since_start % limit == 0)


def _guess(lengths: np.ndarray, table: RawDataset, time_limit: int | None) -> tuple[str, int, str]:
    """From the lengths of the flagged episodes: the meaning, the time limit, and the doubt."""
    unsaid = "The file has no `timeouts` or `masks` to say so"
    if time_limit and (lengths >= time_limit).all():
        return "time_limit", 0, ""
    if table.format == "npz" or (len(lengths) > 1 and lengths.min() == lengths.max()):
        kept = "" if "next_observations" in table.columns else ", which also keeps their last rewards"
        return "time_limit", 0, f"{unsaid}. If its episodes end by success or failure, pass --terminals=true_end{kept}."
    doubt = f"{unsaid}. If its episodes were merely cut off, pass --terminals=time_limit."
    longest = int(lengths.max(initial=0))
    limit = time_limit or (longest if (lengths == longest).sum() > 1 else 0)
    return ("by_length", limit, doubt) if limit else ("true_end", 0, doubt)
