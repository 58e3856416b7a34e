"""Turns the name that the user types into a `Task`, without importing the simulator."""

import functools
import re
from dataclasses import dataclass
from typing import Any

from envs.host.errors import UserError, command, suggest
from envs.host.progress import say
from envs.simulators.d4rl_names import d4rl_advice

NO_ENVIRONMENT = "none"
PENDULUM = "Pendulum-v1"
PIXEL_PENDULUM = "PixelPendulum-v1"
TASK_NUMBERS = (1, 2, 3, 4, 5)
# Each Robomimic task has its name in robosuite, and the time limit that the QC paper gives it.
ROBOMIMIC = {
    "robomimic-lift": ("Lift", 300),
    "robomimic-can": ("PickPlaceCan", 300),
    "robomimic-square": ("NutAssemblySquare", 400),
}
# The usual parts of a Robomimic observation: the hand's position and orientation, the fingers, and the object.
ROBOMIMIC_KEYS = ("robot0_eef_pos", "robot0_eef_quat", "robot0_gripper_qpos", "object")

_MAZES = ("medium", "large", "giant", "teleport")
# Each family of OGBench's domains has its sizes and its kinds of data.
_FAMILIES = {
    "pointmaze": (_MAZES, ("navigate", "stitch")),
    "antmaze": (_MAZES, ("navigate", "stitch", "explore")),
    "humanoidmaze": (_MAZES, ("navigate", "stitch")),
    "antsoccer": (("arena", "medium"), ("navigate", "stitch")),
    "cube": (("single", "double", "triple", "quadruple", "octuple"), ("play", "noisy")),
    "scene": (("",), ("play", "noisy")),
    "puzzle": (("3x3", "4x4", "4x5", "4x6"), ("play", "noisy")),
}


def _all_domains() -> tuple[str, ...]:
    """Return the name of every OGBench domain, such as `cube-triple-play` or `scene-noisy`."""
    domains = []
    for family, (sizes, kinds) in _FAMILIES.items():
        for size in sizes:
            simulator_name = f"{family}-{size}" if size else family
            domains += [f"{simulator_name}-{kind}" for kind in kinds]
    return tuple(domains)


DOMAINS = _all_domains()
VISUAL = "visual-"  # With this before its name, a domain's observation is an image.
_NOT_VISUAL = ("pointmaze", "antsoccer", "cube-octuple")
VISUAL_DOMAINS = tuple(VISUAL + domain for domain in DOMAINS if not domain.startswith(_NOT_VISUAL))
# This matches a domain with any of the endings of OGBench's full names, as in `cube-triple-play-singletask-task2-v0`.
_OGBENCH_NAME = re.compile(r"(?P<domain>.+?)(?P<singletask>-singletask)?(-task(?P<number>\d+))?(?P<version>-v0)?")


@dataclass(frozen=True)
class TaskSetup:
    """The settings that say how to build an environment and read its data. Each field is the flag of the same name."""

    env_kwargs: str = ""  # The environment's keyword arguments, as JSON.
    observation_keys: tuple[str, ...] = ()
    action_bounds: tuple[float, ...] = ()
    reward_scale: float = 1.0
    reward_shift: float = 0.0
    success: str = "last"  # Whether a success counts only at an episode's "last" step, or at "any" step.
    terminals: str = "auto"  # What the `terminals` flag means in the dataset file.
    filter_key: str = ""  # The subset of a robomimic file's demonstrations to use.
    robot: bool = False  # Whether the environment is a physical machine.
    image_size: int = 128  # An image with a longer side than this is shrunk.
    reference_returns: tuple[float, ...] = ()  # The returns that count as 0 and as 100, if there are any.

    def training_reward(self, reward: Any) -> Any:
        """Return a reward, or an array of rewards, scaled and shifted as the agent trains on it."""
        if self.reward_scale == 1 and self.reward_shift == 0:
            return reward
        return reward * self.reward_scale + self.reward_shift

    def own_return(self, training_return: float, steps: int) -> float:
        """Undo the reward's scale and shift on an episode's return, so that scores stay in the environment's units."""
        return (training_return - steps * self.reward_shift) / self.reward_scale


