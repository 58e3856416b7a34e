"""Reads the expert files of the stable-baselines and imitation libraries.

Neither format says whether an episode had a true end, such as a fall, or ran out of time.
"""

from collections.abc import Iterator

import numpy as np

from envs.data.formats.raw_dataset import Column, Episode, RawDataset, UnreadableFile, end_to_end
from envs.data.formats.sizes import declared_bytes, require_memory

_IMITATION_ARRAYS = ("obs", "acts", "rews", "indices", "terminal")


def _take(found: dict[str, Column], name: str) -> Column:
    """Remove a numeric column from `found` and return it. What is left in `found` at the end is reported as ignored."""
    if name not in found or found[name].dtype.kind not in "biuf" or not found[name].shape:
        remedy = "Record it with rewards." if name.startswith("rew") else "This format can't hold images."
        raise UnreadableFile(f"no `{name}` array of numbers. {remedy}")
    return found.pop(name)


def read_stable_baselines(found: dict[str, Column]) -> RawDataset:
    """Return the dataset in a stable-baselines file, which marks each episode's first row. `found` has its arrays."""
    names = {"observations": "obs", "actions": "actions", "rewards": "rewards"}
    columns = {ours: _take(found, theirs) for ours, theirs in names.items()}
    starts = _take(found, "episode_starts")

    def read_ends() -> Iterator[np.ndarray]:
        # A row is the last of its episode if the next row starts one.
        yield np.append(starts.whole()[1:, 0] != 0, True)

    if starts.width != 1:
        raise UnreadableFile(f"`episode_starts` has shape {starts.shape}. Give it one flag a step.")
    columns["terminals"] = Column(starts.shape[:1], np.dtype(bool), read_ends)
    names = {"terminals": "episode_starts"}
    return RawDataset("stable-baselines", columns, names=names, ignored=sorted(found), unread=found)


def read_imitation(found: dict[str, Column]) -> RawDataset:
    """Return the dataset in a file of the imitation library. `found` has its arrays.

    The file holds its trajectories end to end, and `indices` says where to split them. Each trajectory has one more
    observation than it has actions.
    """

    def take_array(name: str) -> np.ndarray:
        column = _take(found, name)
        return column.whole().reshape(-1, *column.shape[1:])

    require_memory(declared_bytes(found[name] for name in _IMITATION_ARRAYS if name in found))
    observations = take_array("obs")
    actions = take_array("acts")
    rewards = take_array("rews")
    split_rows = take_array("indices")
    is_finished = take_array("terminal")
    edges = np.r_[0, split_rows, len(actions)].astype(int)
    episode_count = len(edges) - 1
    counts_agree = len(observations) == len(actions) + episode_count and len(is_finished) == episode_count
    if (np.diff(edges) < 0).any() or not counts_agree:
        raise UnreadableFile("`indices` doesn't fit `obs`, `acts` and `terminal`. Save the trajectories again.")

    def episodes() -> Iterator[tuple[str, Episode]]:
        for index, (first, end) in enumerate(zip(edges, edges[1:], strict=False)):
            # Each earlier trajectory has one extra observation, which shifts this one's by `index` rows.
            episode_observations = observations[first + index : end + index + 1]
            is_last = np.arange(first, end) == end - 1
            episode = {
                "observations": episode_observations[:-1],
                "next_observations": episode_observations[1:],
                "actions": actions[first:end],
                "rewards": rewards[first:end],
                "terminals": is_last & bool(is_finished[index]),
            }
            yield f"trajectory {index}", episode

    return RawDataset(
        format="imitation",
        columns=end_to_end(episodes()),
        names={"terminals": "terminal"},
        ignored=sorted(found),
        unread=found,
        is_stored_by_episode=True,
    )
