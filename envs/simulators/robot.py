"""Drives a physical machine: it times each action, and names the machine's faults."""

import contextlib
import time
import traceback
from collections.abc import Callable, Iterator

import numpy as np

from envs.host.errors import RunError, UserError
from envs.simulators.environment import Environment, Step


class RobotFault(RunError):
    """A robot's reset or step failed. A run saves what the robot has done so far before it ends with this error."""


class Robot:
    """An environment that is a physical machine. Training and evaluation each put one around the same instance.

    An action's lateness is the time from the return of the machine's last reset or step until that action is sent.
    `check_stop` is called before each motion, and may raise to prevent it.
    """

    def __init__(self, env: Environment, check_stop: Callable[[], None] = lambda: None) -> None:
        self._env, self._check_stop = env, check_stop
        self.task, self.spaces, self.time_limit = env.task, env.spaces, env.time_limit
        self._answered_at = 0.0
        self._lateness: list[float] = []

    def reset(self, seed: int) -> np.ndarray:
        with self._moving():
            return self._env.reset(seed)

    def step(self, action: np.ndarray) -> Step:
        self._lateness.append(time.perf_counter() - self._answered_at)
        with self._moving():
            return self._env.step(action)

    @contextlib.contextmanager
    def _moving(self) -> Iterator[None]:
        self._check_stop()
        try:
            yield
        except UserError as error:
            raise RobotFault(str(error)) from None
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise RobotFault(
                f"The robot {self.task.name} raised {error!r} at {place.filename}, line {place.lineno}."
            ) from error
        self._answered_at = time.perf_counter()

    def take_lateness(self) -> dict[str, float]:
        """Return the mean and the greatest lateness, in seconds, of the actions since the last call."""
        lateness, self._lateness = self._lateness, []
        if not lateness:
            return {}
        return {"time/action_lateness_mean": float(np.mean(lateness)), "time/action_lateness_max": max(lateness)}


@contextlib.contextmanager
def releasing_robot(env: Environment | None) -> Iterator[None]:
    """Close the environment at the end of a `with` block if it is a robot, so that the next client can connect."""
    try:
        yield
    finally:
        if env and env.task.setup.robot:
            with contextlib.suppress(OSError):  # The connection may be lost already.
                env.close()
