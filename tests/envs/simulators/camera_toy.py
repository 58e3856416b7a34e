"""An environment with two cameras and a state, whose every observation follows from its position."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict

CAMERA_TOY = f"{__name__}:CameraToy-v0"


def observation_at(position):
    """The side camera has its channels first, and is large enough to be shrunk."""
    front = np.full((8, 8, 3), 100 + 50 * np.tanh(position), np.uint8)
    front[0, :, 0] = np.arange(8)
    side = np.full((3, 20, 200), 100 - 50 * np.tanh(position), np.uint8)
    return {"position": np.float32([position, 1]), "pixels": {"front": front, "side": side}}


class CameraToy(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}
    action_space = Box(-1, 1, (1,))
    cameras = {"front": Box(0, 255, (8, 8, 3), np.uint8), "side": Box(0, 255, (3, 20, 200), np.uint8)}
    observation_space = Dict({"position": Box(-np.inf, np.inf, (2,)), "pixels": Dict(cameras)})

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = self.np_random.uniform(-1, 1)
        return observation_at(self.position), {}

    def step(self, action):
        self.position += 0.1 * float(action[0])
        return observation_at(self.position), -abs(self.position), False, False, {}

    def render(self):
        return observation_at(self.position)["pixels"]["front"]


gymnasium.register("CameraToy-v0", CameraToy, max_episode_steps=12)


def recording(episodes=5):
    """Random episodes, as arrays with paths for names."""
    env, rng, rows = CameraToy(), np.random.default_rng(0), []
    for episode in range(episodes):
        seen, _ = env.reset(seed=episode)
        for step in range(12):
            action = np.float32(rng.uniform(-1, 1, 1))
            following, reward, *_ = env.step(action)
            row = {"actions": action, "rewards": reward, "terminals": False, "timeouts": step == 11}
            for name, observation in {"observations": seen, "next_observations": following}.items():
                row[f"{name}/state"] = observation["position"]
                row |= {f"{name}/{key}": image for key, image in observation["pixels"].items()}
            rows.append(row)
            seen = following
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def reacher_from_pixels(**options):
    env = gymnasium.make("Reacher-v5", render_mode="rgb_array", width=16, height=16)
    return gymnasium.wrappers.AddRenderObservation(env, render_only=True)


gymnasium.register("PixelReacher-v0", reacher_from_pixels, max_episode_steps=5)
