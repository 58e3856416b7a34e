"""Collects episodes with OGBench's scripted policies, which it calls oracles, by OGBench's own recipes."""

from collections import defaultdict
from typing import Any

import numpy as np

from envs.host.errors import UserError
from envs.simulators.gym_setup import make_gym, seeded_reset
from envs.simulators.lift_demonstrator import LiftDemonstrator
from envs.simulators.pendulum_controller import PendulumCollector
from envs.simulators.seeds import episode_seed
from envs.simulators.task import PENDULUM, PIXEL_PENDULUM, VISUAL, Task

Episode = dict[str, np.ndarray]

# Each episode draws from this range the probability that a cube's next target is on top of another cube.
_STACKING_RANGES = {
    "cube-single": (0.0, 0.0),
    "cube-double": (0.0, 0.25),
    "cube-triple": (0.05, 0.35),
    "cube-quadruple": (0.1, 0.5),
    "cube-octuple": (0.0, 0.35),
}
_NOISE_SCALE = np.array([1, 1, 1, 3, 10])  # The relative noise on an arm's x, y, z, yaw and gripper.


def has_oracle(task: Task) -> bool:
    """Return whether a scripted policy can generate data for this task."""
    is_maze = (task.family, task.data_kind) == ("pointmaze", "navigate")
    return task.is_manipulation or is_maze or task.name in ("robomimic-lift", PENDULUM, PIXEL_PENDULUM)


def make_collector(task: Task) -> "Collector | LiftDemonstrator | PendulumCollector":
    """Return the object whose `collect` method generates this task's episodes. The task must have an oracle."""
    if task.name in (PENDULUM, PIXEL_PENDULUM):
        return PendulumCollector(as_pictures=task.name == PIXEL_PENDULUM)
    if task.is_robomimic:
        return LiftDemonstrator(task)
    return ArmCollector(task) if task.is_manipulation else MazeCollector(task)


class Collector:
    """The base class that collects OGBench episodes of `rows` steps each.

    Subclasses say how an episode starts, which action to take, and what happens after each step.
    """

    def __init__(self, task: Task, rows: int, **options: Any) -> None:
        self.task = task
        self.rows = rows
        self.env = make_gym(f"{task.simulator_name}-v0", terminate_at_goal=False, max_episode_steps=rows, **options)
        self.simulator = self.env.unwrapped
        self.info: dict[str, Any] = {}  # The latest `info` from the environment.

    def start(self, seed: int) -> np.ndarray:
        """Reset the environment from this seed, and return the first observation."""
        raise NotImplementedError

    def act(self, observation: np.ndarray) -> np.ndarray:
        """Return the oracle's action, with any noise that the recipe adds."""
        raise NotImplementedError

    def after_step(self) -> None:
        """Give the oracle a new target if it has finished with the current one."""
        raise NotImplementedError

    def is_usable(self, episode: Episode) -> bool:
        """Return whether to keep a finished episode. If not, another is collected in its place."""
        return True

    def collect(self, seed: int, purpose: str, index: int) -> Episode:
        """Return the episode that these arguments determine. It tries one seed after another until one is usable."""
        attempt = 0
        while True:
            episode = self._run_episode(episode_seed(seed, purpose, index, attempt))
            if self.is_usable(episode):
                return episode
            attempt += 1

    def _run_episode(self, seed: int) -> Episode:
        observation = self.start(seed)
        columns = defaultdict(list)
        for _ in range(self.rows):
            action = np.clip(self.act(observation), -1, 1)
            columns["observations"].append(observation)
            columns["actions"].append(action)
            observation, _, _, _, self.info = self.env.step(action)
            # The "prev_" entries are the simulator's state before the step, which belongs with this row's observation.
            for name in ("qpos", "qvel", "button_states"):
                if f"prev_{name}" in self.info:
                    columns[name].append(self.info[f"prev_{name}"])
            self.after_step()
        episode = {}
        for name, values in columns.items():
            dtype: Any = np.int64 if name == "button_states" else np.float32
            episode[name] = np.array(values, np.uint8 if self.task.is_visual and name == "observations" else dtype)
        if self.task.is_visual and not episode["observations"].any(axis=(1, 2, 3)).all():
            raise UserError("The simulator drew a black image, so OpenGL has failed. Try another MUJOCO_GL.")
        episode["terminals"] = np.arange(self.rows) == self.rows - 1
        return episode


