"""The named groups of settings that --preset chooses from.

A preset is only settings, so every run takes the same path through the code.
"""

from typing import Any

from configs import d4rl

_QUICKSTART = {
    "env": "cube-single-play",
    "dataset": "generated",
    "generate_episodes": 100,
    "pretrain_steps": 40_000,
    "offline_steps": 10_000,
    "online_steps": 15_000,
    "start_training": 1000,
    "log_interval": 1000,
    "eval_interval": 5000,
    "agent.lr": 1e-3,
    "agent.batch_size": 64,
    "agent.discount": 0.98,
    "agent.tau": 0.01,
    "agent.policy_tau": 0.01,
    "agent.offline_share": 0.5,
    "agent.num_qs": 2,
    "agent.actor_hidden_dims": (128, 128, 128),
    "agent.value_hidden_dims": (128, 128),
    "agent.flow_steps": 5,
    "agent.diffusion_steps": 5,
}
_PENDULUM = {
    "env": "Pendulum-v1",
    "dataset": "generated",
    "generate_episodes": 100,
    "standardize_observations": True,
    "reward_scale": 0.1,
    "offline_steps": 8000,
    "online_steps": 2000,
    "start_training": 200,
    "log_interval": 500,
    "eval_interval": 4000,
    "eval_workers": 1,
    **{name: value for name, value in _QUICKSTART.items() if name.startswith("agent.")},
    "agent.actor_hidden_dims": (64, 64),
    "agent.value_hidden_dims": (64, 64),
}
_PIXEL_PENDULUM = _PENDULUM | {
    "env": "PixelPendulum-v1",
    "standardize_observations": False,
    "p_aug": 0.0,  # A shift of 3 pixels is large in a picture of 16.
    "agent.encoder": "small_conv",
}
_DEBUG = {
    "env": "cube-single-play",
    "dataset": "generated",
    "generate_episodes": 2,
    "offline_steps": 100,
    "online_steps": 100,
    "start_training": 20,
    "log_interval": 25,
    "eval_interval": 100,
    "eval_episodes": 2,
    "save_interval": 50,
    "agent.batch_size": 16,
    "agent.num_qs": 2,
    "agent.actor_hidden_dims": (16, 16),
    "agent.value_hidden_dims": (16, 16),
    "agent.flow_steps": 3,
    "agent.diffusion_steps": 3,
}

# The values of each agent's own keys under the pendulum preset.
_PENDULUM_KEYS: dict[str, dict[str, float]] = {
    "qam": {"inv_temp": 10},
    "qam_fql": {"inv_temp": 10, "fql_alpha": 10},
    "qam_edit": {"inv_temp": 10, "edit_scale": 0.1},
    "bam": {"inv_temp": 30},
    "fql": {"alpha": 0.3},
    "fbrac": {"alpha": 0.1},
    "fawac": {"inv_temp": 30, "batch_size": 256, "lr": 3e-3},
    **{name: {"guidance_coef": 0.1} for name in ("cgql", "cgql_mse", "cgql_linex")},
    "qsm": {"inv_temp": 10, "alpha": 1},
    "dac": {"alpha": 0.1},
    "dsrl": {"noise_scale": 2},
    "fedit": {"edit_scale": 1},
    "rebrac": {"alpha_actor": 0.01},
    "trqam": {"kl_budget": 0.5},
    "sqam": {"kl_budget": 2},
    "rql": {"alpha": 0.03, "kappa": 0.7, "batch_size": 256, "lr": 3e-3, "tau": 0.03},
    "qc": {"best_of_n": 16},
    "qflow": {"guidance_lambda": 0.1},
    "qgf": {"guidance_weight": 10},
    "iql": {"inv_temp": 20, "kappa": 0.7, "batch_size": 256},
    "qpilots": {"guidance": 5},
}


def _as_settings(keys: dict[str, float]) -> dict[str, Any]:
    return {f"agent.{key}": value for key, value in keys.items()}


# An agent ignores a preset's keys that it doesn't have. An agent with no flow also skips pre-training.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "quickstart": _QUICKSTART,
    "pendulum": _PENDULUM,
    "pixel_pendulum": _PIXEL_PENDULUM,
    "d4rl": d4rl.PROTOCOL,
    "debug": _DEBUG,
}

# Settings for one agent under one preset, for where the paper's tuned values don't suit the preset's small scale.
PRESET_VALUES: dict[str, dict[str, dict[str, Any]]] = {
    "quickstart": {
        "qam": {"agent.inv_temp": 0.7},
        # The paper's values on cubes would make these two plain QAM.
        "qam_fql": {"agent.inv_temp": 0.7, "agent.fql_alpha": 300},
        "qam_edit": {"agent.inv_temp": 0.7, "agent.edit_scale": 0.1},
        "fbrac": {"agent.alpha": 100},
        "fedit": {"agent.edit_scale": 0.05},
        # These agents have no flow to pre-train, so they get more offline steps.
        **{name: {"offline_steps": 20_000} for name in ("rebrac", "qsm", "dac")},
    },
    "pendulum": {name: _as_settings(keys) for name, keys in _PENDULUM_KEYS.items()},
}
# RLPD has no offline phase and FAWAC only reweights the data, so both need more steps.
PRESET_VALUES["pendulum"]["rlpd"] = {"online_steps": 8000}
PRESET_VALUES["pendulum"]["fawac"]["offline_steps"] = 24_000
# DQC's policy then has one action, and its long critic has five.
PRESET_VALUES["pendulum"]["dqc"] = {"horizon_length": 5}
PRESET_VALUES["pixel_pendulum"] = PRESET_VALUES["pendulum"]


def preset_settings(name: str, env: str, agent: str, dataset_id: str = "") -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a preset's settings for all agents, and its settings for this agent alone.

    Only the d4rl preset depends on the environment and on the Minari id of the dataset.
    """
    if name == "d4rl":
        return PRESETS[name] | (d4rl.family_settings(env) or {}), d4rl.agent_values(dataset_id).get(agent, {})
    return PRESETS[name], PRESET_VALUES.get(name, {}).get(agent, {})
