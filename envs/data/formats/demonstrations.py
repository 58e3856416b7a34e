"""The expert files of stable-baselines and of imitation. Neither says whether an episode fell or ran out of time."""

from collections.abc import Iterator

import numpy as np

from envs.data.formats.raw_dataset import Column, Episode, RawDataset, UnreadableFile, end_to_end


def _take(found: dict[str, Column], name: str) -> Column:
    if name not in found or found[name].dtype.kind not in "biuf" or not found[name].shape:
        remedy = "Record it with rewards." if name.startswith("rew") else "Only states are supported, not images."
        raise UnreadableFile(f"no `{name}` array of numbers. {remedy}")
    return found.pop(name)


def read_stable_baselines(found: dict[str, Column]) -> RawDataset:
    names = {"observations": "obs", "actions": "actions", "rewards": "rewards"}
    columns = {ours: _take(found, theirs) for ours, theirs in names.items()}
    starts = _take(found, "episode_starts").whole()[:, 0]
    columns["terminals"] = Column.of(np.append(starts[1:] != 0, True)[: len(starts)])
    return RawDataset("stable-baselines", columns, names={"terminals": "episode_starts"}, ignored=sorted(found))


def read_imitation(found: dict[str, Column]) -> RawDataset:
    shapes = {name: column.shape[1:] for name, column in found.items()}
    observations, actions, rewards, cuts, finished = (
        _take(found, name).whole().reshape(-1, *shapes[name]) for name in ("obs", "acts", "rews", "indices", "terminal")
    )
    edges = np.r_[0, cuts, len(actions)].astype(int)
    if (np.diff(edges) < 0).any() or not len(observations) - len(actions) == len(edges) - 1 == len(finished):
        raise UnreadableFile("`indices` doesn't fit `obs`, `acts` and `terminal`. Save the trajectories again.")

    def episodes() -> Iterator[tuple[str, Episode]]:
        for index, (first, end) in enumerate(zip(edges, edges[1:], strict=False)):
            seen = observations[first + index : end + index + 1]
            steps = {"observations": seen[:-1], "next_observations": seen[1:], "actions": actions[first:end]}
            terminals = (np.arange(first, end) == end - 1) & bool(finished[index])
            yield f"trajectory {index}", steps | {"rewards": rewards[first:end], "terminals": terminals}

    return RawDataset("imitation", end_to_end(episodes()), names={"terminals": "terminal"}, ignored=sorted(found))