class ArmCollector(Collector):
    """A collector for the cube, scene and puzzle domains, whose robot arm works at one random target after another."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, rows=1001, mode="data_collection")
        self.oracles = self._markov_oracles() if task.data_kind == "noisy" else self._plan_oracles()

    def _plan_oracles(self) -> dict[str, Any]:
        """Return the oracles for "play" data, by the object that they move. Each follows a plan with smooth noise."""
        from ogbench.manipspace.oracles.plan import button_plan, cube_plan, drawer_plan, window_plan

        options = {"env": self.env, "noise": 0.1, "noise_smoothing": 0.5}
        return {
            "cube": cube_plan.CubePlanOracle(**options),
            "button": button_plan.ButtonPlanOracle(gripper_always_closed=self.task.family == "puzzle", **options),
            "drawer": drawer_plan.DrawerPlanOracle(**options),
            "window": window_plan.WindowPlanOracle(**options),
        }

    def _markov_oracles(self) -> dict[str, Any]:
        """Return the oracles for "noisy" data, by the object that they move. Each reacts to the current state."""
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
        self.p_stack = np.random.uniform(
            *_STACKING_RANGES.get(self.task.simulator_name.removeprefix(VISUAL), (0.5, 0.5))
        )
        self.noise = np.random.uniform(0, 0.1)
        self._start_oracle(observation, self.info)
        return observation

    def _start_oracle(self, observation: np.ndarray, info: dict[str, Any]) -> None:
        """Switch to the oracle for the kind of target that `info` names, and reset it."""
        self.oracle = self.oracles[info["privileged/target_task"]]
        self.oracle.reset(observation, info)

    def act(self, observation: np.ndarray) -> np.ndarray:
        if self.task.data_kind == "play":
            return np.asarray(self.oracle.select_action(observation, self.info))
        random_action_probability = 0.2 if self.task.family == "puzzle" else 0.1
        if np.random.rand() < random_action_probability:
            return np.random.uniform(-1, 1, len(_NOISE_SCALE))
        return self.oracle.select_action(observation, self.info) + np.random.normal(0, self.noise * _NOISE_SCALE)

    def after_step(self) -> None:
        if self.oracle.done:
            observation, info = self.simulator.set_new_target(p_stack=self.p_stack)
            self._start_oracle(observation, info)

    def is_usable(self, episode: Episode) -> bool:
        """Return False if the scene's cube went out of reach: far right, or far left and not inside the drawer."""
        if self.task.family != "scene":
            return True
        cube_y = episode["qpos"][:, 15]
        cube_z = episode["qpos"][:, 16]
        is_far_right = cube_y >= 0.29
        is_far_left = cube_y <= -0.3
        is_outside_drawer = (cube_z < 0.06) | (cube_z > 0.08)
        return not np.any(is_far_right | (is_far_left & is_outside_drawer))


class MazeCollector(Collector):
    """A collector for the point mazes, which heads noisily for one random goal after another."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, rows=2001 if "giant" in task.simulator_name else 1001)
        self.cells = [tuple(cell) for cell in np.argwhere(self.simulator.maze_map == 0)]
        self.goal_cells = [cell for cell in self.cells if not self._is_hallway(*cell)]

    def _is_hallway(self, row: int, column: int) -> bool:
        """Return whether a cell is open at two opposite sides and walled at the other two."""
        maze = self.simulator.maze_map
        up, down = maze[row - 1, column], maze[row + 1, column]
        left, right = maze[row, column - 1], maze[row, column + 1]
        return bool(up == down and left == right and up != left)

    def start(self, seed: int) -> np.ndarray:
        np.random.seed([seed, 0])
        cells = {"init_ij": _random_cell(self.cells), "goal_ij": _random_cell(self.goal_cells)}
        observation, _ = seeded_reset(self.env, seed, options={"task_info": cells})
        return observation

    def act(self, observation: np.ndarray) -> np.ndarray:
        position = self.simulator.get_xy()
        goal = np.array(self.simulator.cur_goal_xy)
        # The oracle's subgoal is a cell's centre, which in the last cell can be too far from the goal to count.
        in_last_cell = self.simulator.xy_to_ij(position) == self.simulator.xy_to_ij(goal)
        if in_last_cell:
            target = goal
        else:
            target = self.simulator.get_oracle_subgoal(position, goal)[0]
        direction = target - position
        return direction / (np.linalg.norm(direction) + 1e-6) + np.random.normal(0, 0.5, 2)

    def after_step(self) -> None:
        if self.info["success"]:
            centre = self.simulator.ij_to_xy(_random_cell(self.goal_cells))
            self.simulator.set_goal(goal_xy=self.simulator.add_noise(centre))


def _random_cell(cells: list[tuple[int, ...]]) -> tuple[int, ...]:
    return cells[np.random.randint(len(cells))]
