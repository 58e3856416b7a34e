import numpy as np

from envs.simulators.environment import Step


class ShortEpisodes:
    """Random observations, and episodes of a few steps that end in success or at a time limit. It lists its steps."""

    def __init__(self, rng):
        self.rng, self.transitions = rng, []

    def reset(self, seed):
        self.observation = self.rng.normal(size=3).astype(np.float32)
        return self.observation

    def step(self, action):
        before, reward, (solved, late) = self.observation, self.rng.normal(), self.rng.random(2) < 0.15
        self.transitions.append((before, action, reward, self.reset(0), not solved, solved or late))
        return Step(self.observation, reward, solved, late, float(solved))
