"""Works out where a file's episodes end and where its returns end, because people save flags with several meanings.

At a true end, such as a success or a fall, the return ends and the mask is 0. At a time limit the episode is only cut
off, so the mask stays 1. docs/formats.md has the rules under "Where returns end".
"""

from typing import NamedTuple

import numpy as np

from envs.data.formats.raw_dataset import RawDataset

FLAGS = ("terminals", "timeouts", "dones")
# What `terminals` can mean, and how each meaning is described to the user. Two more meanings are used along the way
# and then settled by the episodes' lengths: "unclear" (nothing says what the flag means) and "mixed" (the user says
# that it marks true ends, but the file may mark time limits with it as well).
_DESCRIPTIONS = {
    "true_end": "a true end (mask 0)",
    "time_limit": "a time limit (mask 1)",
    "goal": "a goal (mask 0), after which the episode goes on",
    "final_state": "a true end (mask 0) of the step into the final state",
    "by_length": "a time limit (mask 1) after {limit:,} steps, and a true end (mask 0) before that",
}


class EpisodeEnds(NamedTuple):
    """The rows of a file at which episodes and returns end, with an explanation for the user."""

    last: np.ndarray  # True at each episode's last row.
    absorbing: np.ndarray  # True at each row where the return ends, so that its mask is 0.
    reading: str  # How the file's flags were understood.
    doubt: str = ""  # Why that understanding may be wrong, and what to do if it is.


def read_ends(flags: dict[str, np.ndarray], table: RawDataset, choice: str, time_limit: int | None) -> EpisodeEnds:
    """Return where episodes and returns end, given the file's columns among `FLAGS` as booleans.

    `choice` is the value of --terminals, and `time_limit` is the environment's time limit, if it has one.
    """
    terminals, timeouts, meaning, doubt = _terminals_and_timeouts(flags, table)
    if choice != "auto":
        doubt = ""
        if choice == "true_end" and meaning == "true_end" and table.terminals_mean == "unclear":
            terminals = terminals & ~timeouts
        if choice == "true_end" and meaning == "unclear":
            meaning = "mixed"
        else:
            meaning = choice
    elif meaning == "true_end" and table.format == "D4RL" and _comes_in_runs(terminals) and timeouts.any():
        meaning = "goal"
        doubt = "It is set on consecutive rows, as in antmaze. If each one ends an episode, pass --terminals=true_end."

    last = timeouts.copy() if meaning in ("goal", "final_state") else timeouts | terminals
    last[-1:] = True
    has_only_terminals = set(flags) == {"terminals"} and "next_observations" not in table.columns
    if table.format == "D4RL" and time_limit and has_only_terminals:
        last = _cut_at_time_limit(last, time_limit)  # In D4RL's older files, a time limit leaves no mark.

    lengths = np.zeros(len(terminals), np.int32)  # Each episode's length is at its last row.
    lengths[last] = np.diff(np.flatnonzero(last), prepend=-1)
    limit = time_limit or len(terminals) + 1
    if meaning == "unclear":
        meaning, limit, doubt = _guess_meaning(lengths[terminals], table, time_limit)
    elif meaning == "mixed":
        # If only some episodes end early, the ones that reach the limit have run out of time.
        early_ends = (lengths[terminals] < limit).sum()
        meaning = "by_length" if 0 < early_ends < terminals.sum() else "true_end"

    if meaning == "time_limit":
        absorbing = np.zeros_like(terminals)
    elif meaning == "by_length":
        absorbing = terminals & (lengths < limit)
    else:
        absorbing = terminals.copy()

    if not terminals.any():
        return EpisodeEnds(last, absorbing, "no return ends")
    description = _DESCRIPTIONS[meaning].format(limit=limit)
    return EpisodeEnds(last, absorbing, f"`{_flag_name_in_file(flags, table)}` is read as {description}", doubt)


