"""Reads the layouts in which an episode's last row holds its final state: those of RLDS, Dreamer and early d3rlpy.

They share names such as `is_first`, `is_last` and `is_terminal`, but keep a step's action and reward on different rows:

    layout            the action                        the reward                        is filled with zeros
    RLDS              beside the state it is taken in   beside the state it is taken in   (last rows mean nothing)
    DreamerV3         beside the state it is taken in   beside the state it led to        last action, first reward
    d3rlpy to 1.0     beside the state it is taken in   beside the state it led to        first reward
    DreamerV2         beside the state it led to        beside the state it led to        first action, first reward

No file names its layout, so the zeros tell them apart.
"""

from typing import NamedTuple

import numpy as np

from envs.data.formats.raw_dataset import Column, RawDataset
from envs.data.formats.sizes import declared_bytes, require_memory


class _Layout(NamedTuple):
    name: str
    late_actions: bool  # Whether a row holds the action that led to its state.
    late_rewards: bool  # Whether a row holds the reward of the step that led to its state.
    note: str


_RLDS = _Layout("RLDS", False, False, "an episode's last row is its final state")
_DREAMER_V2 = _Layout("DreamerV2", True, True, "each row has the action and the reward that led to its observation")
_DREAMER_V3 = _Layout("DreamerV3", False, True, "each row has the reward that led to its observation")
_EARLY_D3RLPY = _DREAMER_V3._replace(name="d3rlpy (1.0 or earlier)")


def align_final_rows(raw: RawDataset) -> None:
    """If a flat file has one of these layouts, change `raw` so that each row holds the step that starts from it."""
    if not _has_final_row_names(raw) or not _has_usual_shapes(raw):
        return
    require_memory(declared_bytes(raw.columns.values()))
    arrays = raw.unread | raw.columns
    flags = {name: arrays[name].whole()[:, 0] for name in arrays.keys() & {"terminals", "dones", "is_first"}}
    actions = raw.columns["actions"].whole()
    rewards = raw.columns["rewards"].whole()[:, 0]

    is_terminal = flags.get("terminals", np.zeros(len(actions))) != 0
    is_last = is_terminal.copy()
    is_last |= flags.get("dones", 0) != 0
    if "is_first" in flags:
        is_last[:-1] |= flags["is_first"][1:] != 0
    # A file may be cut out of a longer recording. Its first and last rows then tell nothing about the layout.
    is_first = np.r_[flags.get("is_first", [1])[0] != 0, is_last[:-1]]
    layout = _recognise(raw, actions, rewards, is_first, is_last)
    if layout is None:
        return
    if layout is _RLDS and _may_be_dreamer_v3(actions, rewards, is_first, is_last, is_terminal):
        raw.doubt = (
            "the names `is_first` and `is_last` are read as in RLDS. DreamerV3 has the same names, but keeps each "
            "reward a row later, and this file doesn't show which it is. If it is Dreamer's, move the rewards up a row."
        )

    is_last[-1] = True
    ends_return = np.roll(is_terminal, -1)
    if "terminals" not in flags and "discount" in raw.unread:
        ends_return = np.roll(raw.unread.pop("discount").whole()[:, 0] == 0, -int(layout.late_rewards))
        raw.names["terminals"] = "discount"
    actions = np.roll(actions, -int(layout.late_actions), axis=0)
    rewards = np.roll(rewards, -int(layout.late_rewards))
    # No step starts from a last row. What such a row holds must not count toward the actions' range or the rewards.
    actions[is_last] = actions[np.argmin(is_last)]
    rewards[is_last] = 0

    raw.columns.pop("dones", None)
    raw.columns |= {
        "actions": Column.of(actions),
        "rewards": Column.of(rewards),
        "terminals": Column.of(ends_return & ~is_last),
        "timeouts": Column.of(is_last),
    }
    raw.unread.pop("is_first", None)
    raw.ignored = [name for name in raw.ignored if name not in ("is_first", raw.names.get("terminals"))]
    raw.format = layout.name
    raw.terminals_mean = "final_state"
    raw.notes.append(layout.note)


