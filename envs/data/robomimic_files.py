"""Fitting a Robomimic task to its data, whose controller decides what an action means."""

import json
from dataclasses import replace
from pathlib import Path

from envs.data.formats.recognise import is_hdf5, recorded_environment
from envs.host.errors import UserError
from envs.simulators.task import ROBOMIMIC, Task


def fitted_to(task: Task, path: Path) -> Task:
    """Any other task, or one on a file in another format, comes back as it is."""
    if not (task.is_robomimic and is_hdf5(path)):
        return task
    from envs.simulators.robomimic import installed_robosuite

    recorded, ours = recorded_environment(path), installed_robosuite()
    if recorded.name != ROBOMIMIC[task.name][0]:
        raise UserError(f"{path} is of {recorded.name or 'an unnamed task'}, not of {task.name}. Check --env.")
    if recorded.version.split(".")[:2] != ours.split(".")[:2]:
        raise UserError(
            f"{path} is from robosuite {recorded.version or 'before 1.4'}, and {ours} is installed, whose observations "
            "have the same size but another meaning. Use a low_dim_v15.hdf5 file, as --dataset=official does."
        )
    kwargs = recorded.kwargs | json.loads(task.setup.env_kwargs or "{}")
    return replace(task, setup=replace(task.setup, env_kwargs=json.dumps(kwargs, sort_keys=True)))
