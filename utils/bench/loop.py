"""Times the training loop itself: the host's work for each update, and how well the simulator overlaps with updates."""

import statistics
import time
from functools import partial
from typing import Any

import numpy as np

from envs.simulators.environment import Step
from utils.bench.simulation import TimedTraining, seconds_of
from utils.bench.updates import SHAPES, seconds_each, train_and_wait
from utils.compute.jax_setup import uses_gpu_form

ROUNDS = 15


class SleepingSimulator:
    """A stand-in simulator whose step takes a chosen time. It sleeps, so that it takes no core from the updates."""

    seconds_per_step = 0.0

    def reset(self, seed: int) -> np.ndarray:
        return np.zeros(SHAPES.observation_dim, np.float32)

    def step(self, action: np.ndarray) -> Step:
        time.sleep(self.seconds_per_step)
        return Step(self.reset(0), reward=-1.0, terminated=False, truncated=False, success=None)


def measure_loop(flags: dict[str, str], seconds: float) -> dict[str, Any]:
    """Alternate between updates alone and online steps with a simulator that is as slow as an update.

    The simulator must take the first step of a chunk before any update can start. So with chunks of 5, the best
    possible ratio of the two times is 1.2, and with no overlap it would be 2.
    """
    simulator = SleepingSimulator()
    training = TimedTraining(flags, simulator)
    learner = training.learner
    training.step_online(1, 1)  # This compiles everything.
    update = seconds_each(partial(train_and_wait, learner), seconds / ROUNDS)
    chunks = max(1, round(seconds / ROUNDS / update / SHAPES.horizon))
    steps = chunks * SHAPES.horizon
    updates, ratios, dispatches = [], [], []
    for _ in range(ROUNDS):
        alone = seconds_of(partial(train_and_wait, learner, steps))
        simulator.seconds_per_step = alone / steps
        updates.append(alone / steps)
        ratios.append(seconds_of(partial(training.step_online, chunks, 1)) / alone)
        dispatches.append(seconds_of(partial(learner.update, 1)))  # Nothing is queued, so this waits for nothing.
        learner.wait()
    lower, median, upper = statistics.quantiles(ratios, n=4)
    return {
        "form": "gpu" if uses_gpu_form() else "cpu",
        "update_ms": 1000 * statistics.median(updates),
        "dispatch_ms": 1000 * statistics.median(dispatches),
        "online_step_over_update": {"median": median, "lower_quartile": lower, "upper_quartile": upper},
    }
