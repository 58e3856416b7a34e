"""Fits a Robomimic task to its dataset, because the controller that recorded the data decides what an action means."""

import json
from dataclasses import replace
from pathlib import Path

from envs.data.formats.recognise import is_hdf5, is_robomimic_file, recorded_environment
from envs.host.errors import UserError
from envs.simulators.task import ROBOMIMIC, Task


def fitted_to(task: Task, path: Path) -> Task:
    """Return a Robomimic task with the environment arguments that its HDF5 file records. The user's own arguments win.

    Any other task, or a task whose file is in another format, is returned unchanged. A file from another task or from
    an incompatible version of robosuite raises `UserError`.
    """
    if not (task.is_robomimic and is_hdf5(path)):
        return task
    from envs.simulators.robomimic import installed_robosuite

    recorded = recorded_environment(path)
    installed = installed_robosuite()
    robosuite_name, _ = ROBOMIMIC[task.name]
    if recorded.name != robosuite_name:
        raise UserError(
            f"{path} is of {recorded.name or 'an unnamed task'}, not of {task.name}. Check --env and --dataset."
        )
    if _major_and_minor(recorded.version) != _major_and_minor(installed):
        raise UserError(
            f"{path} is from robosuite {recorded.version or 'before 1.4'}, and {installed} is installed, whose "
            "observations have the same size but another meaning. "
            "Use a low_dim_v15.hdf5 file, as --dataset=official does."
        )
    kwargs = recorded.kwargs | json.loads(task.setup.env_kwargs or "{}")
    return replace(task, setup=replace(task.setup, env_kwargs=json.dumps(kwargs, sort_keys=True)))


def fitted_to_mixture(task: Task, paths: list[Path]) -> Task:
    """Return the task `fitted_to` the first robomimic file among the datasets. Each of the others must suit it too."""
    if not task.is_robomimic:
        return task
    recorded = [path for path in paths if is_robomimic_file(path)] or paths[:1]
    tasks = [fitted_to(task, path) for path in recorded]
    controllers = [json.loads(each.setup.env_kwargs or "{}").get("controller_configs") for each in tasks]
    for path, controller in zip(recorded, controllers, strict=True):
        if controller != controllers[0]:
            raise UserError(
                f"{path} was recorded with another controller than {recorded[0]}, so its actions may mean something "
                "else. Mix only data of one controller, or choose one with --env_kwargs=controller_configs=..."
            )
    return tasks[0]


def _major_and_minor(version: str) -> list[str]:
    return version.split(".")[:2]
