"""The table of checks that every file's loaded episodes go through, whatever its format. docs/formats.md lists them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from envs.data import false_steps
from envs.data.action_scale import check_scale
from envs.data.formats.raw_dataset import UnreadableFile
from envs.data.ignored_flags import find_ignored_flags
from envs.data.loaded_episodes import LoadedEpisodes
from envs.simulators.observations import left_out_warning, other_images_warning
from envs.simulators.task import Task

_MOST_CHOICES = 64  # Whole numbers that span more values than this may be positions, such as pixels.
_NO_SUCCESS = "the data holds no success at this task."


class Check(NamedTuple):
    """One check. `run` returns a warning, or "" if all is well. It may drop transitions, or raise `UnreadableFile`."""

    run: Callable[[LoadedEpisodes], str]
    needs_every_file: bool = False  # Whether a dataset of shards is at fault only if all its shards are.

    @property
    def name(self) -> str:
        return self.run.__name__


class Finding(NamedTuple):
    """A check that a file failed, and the warning that it gave."""

    check: Check
    message: str


def _doubtful_layout(episodes: LoadedEpisodes) -> str:
    return episodes.raw.doubt


def _images_left_out(episodes: LoadedEpisodes) -> str:
    raw = episodes.raw
    if raw.cameras:
        return ""
    warning = left_out_warning("the dataset", raw.images, raw.keys or ["observations"])
    return warning or other_images_warning("the dataset", raw.other_images)


def _doubtful_ends(episodes: LoadedEpisodes) -> str:
    ends = episodes.ends
    return f"{ends.reading}. {ends.doubt}" if ends.doubt else ""


def _reward_on_dropped_rows(episodes: LoadedEpisodes) -> str:
    """Warn if the rows that have no next observation hold far more than their share of the reward."""
    dropped = episodes.dropped_rows
    if len(dropped) == 0 or episodes.is_labelled_by_task:
        return ""
    magnitudes = np.abs(np.nan_to_num(episodes.raw.columns["rewards"].whole()[:, 0].astype(np.float32)))
    share = magnitudes[dropped].sum() / max(magnitudes.sum(), 1e-30)
    if not share > max(0.25, 2 * len(dropped) / len(magnitudes)):
        return ""
    return (
        f"{share:.0%} of the reward is on episodes' last rows, which are dropped as they have no next "
        "observation. Add `next_observations`, or mark true ends (--terminals)."
    )


def _time_limits_as_true_ends(episodes: LoadedEpisodes) -> str:
    """Warn if the return ends in every episode that reaches the time limit, as it does when one flag marks both."""
    if episodes.task.setup.terminals != "auto" or episodes.is_labelled_by_task or episodes.ends.doubt:
        return ""
    masks = episodes.data.masks
    at_limit = episodes.lasts[episodes.data.episode_lengths == episodes.time_limit]
    if len(at_limit) < 3 or masks[at_limit].any() or not masks[at_limit - 1].all():
        return ""
    return (
        f"all {len(at_limit):,} episodes that reach the time limit of {episodes.time_limit:,} steps have a true end "
        "(mask 0) there. If they were merely cut off, mark them in `timeouts` only. If not, pass --terminals=true_end."
    )


def _discrete_actions(episodes: LoadedEpisodes) -> str:
    """Refuse or warn of actions that seem to be choices. Whole numbers within known bounds may also be real."""
    actions = episodes.data.actions
    is_integer_type = episodes.raw.columns["actions"].dtype.kind != "f"
    if not is_integer_type and (episodes.env or (actions[:1000] % 1).any() or (actions % 1).any()):
        return ""
    has_few_values = np.ptp(actions) < _MOST_CHOICES
    has_known_bounds = episodes.env or episodes.task.setup.action_bounds
    if is_integer_type and has_few_values and actions.min() >= 0 and not has_known_bounds:
        raise UnreadableFile(
            "its actions are discrete (whole numbers), and only continuous ones are supported. "
            "If they do stand for amounts, give their --action_bounds."
        )
    looks_like_choices = has_few_values and actions.min() == 0 < actions.max()
    if not (is_integer_type or looks_like_choices):
        return ""
    return (
        "the actions are all whole numbers, but are learnt as continuous amounts. "
        "If they are discrete choices, the results will mean nothing."
    )


def _action_scale(episodes: LoadedEpisodes) -> str:
    actions = episodes.data.actions
    extremes = np.stack([actions.min(axis=0), actions.max(axis=0)])
    if (
        episodes.env
        and "ClipAction" in episodes.env.wrappers
        and "ClipAction" in (episodes.raw.recorded.wrappers or ())
    ):
        # The file has the actions that the wrapper was given, and the simulator got them clipped.
        extremes = extremes.clip(episodes.env.own_spaces.action_low, episodes.env.own_spaces.action_high)
    return check_scale(extremes[0], extremes[1], episodes.spaces)


def _positive_rewards(episodes: LoadedEpisodes) -> str:
    """Refuse rewards above 0 under --sparse, and warn of them on an OGBench task, whose own rewards never are."""
    if episodes.data.rewards.max() <= 0:
        return ""
    if episodes.sparse and episodes.horizon:
        raise UnreadableFile(
            "it has rewards above 0, which --sparse would turn into -1, so that success is punished. "
            "Pass --sparse=false. For rewards of 0 and 1, --reward_shift=-1 gives -1 and 0."
        )
    if not episodes.task.domain:
        return ""
    return (
        f"the file has rewards above 0, but online {episodes.task.domain} gives 0 or less. "
        "Shift the file's rewards to match."
    )


def _another_benchmarks_file(episodes: LoadedEpisodes) -> str:
    """Warn of a file that has its own rewards and another library's layout, but is used on an OGBench task."""
    raw, task = episodes.raw, episodes.task
    has_ogbench_layout = "masks" in raw.columns or (raw.format == "npz" and "timeouts" not in raw.columns)
    if not task.domain or episodes.is_labelled_by_task or has_ogbench_layout:
        return ""
    if raw.recorded.name.rpartition(":")[2] in (task.gym_id, task.name):
        return ""
    return (
        f"this is not one of OGBench's files, but the policy is scored on OGBench's {task.name}. If the data was made "
        "for another goal, as D4RL's ant mazes were, even a right policy scores 0. For D4RL's tasks, leave out --env "
        "and pass a Minari id, such as --dataset=D4RL/antmaze/large-play-v1."
    )


