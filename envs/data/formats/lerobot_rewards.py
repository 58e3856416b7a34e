"""Decides a LeRobot dataset's rewards and where its returns end, by the table in docs/lerobot.md."""

import numpy as np

from envs.data.formats.raw_dataset import Episode, RawDataset

LABELS = ("next.reward", "next.done", "next.success", "next.truncated")


def label_episodes(raw: RawDataset, episodes: list[dict[str, np.ndarray]]) -> list[Episode]:
    """Return each episode's `rewards` and `terminals`, and record in `raw` by which rule they were found."""
    names = episodes[0].keys()
    lengths = [len(episode["timestamp"]) for episode in episodes]
    ends = np.cumsum(lengths)
    columns = {name: np.concatenate([each[name][:, 0] for each in episodes]) for name in LABELS if name in names}
    is_last = np.isin(np.arange(ends[-1]), ends - 1)
    ends_in_time = is_last & (columns.get("next.truncated", 0) == 0)
    rewards = columns.get("next.reward")

    if "next.success" in names:
        source, meaning, terminals = "next.success", "goal", columns["next.success"] != 0
        if rewards is None:
            raw.notes.append("the reward is 1 where `next.success` is set")
    elif rewards is None:
        source, meaning, terminals = "episode_end", "true_end", ends_in_time
        which = "every episode that is not truncated" if "next.truncated" in names else "every episode"
        raw.doubt = (
            f"the recording has no rewards, so {which} is taken to end in success: its last step gets a reward "
            "of 1, and the others 0. Leave out any episode that failed, or add a `next.success` column."
        )
    elif {"next.done", "next.truncated"} <= names:
        source, meaning, terminals = "next.done", "true_end", ends_in_time & (columns["next.done"] != 0)
    elif (success := _reward_of_success(rewards, rewards[np.roll(is_last, 1)])) is not None:
        source, meaning, terminals = "next.reward", "goal", rewards == success
    else:
        # LeRobot's recorder sets `next.done` at a time limit too, so it marks true ends only beside `next.truncated`.
        meaning = "true_end" if "next.truncated" in names else "time_limit"
        source, terminals = "next.done", ends_in_time & (columns.get("next.done", 1) != 0)
        if meaning == "time_limit" and min(lengths) < max(lengths):
            raw.terminals_doubt = (
                "The episodes differ in length. If they end by success or failure, pass --terminals=true_end."
            )
    raw.names["terminals"], raw.terminals_mean = source, meaning
    if rewards is None:
        rewards = terminals.astype(np.float32)
    by_episode = zip(np.split(rewards, ends[:-1]), np.split(terminals, ends[:-1]), strict=True)
    return [{"rewards": reward, "terminals": terminal} for reward, terminal in by_episode]


def _reward_of_success(rewards: np.ndarray, first_rewards: np.ndarray) -> int | None:
    """Return the higher of the rewards 0 and 1, or -1 and 0, if the data has no others. Otherwise return None.

    If most episodes start with the higher reward, it is paid for staying alive, and marks no success.
    """
    for success in (1, 0):
        if np.isin(rewards, (success - 1, success)).all() and (first_rewards == success).mean() <= 0.5:
            return success
    return None
