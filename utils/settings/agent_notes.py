"""Tells the user where a run's settings don't do what the agent's file or the flags seem to say."""

from typing import Any, Protocol

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.cloning import flow_names
from agents.parts.networks import Network, Value, flow
from agents.parts.types import Shapes
from configs.presets import PRESETS
from utils.settings.agent_file import AgentFile, AgentSettings

_ANY_SIZES = (3, 2)  # What kind of network an agent builds doesn't depend on the sizes of observations and actions.


class NoteSettings(AgentSettings, Protocol):
    preset: str
    horizon_length: int
    pretrain_steps: int
    pretrained: str
    init_from: str


def features_that_dont_apply(config: NoteSettings, file: AgentFile) -> list[str]:
    """Return a warning for each way in which pre-training, `critic_head` or `network_body` misses a network."""
    agent_class, keys = file.agent_class, file.keys(config)
    shapes = Shapes(*_ANY_SIZES, config.horizon_length)
    shapes = shapes.with_chunk_length(agent_class.chunk_length(keys, config.horizon_length))
    networks = agent_class.networks(keys)
    warnings = _pretraining_warnings(config, file)
    for name, network in networks.items():
        if agent_class.overrides("critic_head") and "critic" in name and not _is_ensemble(network, keys, shapes):
            warnings.append(
                f"Warning: `critic_head` doesn't apply to `{name}`, which is not a `Value` ensemble, so it trains on "
                "the squared error. To change its layers and keep the head, use `network_body`."
            )
        if agent_class.overrides("network_body") and _has_layers_but_no_mlp(network, keys, shapes):
            warnings.append(f"Warning: `network_body` doesn't apply to `{name}`, which is not built from an `MLP`.")
    return warnings


def _pretraining_warnings(config: NoteSettings, file: AgentFile) -> list[str]:
    agent_class, keys = file.agent_class, file.keys(config)
    flows = flow_names(agent_class, keys)
    replaced = [name for name in agent_class.networks(keys) if name not in flows and _was_flow(agent_class, name)]
    remedy = " To change a flow's layers and keep pre-training, use `network_body`."
    preset_steps = PRESETS[config.preset].get("pretrain_steps")
    if preset_steps and not flows and not config.init_from:
        note = (
            f"Note: {file.name} declares no `Network(flow)`, so the {config.preset} preset's {preset_steps:,} steps "
            "of pre-training are skipped."
        )
        return [note + remedy if replaced else note]
    if replaced and (config.pretrain_steps or config.pretrained):
        return [f"Warning: pre-training skips `{'`, `'.join(replaced)}`, as it starts only a `Network(flow)`.{remedy}"]
    return []


def _was_flow(agent_class: type[Agent], name: str) -> bool:
    """Return whether some parent class declares the network with this name as a flow."""
    return any(getattr(vars(parent).get(name), "build", None) is flow for parent in agent_class.__mro__)


def _is_ensemble(network: Network, keys: Any, shapes: Shapes) -> bool:
    module, _ = network.build(keys, shapes)
    return isinstance(module, Value) and module.members is not None


def _has_layers_but_no_mlp(network: Network, keys: Any, shapes: Shapes) -> bool:
    """Return whether the network reads some input, and none of its parameters is the first kernel of an `MLP`."""
    _, widths = network.build(keys, shapes)
    params = jax.eval_shape(lambda: network.initial_params(Agent, keys, shapes, np.zeros(2, np.uint32)))  # type: ignore[arg-type]
    return bool(widths) and all(path[-1].key != "kernel_0" for path, _ in jax.tree.leaves_with_path(params))