def _is_early_d3rlpy(raw: RawDataset) -> bool:
    """Return whether d3rlpy wrote the file before it moved its rewards a row, and began to record a `version`."""
    return "discrete_action" in raw.unread and "version" not in raw.unread


def _has_final_row_names(raw: RawDataset) -> bool:
    """Return whether all the file's flags have these libraries' names. A file with next observations needs no rule."""
    if raw.columns.keys() & {"next_observations", "timeouts", "masks"}:
        return False
    if _is_early_d3rlpy(raw):
        return True
    names = {raw.names.get(name, name) for name in ("terminals", "dones") if name in raw.columns}
    return names <= {"is_terminal", "is_last"} and ("is_last" in names or "is_first" in raw.unread)


def _has_usual_shapes(raw: RawDataset) -> bool:
    """Return whether the arrays can be aligned. If they can't, `check_shapes` later says what is wrong."""
    if not {"observations", "actions", "rewards"} <= raw.columns.keys():
        return False
    rows = raw.columns["observations"].shape[:1]
    actions = raw.columns["actions"]
    scalars = [raw.columns[name] for name in ("rewards", "terminals", "dones") if name in raw.columns]
    scalars += [raw.unread[name] for name in ("is_first", "discount") if name in raw.unread]
    for column in (actions, *scalars):
        if column.shape[:1] != rows or len(column.shape) not in (1, 2) or column.dtype.kind not in "biuf":
            return False
    return rows != (0,) and all(column.width == 1 for column in scalars)


def _recognise(
    raw: RawDataset, actions: np.ndarray, rewards: np.ndarray, is_first: np.ndarray, is_last: np.ndarray
) -> _Layout | None:
    """Return the layout that the zeros point to, or None if the last rows are ordinary steps after all."""
    starts_unrewarded = not rewards[is_first].any()
    if _is_early_d3rlpy(raw):
        return _EARLY_D3RLPY if starts_unrewarded else None
    if "stepid" in raw.unread:  # DreamerV3's replay buffer adds this array.
        return _DREAMER_V3
    # A person who is slow to start also leaves zeros, but then on the second rows too.
    is_second = np.r_[False, is_first[:-1]] & ~is_first
    if starts_unrewarded and not actions[is_first].any() and actions[is_second].any():
        return _DREAMER_V2 if actions[is_last].any() or not is_last.any() else _DREAMER_V3
    last_rewards = np.nan_to_num(rewards[is_last])
    zero_is_rare = (rewards[~is_first] == 0).sum() < 0.01 * len(rewards)
    if starts_unrewarded and last_rewards.any() and (zero_is_rare or not actions[is_last].any()):
        return _DREAMER_V3
    if last_rewards.any() and not rewards[~is_last].any():
        # Many robot datasets break RLDS's rule, and put their only reward on a last row that is a real step.
        return None
    if _last_rows_are_rewarded_steps(actions, rewards, is_last):
        return None
    return _RLDS


def _last_rows_are_rewarded_steps(actions: np.ndarray, rewards: np.ndarray, is_last: np.ndarray) -> bool:
    """Return whether the last rows hold far more than their share of the reward, beside actions that aren't filler."""
    magnitudes = np.abs(np.nan_to_num(rewards))
    if is_last.all() or magnitudes[is_last].sum() <= max(0.25, 2 * is_last.mean()) * magnitudes.sum():
        return False
    last_actions, others = actions[is_last], actions[~is_last]
    is_in_range = ((others.min(axis=0) <= last_actions) & (last_actions <= others.max(axis=0))).all(axis=1)
    return bool((is_in_range & last_actions.any(axis=1)).mean() >= 0.5)


def _may_be_dreamer_v3(
    actions: np.ndarray, rewards: np.ndarray, is_first: np.ndarray, is_last: np.ndarray, is_terminal: np.ndarray
) -> bool:
    """Return whether a file that fits RLDS has all of DreamerV3's zeros too, and rewards that it would move."""
    if actions[is_last].any() or rewards[is_first | is_last].any():
        return False
    # A reward just before a final state is that of the step into it, which is where RLDS keeps it.
    return bool(rewards.any() and not rewards[np.roll(is_terminal, -1)].any())
