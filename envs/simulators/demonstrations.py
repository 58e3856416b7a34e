"""Records an episode of a scripted policy in the columns of a dataset."""

from collections.abc import Callable

import numpy as np

from envs.simulators.environment import Environment

COLUMNS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


def record_episode(env: Environment, seed: int, policy: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
    """Run one episode of `policy`, and return a float32 array for each name in `COLUMNS`.

    The policy acts in [-1, 1], but its actions are recorded in the environment's units.
    """
    observation = env.reset(seed)
    rows = []
    while True:
        action = np.clip(policy(observation), -1, 1).astype(np.float32)
        step = env.step(action)
        action_in_units = env.spaces.to_units(action)
        rows.append((observation, action_in_units, step.reward, step.observation, step.terminated, step.truncated))
        observation = step.observation
        if step.done:
            break
    columns = zip(*rows, strict=True)
    return {name: np.array(values, np.float32) for name, values in zip(COLUMNS, columns, strict=True)}