def _short_episodes(episodes: LoadedEpisodes) -> str:
    """Refuse data with no episode as long as a chunk, and warn if over 1% of the episodes are shorter."""
    horizon = episodes.horizon or 1
    lengths = episodes.data.episode_lengths
    if lengths.max() < horizon:
        raise UnreadableFile(
            f"its longest episode has {lengths.max()} transitions, fewer than a chunk of {horizon}. "
            "Check `terminals` and `next_observations`, or lower --horizon_length."
        )
    short = lengths < horizon
    # Short episodes are expected in Robomimic, whose recipe makes each step of success an episode.
    if short.mean() <= 0.01 or episodes.task.is_robomimic:
        return ""
    return (
        f"{short.sum():,} of the {len(lengths):,} episodes are shorter than a chunk of {horizon}, so their "
        f"{lengths[short].sum():,} transitions and rewards are never learnt from. Lower --horizon_length."
    )


def no_success_warning(counts: dict[str, Any], task: Task) -> str:
    """Return a warning if `counts`, from `Dataset.summary`, shows no success at a benchmark's task. Else return ""."""
    if counts["successes"]:
        return ""
    if task.domain:
        return f"Warning: {_NO_SUCCESS} More data, or another task, may have some."
    if task.is_robomimic:
        return f"Warning: {_NO_SUCCESS} Check that the file's `rewards` were filled in."
    return ""


def _nothing_rewarded(episodes: LoadedEpisodes) -> str:
    """Warn of a benchmark's data with no success, and of any other data whose rewards and masks say nothing."""
    data = episodes.data
    warning = no_success_warning(data.summary(), episodes.task)
    if warning:
        return warning.removeprefix("Warning: ")
    if data.rewards.any() or episodes.is_labelled_by_task:
        return ""
    return "every reward is 0, so the data shows no success to aim for. Check that the rewards were filled in."


# The checks run in this order. Those that drop rows come early, so that the later ones see only real steps.
CHECKS = (
    Check(_doubtful_layout),
    Check(_images_left_out),
    Check(_doubtful_ends),
    Check(find_ignored_flags),
    Check(false_steps.drop_empty_rows),
    Check(false_steps.drop_copies_after_ends),
    Check(false_steps.drop_reset_rows),
    Check(false_steps.drop_steps_into_resets),
    Check(false_steps.find_frozen_endings),
    Check(false_steps.find_environments_in_turn),
    Check(false_steps.find_overlong_episodes),
    Check(false_steps.find_late_actions),
    Check(_time_limits_as_true_ends),
    Check(_reward_on_dropped_rows),
    Check(_discrete_actions),
    Check(_action_scale),
    Check(_positive_rewards),
    Check(_another_benchmarks_file),
    Check(_short_episodes),
    Check(_nothing_rewarded, needs_every_file=True),
)


def run_checks(episodes: LoadedEpisodes) -> list[Finding]:
    """Run every check, and return those that warn. Raise `UnreadableFile` if one refuses the file."""
    findings = []
    for check in CHECKS:
        message = check.run(episodes)
        if message:
            findings.append(Finding(check, message))
    return findings
