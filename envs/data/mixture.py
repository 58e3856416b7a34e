"""Opens the datasets of `--dataset=A,B`, checks that they fit together, and joins their transitions."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from envs.data.dataset_file import DatasetFile, open_files
from envs.data.datasets import Dataset
from envs.data.formats.recognise import is_robomimic_file
from envs.host.errors import UserError, human_size
from envs.simulators.environment import Environment
from envs.simulators.spaces import Spaces
from envs.simulators.task import NO_ENVIRONMENT, Task


def open_mixture(
    datasets: list[list[Path]], env: Environment | None, proportion: float, task: Task | None
) -> list[list[DatasetFile]]:
    """Check the files of one or more datasets, and return them by dataset. All get the same action bounds."""
    if len(datasets) == 1:
        return [open_files(datasets[0], env, proportion, task)]
    task = env.task if env else task or Task(NO_ENVIRONMENT)
    opened = [open_files(paths, env, proportion, task, is_mixed=True) for paths in datasets]
    firsts = [files[0] for files in opened]
    _require_same_columns(firsts)
    if task.setup.filter_key and not any(is_robomimic_file(file.path) for file in firsts):
        raise UserError("None of these datasets is a robomimic file, so none has filter keys. Drop --filter_key.")
    if task.setup.observation_keys and not env and not any(file.keys for file in firsts):
        raise UserError("None of these datasets has observation keys to choose from. Drop --observation_keys.")
    if all(file.spaces.has_same_scale(firsts[0].spaces) for file in firsts):
        return opened
    # There is no environment, and each dataset has bounds of its own. One action must mean the same in all of them.
    lows = np.min([file.spaces.action_low for file in firsts], axis=0).tolist()
    highs = np.max([file.spaces.action_high for file in firsts], axis=0).tolist()
    task = replace(task, setup=replace(task.setup, action_bounds=(*lows, *highs)))
    opened = [open_files(paths, env, proportion, task, is_mixed=True) for paths in datasets]
    opened[0][0].bounds_note = (
        "Note: the datasets' actions have different bounds, so bounds that cover them all are used. Make sure that "
        "the actions are in the same units. --action_bounds sets other bounds."
    )
    return opened


def _describe_sizes(spaces: Spaces) -> str:
    images = "".join(f", with an image of {'×'.join(map(str, shape))}" for _, shape in spaces.cameras)
    return f"{spaces.observation_dim} and {spaces.action_dim}{images}"


def _require_same_columns(files: list[DatasetFile]) -> None:
    """Raise `UserError` unless the files' observations and actions have the same sizes, and any keys agree."""
    first = files[0]
    for file in files[1:]:
        sizes = [_describe_sizes(each.spaces) for each in (first, file)]
        if sizes[0] != sizes[1]:
            raise UserError(
                f"Observations and actions have the sizes {sizes[0]} in {first.path}, but {sizes[1]} in {file.path}. "
                "Mix only datasets of one environment."
            )
    with_keys = [file for file in files if file.keys]
    for file in with_keys[1:]:
        if file.keys != with_keys[0].keys:
            raise UserError(
                f"{file.path} has other observation keys than {with_keys[0].path}. Name the ones that both have with "
                "--observation_keys."
            )


def require_room_for_all(datasets: list[list[DatasetFile]], available: int, where: str, copies: int = 2) -> None:
    """Raise `UserError` if `copies` copies of the joined datasets exceed `available` bytes of the memory `where`."""
    needed = sum(max(file.bytes_needed for file in files) for files in datasets)
    if copies * needed > available:
        raise UserError(
            f"Together the datasets take {human_size(needed)}, and up to {copies} times that while loading, but "
            f"{where} has {human_size(available)} free. Use a part (--dataset_proportion), or ask for more memory."
        )


def joined(parts: list[Dataset]) -> Dataset:
    """Return the datasets one after another. Their arrays are deleted as they are copied, to save memory."""
    if len(parts) == 1:
        return parts[0]
    first_row = 0
    for part in parts:
        part.rows = part.rows + np.int32(first_row)
        first_row += len(part.observations)
    arrays = {}
    for field in fields(Dataset):
        arrays[field.name] = np.concatenate([vars(part).pop(field.name) for part in parts])
    return Dataset(**arrays)