def _flag_name_in_file(flags: dict[str, np.ndarray], raw: RawDataset) -> str:
    """Return the file's own name for the column that served as `terminals`."""
    if "terminals" in raw.names:
        return raw.names["terminals"]
    if "terminals" in flags:
        return "terminals"
    return raw.names.get("dones", "dones")


def _terminals_and_timeouts(flags: dict[str, np.ndarray], raw: RawDataset) -> tuple[np.ndarray, np.ndarray, str, str]:
    """Reduce the file's flags to two. Return `terminals`, `timeouts`, what `terminals` means, and any doubt of that."""
    terminals = flags.get("terminals")
    timeouts = flags.get("timeouts")
    dones = flags.get("dones")
    all_false = np.zeros_like(next(iter(flags.values())))
    if dones is not None and terminals is None:
        terminals = dones if timeouts is None else dones & ~timeouts
    elif dones is not None and terminals is not None and timeouts is None and (dones != terminals).any():
        # One flag marks every episode's end, and the other only the true ends. Files differ in which is which.
        if (dones <= terminals).all():
            episode_ends = terminals
            terminals = dones
        else:
            episode_ends = dones
        timeouts = episode_ends & ~terminals
    if terminals is None:
        terminals = all_false

    if timeouts is None:
        return terminals, all_false, raw.terminals_mean, ""
    if raw.terminals_mean != "unclear" or raw.format == "imitation":
        return terminals, timeouts, raw.terminals_mean, raw.terminals_doubt
    is_set_at_every_timeout = timeouts.any() and (timeouts <= terminals).all()
    if not is_set_at_every_timeout:
        return terminals, timeouts, "true_end", ""
    if raw.format != "npz" or "timeouts" in raw.names:
        # Outside our own layout, such a `terminals` marks both kinds of end, so the time limits are taken out of it.
        return terminals & ~timeouts, timeouts, "true_end", ""
    doubt = "It is also set at every one of `timeouts`. To give those rows mask 1, pass --terminals=true_end."
    return terminals, timeouts, "true_end", doubt


def _comes_in_runs(terminals: np.ndarray) -> bool:
    """Return whether most flagged rows directly follow another flagged row."""
    return bool((terminals[1:] & terminals[:-1]).sum() > terminals.sum() / 2)


def _cut_at_time_limit(last: np.ndarray, limit: int) -> np.ndarray:
    """Return `last` with an extra episode end wherever `limit` steps have passed without one."""
    end_rows = np.flatnonzero(last)
    previous_end_rows = np.r_[-1, end_rows[:-1]]
    lengths = np.diff(end_rows, prepend=-1)
    steps_since_end = np.arange(len(last)) - np.repeat(previous_end_rows, lengths)
    return last | (steps_since_end % limit == 0)


def _guess_meaning(lengths: np.ndarray, raw: RawDataset, time_limit: int | None) -> tuple[str, int, str]:
    """Guess what `terminals` means from the flagged episodes' lengths. Return the meaning, time limit and doubt."""
    if time_limit and (lengths >= time_limit).all():
        return "time_limit", 0, ""

    reason = "The file has no `timeouts` or `masks` to say so"
    all_have_one_length = len(lengths) > 1 and lengths.min() == lengths.max()
    if raw.format == "npz" or all_have_one_length:
        remedy = "pass --terminals=true_end"
        if "next_observations" not in raw.columns:
            remedy += ", which also keeps their last rewards"
        return "time_limit", 0, f"{reason}. If its episodes end by success or failure, {remedy}."

    doubt = f"{reason}. If its episodes were merely cut off, pass --terminals=time_limit."
    if time_limit:
        return "by_length", time_limit, doubt
    # If several episodes share the greatest length, that length is probably the time limit.
    longest = int(lengths.max(initial=0))
    if longest and (lengths == longest).sum() > 1:
        return "by_length", longest, doubt
    return "true_end", 0, doubt
