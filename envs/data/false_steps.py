"""Finds rows that are not real steps of the environment. `checks.py` lists these checks with all the others.

A check drops rows only where the file leaves no doubt about them. Otherwise it only names the likely cause.
"""

import numpy as np

from envs.data.formats.raw_dataset import UnreadableFile
from envs.data.loaded_episodes import LoadedEpisodes, spread_sample
from envs.host.npz import BLOCK_ROWS

_FEWEST_EPISODES = 3  # A pattern in fewer episodes than this may be chance.
_MOST_ENVIRONMENTS = 8192  # Rows are compared with those up to this far ahead, to find environments that take turns.


def _runs(is_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last index of each run of true values."""
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def _indices_of(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return every index of the runs that go from `starts` to `ends`, both included."""
    lengths = ends - starts + 1
    return np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)


def _are_zero(episodes: LoadedEpisodes, rows: np.ndarray) -> np.ndarray:
    """Return whether each of these rows of the observations is all zeros."""
    blocks = np.array_split(rows, 1 + len(rows) // BLOCK_ROWS)
    return np.concatenate([~episodes.data.observations[block].any(axis=1) for block in blocks])


def drop_empty_rows(episodes: LoadedEpisodes) -> str:
    """Drop rows of zeros, which are the unfilled part of a buffer or the padding of an episode."""
    data = episodes.data
    is_empty = np.count_nonzero(data.actions, axis=1) == 0
    if not episodes.is_labelled_by_task:
        is_empty &= data.rewards == 0
    is_empty[is_empty] = _are_zero(episodes, data.rows[is_empty])
    if not _are_zero(episodes, data.rows[is_empty] + 1).any():
        return ""
    starts, ends = _runs(is_empty)
    # A real system may rest at zero. Then it either acts again from there, or it came to rest in a real step.
    acts_again = ~data.terminals[ends] & _are_zero(episodes, data.rows[ends] + 1)
    before = starts - 1  # For a run at the very start this is the last transition, which always ends an episode.
    came_to_rest = ~data.terminals[before]
    if not episodes.has_next_observations:
        came_to_rest &= episodes.step_distances(before) <= episodes.scale.median
    is_padding = ~acts_again & ~came_to_rest
    if not data.observations.any():  # A bandit may have no state, so only zeros that fill the file's end are padding.
        is_padding &= (ends == len(data) - 1) & (ends > starts)
    if not is_padding.any():
        return ""
    empty = _indices_of(starts[is_padding], ends[is_padding])
    # The step before the zeros is false too if they stand in for its next observation.
    before = before[is_padding & (starts > 0)]
    leads_to_zeros = (data.masks[before] > 0) & _are_zero(episodes, data.rows[before] + 1)
    first_row = episodes.file_rows[empty[0]]
    episodes.drop(np.r_[empty, before[leads_to_zeros]])
    return (
        f"{len(empty):,} rows are all zeros, from row {first_row:,} on, and are dropped. They are probably the "
        "unfilled part of a buffer, or padding. Save only the real steps."
    )


def _repeats(episodes: LoadedEpisodes) -> np.ndarray:
    """Return whether each transition has the same observation and action as the one before it."""
    data = episodes.data
    repeats = np.r_[False, (data.actions[1:] == data.actions[:-1]).all(axis=1)]
    candidates = np.flatnonzero(repeats)
    repeats[candidates] = episodes.are_equal(data.rows[candidates], data.rows[candidates - 1])
    return repeats


def drop_copies_after_ends(episodes: LoadedEpisodes) -> str:
    """Drop the copies of an episode's last or final row that follow its end, as padding to a common length does."""
    data = episodes.data
    if data.terminals.all():  # With no episodes to pad, equal rows are separate tries of the same action.
        return ""
    repeats = _repeats(episodes)
    starts, ends = _runs(repeats | np.r_[repeats[1:], False])
    is_end = data.terminals
    if episodes.ends.doubt:  # Flagged copies may have been taken for a goal that is held while the episode goes on.
        is_end = is_end | (data.masks == 0)
    # A run that begins with an episode's real last step keeps that step.
    starts = starts + (is_end[starts] & ~is_end[starts - 1])
    # A run that goes on to act from the same state has only waited at the start of its episode.
    acts_again = ~is_end[ends] & episodes.are_equal(data.rows[ends], data.rows[ends] + 1)
    follows_end = (starts > 0) & is_end[starts - 1] & ~acts_again
    starts, ends = starts[follows_end], ends[follows_end]
    # Padding holds the observation of the episode's last step, or its final observation.
    rows, previous_rows = data.rows[starts], data.rows[starts - 1]
    is_padding = episodes.are_equal(rows, previous_rows)
    if episodes.has_next_observations:
        is_padding |= episodes.are_equal(rows, previous_rows + 1)
    else:
        # The final observation is unknown. But either each copy is flagged, or the last one leads to a reset.
        is_padding |= (is_end[starts] & is_end[ends]) | episodes.are_leaps(ends)
    copies = _indices_of(starts[is_padding], ends[is_padding])
    if len(copies) < 0.01 * len(data):  # One long recording may be cut into episodes where it happens to stand still.
        return ""
    first_row = episodes.file_rows[copies[0]]
    episodes.drop(copies)
    return (
        f"{len(copies):,} rows only repeat the end of the episode before them, from row {first_row:,} on, and are "
        "dropped. They are probably padding. Save only the real steps."
    )


def find_frozen_endings(episodes: LoadedEpisodes) -> str:
    """Warn if episodes of one length end in copies of a row, as they do when the flag comes after the padding."""
    data = episodes.data
    lengths = data.episode_lengths
    if len(lengths) < 2 or lengths.max() - lengths.min() > 1:
        return ""
    starts, ends = _runs(_repeats(episodes))
    frozen = int((ends - starts + 1)[data.terminals[ends]].sum())
    # A robot that is recorded for a fixed time rests at the end, but then it also rests before the person starts.
    starts_at_rest = np.isin(episodes.firsts + 1, starts).mean() >= 0.5
    if frozen < 0.05 * len(data) or starts_at_rest:
        return ""
    return (
        f"the episodes have one length, and end in {frozen:,} rows that repeat the same observation and action. "
        "If those are padding, save only the real steps."
    )


def drop_reset_rows(episodes: LoadedEpisodes) -> str:
    """Drop the rows that lead from one episode's final state to the next one's first.

    Gymnasium's vector environments give such a row, with a reward of 0, on the step after each end.
    """
    data = episodes.data
    firsts = episodes.firsts[1:]
    rows = data.rows[firsts]
    # The row before an episode's first holds the last observation of the episode before it.
    if episodes.has_next_observations:
        goes_on = episodes.are_equal(rows, rows - 1)
    else:
        goes_on = episodes.distances(rows, rows - 1) <= episodes.scale.leap
        if goes_on.sum() < len(firsts) / 2:
            return ""
    suspects = firsts[goes_on]
    if len(suspects) == 0:
        return ""
    # A reset row has no reward and no true end, unless the task has since labelled it from its state. If every reward
    # was shifted before saving, all reset rows have that shift as their reward.
    shift = data.rewards[suspects[0]] if len(suspects) >= _FEWEST_EPISODES else 0
    has_real_outcome = (data.rewards[suspects] != shift).any() or not data.masks[suspects].all()
    if has_real_outcome and not episodes.is_labelled_by_task:
        return ""
    # One long recording that is cut into episodes also goes on from each end, so more evidence is needed.
    lengths = data.episode_lengths
    reward_is_rare = data.rewards[0] != shift and (data.rewards == shift).sum() - len(suspects) < 0.01 * len(data)
    exceeds_limit_by_one = lengths[1:].max() - 1 == episodes.time_limit and lengths[0] < lengths[1:].max()
    if episodes.is_labelled_by_task:
        shift, are_resets = 0, episodes.are_leaps(suspects)
    elif shift == 0:
        are_resets = reward_is_rare or exceeds_limit_by_one or episodes.are_leaps(suspects)
    else:  # Real steps may share a reward too, such as a cost for each step, so one sign is not enough.
        are_resets = episodes.are_leaps(suspects) and (reward_is_rare or episodes.has_next_observations)
    if not are_resets:
        return ""
    if not episodes.has_next_observations:  # A long last step, such as a fall, can hide that a row goes on from it.
        suspects = firsts[goes_on | (data.rewards[firsts] == shift)]
    first_row = episodes.file_rows[suspects[0]]
    episodes.drop(suspects)
    return (
        f"{len(suspects):,} rows lead from an episode's final state to the next one's first, from row {first_row:,} "
        "on, and are dropped. A vector environment gives such a row when it resets. Leave out the step after each end."
    )


def drop_steps_into_resets(episodes: LoadedEpisodes) -> str:
    """Drop the last steps whose next observation is the next episode's first, unless their mask hides it.

    An environment that resets within its last step gives these, as Gym's vector environments and Isaac Lab's do.
    """
    data = episodes.data
    lasts = episodes.lasts
    is_bootstrapped = data.masks[lasts] > 0
    goes_on = np.zeros(len(lasts), bool)
    if episodes.has_next_observations:
        goes_on[:-1] = episodes.are_equal(data.rows[lasts[:-1]] + 1, data.rows[lasts[:-1] + 1])
    if episodes.are_leaps(lasts[goes_on]):
        # The last episode of each environment has no episode after it to compare with.
        is_false = is_bootstrapped & (goes_on | (episodes.step_distances(lasts) > episodes.scale.leap))
        if not is_false.any():
            return ""
        episodes.drop(lasts[is_false])
        return (
            f"{is_false.sum():,} episodes' last steps have the state after a reset as their next observation, and are "
            "dropped. A vector environment gives the real final observation in its `info`. Save that one."
        )
    if is_bootstrapped.sum() >= _FEWEST_EPISODES and episodes.are_leaps(lasts[is_bootstrapped]):
        return (
            "episodes' last steps move the observation far more than other steps do, so they probably lead to the "
            "state after a reset. Check that a flag marks an episode's last row, and not the next one's first, and "
            "that the final observation is the real one."
        )
    return ""


def _has_recorded_next_observations(episodes: LoadedEpisodes) -> bool:
    """Return whether the next observations were recorded, and not made by moving the observations up a row."""
    lasts, rows = episodes.lasts[:-1], episodes.data.rows
    if not episodes.has_next_observations or len(lasts) == 0:
        return False
    return bool(episodes.are_equal(rows[lasts] + 1, rows[lasts + 1]).mean() < 0.5)


def find_environments_in_turn(episodes: LoadedEpisodes) -> str:
    """Warn if each row is continued by one further on and not by the next, as when environments take turns."""
    data = episodes.data
    is_unchained = episodes.has_next_observations and data.terminals.mean() > 0.5
    if is_unchained:
        rows, anchor_rows = data.rows, data.rows + 1  # A next observation comes back as a later row's observation.
    elif _has_recorded_next_observations(episodes):
        return ""  # Each row's next observation is the next row's, which proves that the rows are in order.
    else:
        rows = data.rows if episodes.has_next_observations else np.arange(data.rows[-1] + 1)
        anchor_rows = rows
    most = min(_MOST_ENVIRONMENTS, len(rows) // 4)
    if most < 8:
        return ""
    starts = spread_sample(np.arange(len(rows) - most), 1024)
    features = np.flatnonzero(np.ptp(data.observations[rows[starts]], axis=0) > 0)[:32]
    if len(features) == 0:
        return ""

    def changes(start: np.ndarray | int, ahead: np.ndarray | int) -> np.ndarray:
        later = data.observations[np.ix_(np.atleast_1d(rows[start + ahead]), features)]
        return np.abs(later - data.observations[np.ix_(np.atleast_1d(anchor_rows[start]), features)])

    one_ahead = np.maximum(changes(starts, 1).mean(axis=0), 1e-30)
    # Along a real path, two steps go about twice as far as one. That settles most files, periodic ones included.
    if np.median(changes(starts, 2).mean(axis=0) / one_ahead) > 1.3:
        return ""
    # The likely numbers of environments are the small ones, and those that a few rows suggest.
    counts = np.arange(2, most + 1)
    distances = sum((changes(start, counts) / one_ahead).mean(axis=1) for start in spread_sample(starts, 32))
    likely_counts = {*counts[:31].tolist(), *counts[np.argsort(distances)[:8]].tolist()}
    # Velocities may change a lot in one real step, so the quarter of the features that follow best decides.
    ratios = {count: np.quantile(changes(starts, count).mean(axis=0) / one_ahead, 0.25) for count in likely_counts}
    ratio, count = min((ratio, count) for count, ratio in ratios.items())
    greatest_ratio = 0.7 if len(starts) >= 200 else 0.4  # In a small file, a low ratio may be chance.
    if ratio > greatest_ratio or (ratio == 0 and not is_unchained):  # A ratio of 0 means that the rows merely repeat.
        return ""
    # A quick gait also comes back every few rows, but the body's position moves on in each one. A clock that several
    # environments share does not.
    moves_in_each_row = np.quantile(changes(starts, 1), 0.25, axis=0) > 0.1 * one_ahead
    moves_on = changes(starts, count).mean(axis=0) > 1.5 * one_ahead
    if not is_unchained and (moves_in_each_row & moves_on).any():
        return ""
    problem = (
        f"each row is continued {count:,} rows later and not by the next row, so {count:,} environments probably "
        "take turns in the file. Save each environment's rows together."
    )
    if is_unchained and data.episode_lengths.max() < (episodes.horizon or 1):
        raise UnreadableFile(problem)
    return problem


def find_overlong_episodes(episodes: LoadedEpisodes) -> str:
    """Warn of episodes that are longer than the environment's time limit."""
    limit = episodes.time_limit
    lengths = episodes.data.episode_lengths
    if not limit or lengths.max() <= limit:
        return ""
    is_overlong = lengths > limit
    task = episodes.task
    if task.domain or task.is_robomimic or episodes.raw.is_stored_by_episode:
        # Play data and people's demonstrations often outlast the limit, so only a reset at the limit is a fault.
        resets_in_each = (lengths[is_overlong] - 1) // limit
        multiples = _indices_of(np.ones_like(resets_in_each), resets_in_each)
        after_limit = np.repeat(episodes.firsts[is_overlong], resets_in_each) + limit * multiples
        if len(after_limit) < _FEWEST_EPISODES or not episodes.are_leaps(after_limit - 1):
            return ""
    return (
        f"{is_overlong.sum():,} of the {len(lengths):,} episodes are longer than the time limit of {task.name}, with "
        f"up to {lengths.max():,} steps against {limit:,}. The likely causes are resets that no flag marks, "
        "padding, and several environments' rows in turn. If the data really had a longer limit, pass it: "
        "--env_kwargs=max_episode_steps=N."
    )


def find_late_actions(episodes: LoadedEpisodes) -> str:
    """Warn if every episode starts with a row of filler, as it does where a row holds the action that led to it."""
    data = episodes.data
    firsts = episodes.firsts[data.episode_lengths > 1]
    if len(firsts) < _FEWEST_EPISODES or data.actions[firsts].any() or data.rewards[firsts].any():
        return ""
    if data.actions[firsts + 1].any(axis=1).mean() < 0.9:  # A person who is slow to start leaves more zeros.
        return ""
    return (
        "every episode starts with an action and a reward of 0. In the files of DreamerV2 and DrQ, that is because "
        "each row has the action that led to its observation. If this one does too, move both up a row."
    )
