"""robomimic's HDF5, which MimicGen writes too, and Isaac Lab's variant."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from envs.data.formats.hdf5 import leaves, member, numbered, text
from envs.data.formats.keys import joined, keys_to_join
from envs.data.formats.raw_dataset import Episode, RawDataset, RecordedEnvironment, UnreadableFile, end_to_end
from envs.simulators.task import ROBOMIMIC_KEYS


def recorded(file: Any) -> RecordedEnvironment:
    try:
        facts = json.loads(text(file["data"].attrs.get("env_args", "{}")))
        return RecordedEnvironment(
            facts.get("env_name", ""), dict(facts.get("env_kwargs", {})), facts.get("env_version") or ""
        )
    except (ValueError, TypeError, AttributeError):
        raise UnreadableFile("its `env_args` is damaged. Fetch the file again.") from None


def read_robomimic(file: Any, wanted: Sequence[str], filter_key: str) -> RawDataset:
    names = _filtered(file, numbered(file["data"], "demo_"), filter_key)
    if not names:
        raise UnreadableFile("no demonstrations. Fetch or record it again.")
    if "obs" not in (first := file["data"][names[0]]):
        raise UnreadableFile("it has states but no observations. Convert it with robomimic's dataset_states_to_obs.py.")
    parts = leaves(first["obs"])
    second_arm = [key.replace("robot0", "robot1") for key in ROBOMIMIC_KEYS[:3]]
    usual = [key for key in (*ROBOMIMIC_KEYS[:3], *second_arm, ROBOMIMIC_KEYS[3]) if key in parts]
    keys = keys_to_join(parts, wanted or (usual if set(ROBOMIMIC_KEYS) <= parts.keys() else ()))
    is_isaac = "rewards" not in first and "success" in first.attrs

    def episodes() -> Iterator[tuple[str, Episode]]:
        for name in names:
            demo = file["data"][name]
            steps = {"observations": joined(leaves(demo["obs"]), keys), "actions": member(demo, "actions")}
            steps |= {"next_observations": joined(leaves(demo["next_obs"]), keys)} if "next_obs" in demo else {}
            yield name, steps | (_labels_of_the_whole(demo) if is_isaac else _labels(demo))

    table = RawDataset("Isaac Lab" if is_isaac else "robomimic", end_to_end(episodes()), "goal", keys)
    table.names, table.ignored = {"terminals": "success"}, sorted(parts.keys() - {"", *keys})
    table.notes += ["the reward is 1 at the last step of each successful demonstration"] * is_isaac
    table.recorded = recorded(file)
    return table


def _filtered(file: Any, names: list[str], filter_key: str) -> list[str]:
    if not filter_key:
        return names
    if filter_key not in (known := list(file.get("mask", ()))):
        raise UnreadableFile(f"no filter key {filter_key!r}. It has {', '.join(known) or 'none'}: change --filter_key.")
    chosen = set(map(text, member(file["mask"], filter_key)))
    return [name for name in names if name in chosen]


def _labels(demo: Any) -> Episode:
    """`dones` may mark a success, the last row, or either, so it isn't a success by itself."""
    rewards = member(demo, "rewards").ravel()
    if np.isin(rewards, (0, 1)).all():
        return {"rewards": rewards, "terminals": rewards > 0}
    success = member(demo, "dones").ravel() != 0 if "dones" in demo else rewards >= 1
    success[-1:] &= success[-2:-1].any() | (rewards[-1:] >= 1)  # robosuite's dense reward is 1 at a success
    return {"rewards": rewards, "terminals": success}


def _labels_of_the_whole(demo: Any) -> Episode:
    steps = len(demo["actions"])
    success = (np.arange(steps) == steps - 1) & bool(demo.attrs.get("success", False))
    return {"rewards": success.astype(np.float32), "terminals": success}
