"""OGBench's recipes for collecting one episode with its scripted oracles."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from envs.simulators.environment import make_gym, seeded_reset
from envs.simulators.lift_demonstrator import LiftDemonstrator
from envs.simulators.pendulum_controller import PendulumCollector
from envs.simulators.seeds import episode_seed
from envs.simulators.task import PENDULUM, Task

Episode = dict[str, np.ndarray]

_STACKING = {
    "cube-single": (0.0, 0.0),
    "cube-double": (0.0, 0.25),
    "cube-triple": (0.05, 0.35),
    "cube-quadruple": (0.1, 0.5),
    "cube-octuple": (0.0, 0.35),
}
_NOISE_SCALE = np.array([1, 1, 1, 3, 10])


def has_oracle(task: Task) -> bool:
    is_maze = (task.family, task.data_kind) == ("pointmaze", "navigate")
    return task.is_manipulation or is_maze or task.name in ("robomimic-lift", PENDULUM)


def make_collector(task: Task) -> "Collector | LiftDemonstrator | PendulumCollector":
    if task.name == PENDULUM:
        return PendulumCollector()
    if task.is_robomimic:
        return LiftDemonstrator(task)
    return ArmCollector(task) if task.is_manipulation else MazeCollector(task)


class Collector:
    """Subclasses say how an episode starts, what to do, and what happens after each step."""

    def __init__(self, task: Task, rows: int, **options: Any) -> None:
        self.task, self.rows = task, rows
        self.env = make_gym(f"{task.simulator_name}-v0", terminate_at_goal=False, max_episode_steps=rows, **options)
        self.simulator = self.env.unwrapped
        self.info: dict[str, Any] = {}

    def start(self, seed: int) -> np.ndarray:
        raise NotImplementedError

    def act(self, observation: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def after_step(self) -> None:
        raise NotImplementedError

    def is_usable(self, episode: Episode) -> bool:
        return True

    def collect(self, seed: int, purpose: str, index: int) -> Episode:
        attempts = (self._run(episode_seed(seed, purpose, index, attempt)) for attempt in itertools.count())
        return next(filter(self.is_usable, attempts))

    def _run(self, seed: int) -> Episode:
        observation = self.start(seed)
        columns = defaultdict(list)
        for _ in range(self.rows):
            action = np.clip(self.act(observation), -1, 1)
            columns["observations"].append(observation)
            columns["actions"].append(action)
            observation, _, _, _, self.info = self.env.step(action)
            for name in ("qpos", "qvel", "button_states"):
                if f"prev_{name}" in self.info:
                    columns[name].append(self.info[f"prev_{name}"])
            self.after_step()
        episode = {
            name: np.array(rows, np.int64 if name == "button_states" else np.float32) for name, rows in columns.items()
        }
        return episode | {"terminals": np.arange(self.rows) == self.rows - 1}


class ArmCollector(Collector):
    def __init__(self, task: Task) -> None:
        super().__init__(task, rows=1001, mode="data_collection")
        self.oracles = self._markov_oracles() if task.data_kind == "noisy" else self._plan_oracles()

    def _plan_oracles(self) -> dict[str, Any]:
        from ogbench.manipspace.oracles.plan import button_plan, cube_plan, drawer_plan, window_plan

        options = {"env": self.env, "noise": 0.1, "noise_smoothing": 0.5}
        return {
            "cube": cube_plan.CubePlanOracle(**options),
            "button": button_plan.ButtonPlanOracle(gripper_always_closed=self.task.family == "puzzle", **options),
            "drawer": drawer_plan.DrawerPlanOracle(**options),
            "window": window_plan.WindowPlanOracle(**options),
        }

    def _markov_oracles(self) -> dict[str, Any]:
        from ogbench.manipspace.oracles.markov import button_markov, cube_markov, drawer_markov, window_markov

        options = {"env": self.env, "min_norm": 0.4}
        return {
            "cube": cube_markov.CubeMarkovOracle(max_step=100 if self.task.family == "scene" else 200, **options),
            "button": button_markov.ButtonMarkovOracle(gripper_always_closed=self.task.family == "puzzle", **options),
            "drawer": drawer_markov.DrawerMarkovOracle(**options),
            "window": window_markov.WindowMarkovOracle(**options),
        }

    def start(self, seed: int) -> np.ndarray:
        observation, self.info = seeded_reset(self.env, seed)
        self.p_stack = np.random.uniform(*_STACKING.get(self.task.simulator_name, (0.5, 0.5)))
        self.noise = np.random.uniform(0, 0.1)
        self._take_target(observation, self.info)
        return observation

    def _take_target(self, observation: np.ndarray, info: dict[str, Any]) -> None:
        self.oracle = self.oracles[info["privileged/target_task"]]
        self.oracle.reset(observation, info)

    def act(self, observation: np.ndarray) -> np.ndarray:
        if self.task.data_kind == "play":
            return np.asarray(self.oracle.select_action(observation, self.info))
        if np.random.rand() < (0.2 if self.task.family == "puzzle" else 0.1):
            return np.random.uniform(-1, 1, len(_NOISE_SCALE))
        return self.oracle.select_action(observation, self.info) + np.random.normal(0, self.noise * _NOISE_SCALE)

    def after_step(self) -> None:
        if self.oracle.done:
            self._take_target(*self.simulator.set_new_target(p_stack=self.p_stack))

    def is_usable(self, episode: Episode) -> bool:
        """In the scene, the cube must stay in reach: not far right, and far left only inside the drawer."""
        if self.task.family != "scene":
            return True
        y, z = episode["qpos"][:, 15], episode["qpos"][:, 16]
        return not np.any((y >= 0.29) | ((y <= -0.3) & ((z < 0.06) | (z > 0.08))))


class MazeCollector(Collector):
    def __init__(self, task: Task) -> None:
        super().__init__(task, rows=2001 if "giant" in task.simulator_name else 1001)
        self.cells = [tuple(cell) for cell in np.argwhere(self.simulator.maze_map == 0)]
        self.goal_cells = [cell for cell in self.cells if not self._is_hallway(*cell)]

    def _is_hallway(self, i: int, j: int) -> bool:
        """Open at two opposite sides, and walled at the other two."""
        up, down, left, right = self.simulator.maze_map[[i - 1, i + 1, i, i], [j, j, j - 1, j + 1]]
        return bool(up == down != left == right)

    def start(self, seed: int) -> np.ndarray:
        np.random.seed([seed, 0])
        cells = {"init_ij": _one_of(self.cells), "goal_ij": _one_of(self.goal_cells)}
        return seeded_reset(self.env, seed, options={"task_info": cells})[0]

    def act(self, observation: np.ndarray) -> np.ndarray:
        position, goal = self.simulator.get_xy(), np.array(self.simulator.cur_goal_xy)
        # The subgoal is a cell's centre, which in the last cell can be too far from the goal to count.
        in_last_cell = self.simulator.xy_to_ij(position) == self.simulator.xy_to_ij(goal)
        direction = (goal if in_last_cell else self.simulator.get_oracle_subgoal(position, goal)[0]) - position
        return direction / (np.linalg.norm(direction) + 1e-6) + np.random.normal(0, 0.5, 2)

    def after_step(self) -> None:
        if self.info["success"]:
            centre = self.simulator.ij_to_xy(_one_of(self.goal_cells))
            self.simulator.set_goal(goal_xy=self.simulator.add_noise(centre))


def _one_of(cells: list[tuple[int, ...]]) -> tuple[int, ...]:
    return cells[np.random.randint(len(cells))]
