"""Reads robomimic's HDF5 format, which MimicGen writes too, and Isaac Lab's variant of it."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from envs.data.formats.frames import cameras_among, frames_column, image_keys, other_image_keys
from envs.data.formats.hdf5 import leaves, member, member_header, numbered, text
from envs.data.formats.keys import chosen_parts, joined, keys_to_join
from envs.data.formats.raw_dataset import Column, Episode, RawDataset, RecordedEnvironment, UnreadableFile, end_to_end
from envs.data.formats.sizes import require_memory_for_episodes
from envs.simulators.task import ROBOMIMIC_KEYS


def recorded(file: Any) -> RecordedEnvironment:
    """Return what the file's `env_args` attribute says about the environment that made it."""
    try:
        env_args = json.loads(text(file["data"].attrs.get("env_args", "{}")))
        return RecordedEnvironment(
            env_args.get("env_name", ""), dict(env_args.get("env_kwargs", {})), env_args.get("env_version") or ""
        )
    except (ValueError, TypeError, AttributeError):
        raise UnreadableFile("its `env_args` is damaged. Fetch the file again.") from None


def read_robomimic(file: Any, wanted: Sequence[str], filter_key: str) -> RawDataset:
    """Return the dataset in a robomimic or Isaac Lab file.

    `wanted` lists the observation keys to join, if any. `filter_key`, if given, names a subset of the demonstrations.
    """
    names = _apply_filter_key(file, numbered(file["data"], "demo_"), filter_key)
    if not names:
        raise UnreadableFile("no demonstrations. Fetch or record it again.")
    first_demo = file["data"][names[0]]
    if "obs" not in first_demo:
        raise UnreadableFile("it has states but no observations. Convert it with robomimic's dataset_states_to_obs.py.")
    parts = leaves(first_demo["obs"])
    keys = keys_to_join(parts, wanted or _usual_keys(parts))
    is_isaac_lab = "rewards" not in first_demo and "success" in first_demo.attrs
    demos = [file["data"][name] for name in names]
    actions = [member_header(demo, "actions") for demo in demos]
    observations = chosen_parts(parts, keys)
    next_observations = observations if "next_obs" in first_demo else []
    require_memory_for_episodes([actions[0], *observations, *next_observations], actions)

    def episodes() -> Iterator[tuple[str, Episode]]:
        for name, demo in zip(names, demos, strict=True):
            steps = {"observations": joined(leaves(demo["obs"]), keys), "actions": member(demo, "actions")}
            if "next_obs" in demo:
                steps["next_observations"] = joined(leaves(demo["next_obs"]), keys)
            labels = _isaac_lab_labels(demo) if is_isaac_lab else _robomimic_labels(demo)
            yield name, steps | labels

    raw = RawDataset(
        format="Isaac Lab" if is_isaac_lab else "robomimic",
        columns=end_to_end(episodes()),
        terminals_mean="goal",
        keys=keys,
        names={"terminals": "success"},
        ignored=sorted(parts.keys() - {"", *keys}),
        recorded=recorded(file),
        unread=_other_scalars(demos, [len(array) for array in actions]),
        is_stored_by_episode=True,
        images=image_keys(parts),
        other_images=other_image_keys(parts),
    )
    for ours, group in {"observations": "obs", "next_observations": "next_obs"}.items():
        for key in cameras_among(parts, keys) if ours in raw.columns else ():
            frames = [(leaves(demo[group])[key], np.arange(len(demo["actions"]))) for demo in demos]
            raw.frames.setdefault(ours, {})[key] = frames_column(frames)
    if is_isaac_lab:
        raw.notes.append("the reward is 1 at the last step of each successful demonstration")
    return raw


def _other_scalars(demos: list[Any], lengths: list[int]) -> dict[str, Column]:
    """Return a column for each array outside the format that has one number a step in every demonstration."""
    columns = {}
    for name in set(demos[0]) - {"actions", "rewards", "dones"}:
        if all(getattr(demo.get(name), "shape", None) == (rows,) for demo, rows in zip(demos, lengths, strict=True)):
            arrays = [member_header(demo, name) for demo in demos]
            columns[name] = Column((sum(lengths),), arrays[0].dtype, partial(map, np.asarray, arrays))
    return columns


def _usual_keys(parts: dict[str, Any]) -> list[str]:
    """Return robomimic's usual observation keys, with a second arm's if there is one, or none if any is missing."""
    if not set(ROBOMIMIC_KEYS) <= parts.keys():
        return []
    *first_arm, object_key = ROBOMIMIC_KEYS
    second_arm = [key.replace("robot0", "robot1") for key in first_arm]
    return [key for key in (*first_arm, *second_arm, object_key) if key in parts]


def _apply_filter_key(file: Any, names: list[str], filter_key: str) -> list[str]:
    """Return the demonstrations that the file lists under `mask/<filter_key>`, or all of them if there is no key."""
    if not filter_key:
        return names
    known = list(file.get("mask", ()))
    if filter_key not in known:
        raise UnreadableFile(f"no filter key {filter_key!r}. It has {', '.join(known) or 'none'}: change --filter_key.")
    chosen = {text(name) for name in member(file["mask"], filter_key)}
    return [name for name in names if name in chosen]


def _robomimic_labels(demo: Any) -> Episode:
    """Return a demonstration's rewards, and `terminals` that mark its steps of success."""
    rewards = member(demo, "rewards").ravel()
    if np.isin(rewards, (0, 1)).all():
        return {"rewards": rewards, "terminals": rewards > 0}
    if "dones" in demo:
        success = member(demo, "dones").ravel() != 0
    else:
        success = rewards >= 1  # robosuite's dense reward is 1 at a success.
    # `dones` may mark a success, the last row, or either. So the last row counts as a success only if the row before
    # it is one too, or if it has the full reward. The slices also work for a demonstration of fewer than two steps.
    follows_success = success[-2:-1].any()
    has_full_reward = rewards[-1:] >= 1
    success[-1:] &= follows_success | has_full_reward
    return {"rewards": rewards, "terminals": success}


def _isaac_lab_labels(demo: Any) -> Episode:
    """Return rewards and `terminals` for a demonstration that only records whether it succeeded as a whole."""
    steps = len(demo["actions"])
    is_last = np.arange(steps) == steps - 1
    success = is_last & bool(demo.attrs.get("success", False))
    return {"rewards": success.astype(np.float32), "terminals": success}
