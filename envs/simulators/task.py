"""From what the user types to a task, without importing the simulator."""

import re
from dataclasses import dataclass
from typing import Any

from envs.host.errors import UserError, command, suggest

NO_ENVIRONMENT = "none"
PENDULUM = "Pendulum-v1"
TASK_NUMBERS = (1, 2, 3, 4, 5)
# robosuite's name for each, and QC's time limit.
ROBOMIMIC = {
    "robomimic-lift": ("Lift", 300),
    "robomimic-can": ("PickPlaceCan", 300),
    "robomimic-square": ("NutAssemblySquare", 400),
}
ROBOMIMIC_KEYS = ("robot0_eef_pos", "robot0_eef_quat", "robot0_gripper_qpos", "object")

_MAZES = ("medium", "large", "giant", "teleport")
_FAMILIES = {
    "pointmaze": (_MAZES, ("navigate", "stitch")),
    "antmaze": (_MAZES, ("navigate", "stitch", "explore")),
    "humanoidmaze": (_MAZES, ("navigate", "stitch")),
    "antsoccer": (("arena", "medium"), ("navigate", "stitch")),
    "cube": (("single", "double", "triple", "quadruple", "octuple"), ("play", "noisy")),
    "scene": (("",), ("play", "noisy")),
    "puzzle": (("3x3", "4x4", "4x5", "4x6"), ("play", "noisy")),
}
DOMAINS = tuple(
    "-".join(filter(None, (family, size, kind)))
    for family, (sizes, kinds) in _FAMILIES.items()
    for size in sizes
    for kind in kinds
)
_OGBENCH_NAME = re.compile(r"(?P<domain>.+?)(?P<singletask>-singletask)?(-task(?P<number>\d+))?(-v0)?")


@dataclass(frozen=True)
class TaskSetup:
    """The settings that say how to take an environment and its data. Each is the flag of that name."""

    env_kwargs: str = ""  # as JSON
    observation_keys: tuple[str, ...] = ()
    action_bounds: tuple[float, ...] = ()
    reward_scale: float = 1.0
    reward_shift: float = 0.0
    success: str = "last"
    terminals: str = "auto"
    filter_key: str = ""

    def training_reward(self, reward: Any) -> Any:
        is_changed = (self.reward_scale, self.reward_shift) != (1, 0)
        return reward * self.reward_scale + self.reward_shift if is_changed else reward

    def own_return(self, training_return: float, steps: int) -> float:
        """Scores stay in the environment's units, whatever the agent is trained on."""
        return (training_return - steps * self.reward_shift) / self.reward_scale


@dataclass(frozen=True)
class Task:
    """An OGBench task (with a domain and a number), a Robomimic task, a Gymnasium environment, or no environment."""

    name: str
    domain: str = ""
    number: int = 0
    setup: TaskSetup = TaskSetup()

    @property
    def is_robomimic(self) -> bool:
        return self.name in ROBOMIMIC

    @property
    def data_name(self) -> str:
        """What the tasks that share a dataset have in common."""
        return self.domain or self.name

    @property
    def has_simulator(self) -> bool:
        return self.name != NO_ENVIRONMENT

    @property
    def family(self) -> str:
        return self.domain.partition("-")[0]

    @property
    def simulator_name(self) -> str:
        """The domain without its kind of data: `cube-triple`."""
        return self.domain.rpartition("-")[0]

    @property
    def data_kind(self) -> str:
        return self.domain.rpartition("-")[2]

    @property
    def is_manipulation(self) -> bool:
        return self.family in ("cube", "scene", "puzzle")

    @property
    def gym_id(self) -> str:
        return f"{self.simulator_name}-singletask-task{self.number}-v0" if self.domain else self.name


def default_task_number(domain: str) -> int:
    """The paper's default."""
    return {"cube": 2, "scene": 2, "puzzle": 2, "antsoccer": 4}.get(domain.partition("-")[0], 1)


def parse_task(name: str, number: int | None = None) -> Task:
    match = _OGBENCH_NAME.fullmatch(name.strip().lower().replace("_", "-"))
    if match is None or match["domain"] not in DOMAINS:
        return _other_task(name, number, stem=match["domain"] if match else name)
    domain = match["domain"]
    if match["number"]:
        if number not in (None, int(match["number"])):
            raise UserError(f"--env={name} names task {match['number']}, but --task={number}. Give only one of them.")
        number = int(match["number"])
    if number is None:
        # OGBench's own name keeps OGBench's meaning, which differs from the paper's default on two puzzles.
        ogbench_differs = match["singletask"] and domain.startswith(("puzzle-3x3", "puzzle-4x4"))
        number = 4 if ogbench_differs else default_task_number(domain)
    if number not in TASK_NUMBERS:
        raise UserError(f"{domain} has no task {number}. Choose a task from 1 to 5.")
    return Task(f"{domain}-singletask-task{number}-v0", domain, number)


def _other_task(name: str, number: int | None, stem: str) -> Task:
    if name.startswith(("visual-", "powderworld")):
        raise UserError(f"{name} has image observations, and only states are supported. {suggest(stem, DOMAINS)}")
    if (robomimic := name.strip().lower().replace("_", "-")) in ROBOMIMIC and number is None:
        return Task(robomimic)
    is_gym_id = name in ROBOMIMIC or re.fullmatch(r".+-v\d+|.+:.+", name) and "singletask" not in name
    if name.lower() != NO_ENVIRONMENT and (not is_gym_id or stem.partition("-")[0] in _FAMILIES and name.islower()):
        near = suggest(stem, [*DOMAINS, *ROBOMIMIC]) or f"Give a Gymnasium id, or one from: {command('data')} list"
        raise UserError(f"Unknown environment {name!r}. {near}")
    if number is not None:
        raise UserError(f"--task picks one of an OGBench domain's tasks, and {name} is not one. Leave --task out.")
    return Task(name if is_gym_id else NO_ENVIRONMENT)
