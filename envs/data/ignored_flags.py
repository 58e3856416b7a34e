"""Finds arrays that the reader ignored, although they seem to say where episodes or returns end."""

import re

import numpy as np

from envs.data.formats.raw_dataset import Column
from envs.data.loaded_episodes import LoadedEpisodes

_TIME_LIMIT_NAME = re.compile(r"trunc|time_?out|time_?limit", re.IGNORECASE)
_FLAG_NAME = re.compile(
    r"done|termina|discount|absorb|reset|(\b|_)(first|last|start|end|mask|valid|pad|padded|padding)s?(\b|_)",
    re.IGNORECASE,
)
_EPISODE_NUMBER_NAME = re.compile(r"(\b|_)(episode|eps?|traj|trajectory|env)s?(_?(id|ids|idx|index))?$", re.IGNORECASE)
_STEP_TYPES = "step_type"  # dm_env's array, which is 0 on an episode's first row and 2 on its last.


def find_ignored_flags(episodes: LoadedEpisodes) -> str:
    """Warn of ignored arrays that look like flags, unless they only repeat what was read from the other arrays."""
    data = episodes.data
    row_count = len(episodes.ends.last)
    candidates = {
        name: column
        for name, column in sorted(episodes.raw.unread.items())
        if column.shape[:1] == (row_count,) and column.width == 1 and column.dtype.kind in "biuf"
    }
    if not candidates:
        return ""
    is_last = episodes.ends.last.copy()
    if episodes.has_next_observations:
        is_last[episodes.file_rows[data.terminals]] = True
    ends_return = np.zeros(row_count, bool)
    ends_return[episodes.file_rows[data.masks == 0]] = True
    if episodes.raw.terminals_mean == "final_state":
        ends_return |= np.roll(ends_return, 1)  # These layouts mark the step, or else the state that it leads to.
    is_first = np.r_[True, is_last[:-1]]

    # The rows after the last loaded transition may have been left out, and the first row may be mid-episode.
    loaded = slice(1, episodes.file_rows[-1])
    names = []
    for name, column in candidates.items():
        marks = _marked_rows(name, column)
        if marks is None:
            continue
        if _TIME_LIMIT_NAME.search(name):
            known = [is_last & ~ends_return]
        else:
            known = [ends_return, is_first]
        adds_nothing = any((marks <= rows)[loaded].all() for rows in known)
        if not _TIME_LIMIT_NAME.search(name):
            adds_nothing = adds_nothing or (marks == is_last)[loaded].all()
        if not adds_nothing:
            names.append(f"`{name}`")
    if not names:
        return ""
    verb = "looks like a flag but is" if len(names) == 1 else "look like flags but are"
    return (
        f"{', '.join(names)} {verb} not understood, and so ignored. Save true ends as `terminals` and time limits as "
        "`timeouts`, and leave out rows that are not real steps (docs/formats.md)."
    )


def _marked_rows(name: str, column: Column) -> np.ndarray | None:
    """Return the rows that an array marks, or None if it doesn't look like a flag."""
    is_named_as_flag = bool(_FLAG_NAME.search(name) or _TIME_LIMIT_NAME.search(name))
    is_episode_number = bool(_EPISODE_NUMBER_NAME.search(name))
    if "/" in name and not (is_named_as_flag or is_episode_number):  # A group such as `infos` holds all sorts.
        return None
    values = column.whole()[:, 0]
    if is_episode_number:
        return np.r_[True, values[1:] != values[:-1]]
    if name == _STEP_TYPES:
        return values == 0
    is_low = values == values.min()
    if not (is_low | (values == values.max())).all():
        return None
    marks = is_low if is_low.mean() < 0.5 else ~is_low  # A flag is set on the rarer rows, whichever value they have.
    if is_named_as_flag:
        return marks
    # Under any other name, a flag is rare and stands alone. A gripper's state or a contact lasts for many rows.
    stands_alone = not (marks[1:] & marks[:-1]).any()
    return marks if stands_alone and marks.mean() < 0.1 else None