@dataclass(frozen=True)
class Task:
    """An OGBench task (with a domain and a number), a Robomimic task, a Gymnasium environment, or no environment."""

    name: str
    domain: str = ""  # The OGBench domain, such as `cube-triple-play`. It is empty for every other kind of task.
    number: int = 0  # The task's number within its OGBench domain, from 1 to 5.
    setup: TaskSetup = TaskSetup()
    repeats: bool = True  # False once it is known that the same seed and actions may give another episode.

    @property
    def is_robomimic(self) -> bool:
        return self.name in ROBOMIMIC

    @property
    def data_name(self) -> str:
        """Return the name of the task's dataset. All the tasks of an OGBench domain share one."""
        return self.domain or self.name

    @property
    def has_simulator(self) -> bool:
        return self.name != NO_ENVIRONMENT

    @property
    def family(self) -> str:
        """Return the kind of robot and world: `cube` for `cube-triple-play` and for `visual-cube-triple-play`."""
        return self.domain.removeprefix(VISUAL).partition("-")[0]

    @property
    def is_visual(self) -> bool:
        """Return whether this is one of OGBench's tasks whose observation is an image."""
        return self.domain.startswith(VISUAL)

    @property
    def simulator_name(self) -> str:
        """Return the domain without its kind of data: `cube-triple` for `cube-triple-play`."""
        return self.domain.rpartition("-")[0]

    @property
    def data_kind(self) -> str:
        """Return the domain's last word, which says how its data was collected: `play` for `cube-triple-play`."""
        return self.domain.rpartition("-")[2]

    @property
    def is_manipulation(self) -> bool:
        """Return whether this is one of OGBench's tasks for a robot arm."""
        return self.family in ("cube", "scene", "puzzle")

    @property
    def gym_id(self) -> str:
        """Return the id under which Gymnasium knows the task's environment."""
        return f"{self.simulator_name}-singletask-task{self.number}-v0" if self.domain else self.name


def default_task_number(domain: str) -> int:
    """Return the task that the paper uses by default in this OGBench domain. FQL's paper uses 1 with images."""
    family = domain.partition("-")[0]
    return {"cube": 2, "scene": 2, "puzzle": 2, "antsoccer": 4}.get(family, 1)


def _normalised(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def parse_task(name: str, number: int | None = None) -> Task:
    """Return the task that --env (`name`) and --task (`number`) ask for. Raise `UserError` if there is no such task."""
    match = _OGBENCH_NAME.fullmatch(_normalised(name))
    if match is None or match["domain"] not in (*DOMAINS, *VISUAL_DOMAINS):
        return _parse_non_ogbench_task(name, number, stem=match["domain"] if match else name)
    domain = match["domain"]
    if match["number"]:
        if number not in (None, int(match["number"])):
            raise UserError(f"--env={name} names task {match['number']}, but --task={number}. Give only one of them.")
        number = int(match["number"])
    if number is None:
        # OGBench's own name keeps OGBench's meaning, which differs from the paper's default on two puzzles.
        named = domain.removeprefix(VISUAL) if match["singletask"] else domain
        ogbench_differs = match["singletask"] and named.startswith(("puzzle-3x3", "puzzle-4x4"))
        number = 4 if ogbench_differs else default_task_number(named)
    if number not in TASK_NUMBERS:
        raise UserError(f"{domain} has no task {number}. Choose a task from 1 to 5.")
    if match["version"] and not (match["singletask"] or match["number"]):
        _say_once(
            f"Note: {name} is OGBench's goal-conditioned task, which QAM doesn't run. Its single task {number} is "
            "taken in its place, on the same data, so the scores can't be compared with goal-conditioned ones."
        )
    return Task(f"{domain}-singletask-task{number}-v0", domain, number)


@functools.cache
def _say_once(note: str) -> None:
    say(note, to_stderr=True)


def _parse_non_ogbench_task(name: str, number: int | None, stem: str) -> Task:
    """Return a Robomimic task, a Gymnasium environment or no environment.

    `stem` is `name` without the endings of OGBench's full names.
    """
    if name.startswith("powderworld"):
        raise UserError(f"{name} has discrete actions, and only continuous ones are supported. Choose another --env.")
    if name.startswith(VISUAL):
        raise UserError(f"Unknown environment {name!r}. {suggest(stem, VISUAL_DOMAINS)}".strip())
    if _normalised(name) in ROBOMIMIC and number is None:
        return Task(_normalised(name))
    # A Gymnasium id ends in a version, as in Hopper-v5, or starts with its package, as in my_package:MyEnv.
    has_gym_form = bool(re.fullmatch(r".+-v\d+|.+:.+", name)) and "singletask" not in name
    is_gym_id = name in ROBOMIMIC or has_gym_form
    is_misspelt_ogbench = stem.partition("-")[0] in _FAMILIES and name.islower()
    if name.lower() != NO_ENVIRONMENT and (not is_gym_id or is_misspelt_ogbench):
        advice = suggest(stem, [*DOMAINS, *ROBOMIMIC]) or f"Give a Gymnasium id, or one from: {command('data')} list"
        raise UserError(d4rl_advice(name) or f"Unknown environment {name!r}. {advice}")
    if number is not None:
        raise UserError(f"--task picks one of an OGBench domain's tasks, and {name} is not one. Leave --task out.")
    return Task(name if is_gym_id else NO_ENVIRONMENT)
