"""The benchmark's `Rig`, as earlier releases offered it."""

import jax
import numpy as np

from utils.bench.simulation import TimedTraining
from utils.compat.update_functions import run_updates
from utils.compute.replay_buffer import ReplayBuffer


class Rig(TimedTraining):
    def update(self, fresh: ReplayBuffer, updates: int) -> None:
        learner = self.learner
        learner.agent, learner.online, outcome = run_updates(
            learner.agent, learner.online, learner.offline, fresh, np.int32(updates), np.False_
        )
        jax.block_until_ready(outcome)
