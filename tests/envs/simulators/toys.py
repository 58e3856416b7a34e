"""An environment with a switch for each way in which users' own differ from OGBench's. Step t pays t."""

import random

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict

WORLD = {}
RECEIVED = []  # Every action that a toy in this process has received.


class Toy(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"]}

    def __init__(self, fault="", low=-1.0, high=1.0, override=None, render_mode=None):
        self.override, self.render_mode = override, render_mode
        self.fault, self.clock = fault, WORLD if fault == "shared" else {}
        self.action_space = Box(low, high, (1,), np.int64 if fault == "whole actions" else np.float32)
        self.observation_space = Box(-np.inf, np.inf, (3,))
        if fault == "dict":
            self.observation_space = Dict([("time", Box(0, 99, (2,))), ("drawn", Box(0, 1, (1,)))])

    def observe(self):
        t = self.clock["t"]
        odd = {"dict": {"time": [t, t], "drawn": [self.drawn]}, "column": [[self.drawn], [t], [t]]}
        odd |= {"nan": [np.nan, t, t], "short": [t, t]} if t == 3 else {}
        return odd.get(self.fault, np.float32([self.drawn, t, t]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        source = {"python's random": random, "unseeded": np.random.default_rng()}.get(self.fault, self.np_random)
        self.clock["t"], self.drawn = 0, source.random()
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        RECEIVED.append(float(action[0]))
        t = self.clock["t"] = self.clock["t"] + 1
        reward = {"column": np.array([t]), "two rewards": [t, t], "pays the action": action[0]}.get(self.fault, t)
        info = {"success": True} if self.fault == "passing success" and t == 4 else {}
        if self.override is not None:
            info = {"intervene_action": self.override if t % 5 == 2 else None}
        if self.fault == "old gym":
            return self.observe(), reward, False, info
        return self.observe(), reward, False, False, info

    def render(self):
        return np.full((16, 16, 3), 20 * self.clock["t"], np.uint8)


gymnasium.register("Noisy-v0", Toy, max_episode_steps=10, nondeterministic=True)
gymnasium.register("Toy-v0", Toy, max_episode_steps=10)
gymnasium.register("Endless-v0", Toy)
