"""The protocol of --preset=d4rl, for Minari's versions of D4RL's mazes, Adroit hands and Kitchen.

The values are those that FQL's authors (Park et al., 2025) use on D4RL's own files. Nobody has tuned them on Minari's.
"""

from typing import Any

# The settings that all the families share.
PROTOCOL = {"offline_steps": 500_000, "online_steps": 0, "eval_interval": 100_000, "agent.num_qs": 2}

# A maze's episode goes on after the goal, so reaching it at any step is a success. Its rewards become -1 and 0.
_MAZE = {"reward_shift": -1.0, "success": "any", "agent.rho": 0.0}
# The settings of each family. Each key is the start of its environments' ids.
FAMILIES: dict[str, dict[str, Any]] = {
    "AntMaze_": _MAZE,
    "PointMaze_": _MAZE,
    "AdroitHand": {"agent.rho": 1.0},  # With two critics, a rho of 1 takes the lesser of their values.
    "FrankaKitchen": {"agent.rho": 0.0},
}

# FQL's `alpha` on each dataset. Its authors give none for Kitchen or for the point mazes.
FQL_ALPHAS = {
    "D4RL/antmaze/umaze-v1": 10,
    "D4RL/antmaze/umaze-diverse-v1": 10,
    "D4RL/antmaze/medium-play-v1": 10,
    "D4RL/antmaze/medium-diverse-v1": 10,
    "D4RL/antmaze/large-play-v1": 3,
    "D4RL/antmaze/large-diverse-v1": 3,
    "D4RL/pen/human-v2": 10_000,
    "D4RL/pen/cloned-v2": 10_000,
    "D4RL/pen/expert-v2": 3000,
    "D4RL/door/human-v2": 30_000,
    "D4RL/door/cloned-v2": 30_000,
    "D4RL/door/expert-v2": 30_000,
    "D4RL/hammer/human-v2": 30_000,
    "D4RL/hammer/cloned-v2": 10_000,
    "D4RL/hammer/expert-v2": 30_000,
    "D4RL/relocate/human-v2": 10_000,
    "D4RL/relocate/cloned-v2": 30_000,
    "D4RL/relocate/expert-v2": 30_000,
}
DATASETS = (*FQL_ALPHAS, "D4RL/kitchen/complete-v2", "D4RL/kitchen/partial-v2", "D4RL/kitchen/mixed-v2")


def family_settings(env: str) -> dict[str, Any] | None:
    """Return the settings of the family that this Gymnasium id belongs to, or None if it belongs to none."""
    gym_id = env.rpartition(":")[2]
    settings = next((settings for prefix, settings in FAMILIES.items() if gym_id.startswith(prefix)), None)
    if settings is _MAZE and "Dense" in gym_id:
        return _MAZE | {"reward_shift": 0.0}  # The shift is meant for rewards of 0 and 1.
    return settings


def agent_values(dataset_id: str) -> dict[str, dict[str, Any]]:
    """Return the settings that single agents take on this dataset, by the agent's name."""
    values: dict[str, dict[str, Any]] = {"rlpd": {"online_steps": 500_000}}  # RLPD learns only online.
    if dataset_id in FQL_ALPHAS:
        values["fql"] = {"agent.alpha": FQL_ALPHAS[dataset_id]}
    return values
