"""Pre-training, which fits one flow to the data's actions by behaviour cloning.

It reads no reward, so any task of the domain, and any agent with a flow, can start from the result.
"""

from dataclasses import fields
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import AgentConfig
from agents.parts.flows import flow_matching_loss
from agents.parts.layers import MLP
from agents.parts.networks import Network, flow
from agents.parts.types import Batch, Key, Loss, Params, key_for, total

AnyAgent = TypeVar("AnyAgent", bound=Agent)


class ClonerConfig(AgentConfig):
    cloned: Any = None  # The class and the config of the agent that the flow is for.


class Cloner(Agent):
    """The agent that pre-training updates. It has one behaviour flow and no critic."""

    critic = Network(Agent.critic.build, when=lambda config: False)
    behaviour = Network(flow)

    @classmethod
    def before(cls, agent: Agent) -> "Cloner":
        """Return a new cloner that pre-trains for `agent`, with that agent's shapes and shared config keys."""
        shared = {field.name: getattr(agent.config, field.name) for field in fields(AgentConfig)}
        config = ClonerConfig(**shared, cloned=(type(agent), agent.config))
        cloner = cls.create(key_for(agent.key, "pretrain"), agent.shapes, config, agent.standardiser)
        return cloner.replace(p_aug=agent.p_aug)

    # The flow must have the same layers, encoder and chunk as the agent's own flows.

    @classmethod
    def network_body(cls, config: Any, mlp: MLP, is_value: bool) -> nn.Module | None:
        agent_class, agent_config = getattr(config, "cloned", (Agent, config))
        return agent_class.network_body(agent_config, mlp, is_value)

    @classmethod
    def image_encoder(cls, config: Any) -> nn.Module:
        agent_class, agent_config = getattr(config, "cloned", (Agent, config))
        return agent_class.image_encoder(agent_config)

    @classmethod
    def chunk_length(cls, config: Any, horizon: int) -> int:
        agent_class, agent_config = getattr(config, "cloned", (Agent, config))
        return agent_class.chunk_length(agent_config, horizon)

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        return total(behaviour=flow_matching_loss(self.behaviour(params), batch, key))


def flow_names(agent_class: type[Agent], config: AgentConfig) -> list[str]:
    """Return the names of the agent's networks that are declared with `flow`."""
    return [name for name, network in agent_class.networks(config).items() if network.build is flow]


def start_from_flow(agent: AnyAgent, pretrained: Params) -> AnyAgent:
    """Return the agent with every flow, and its target, set to the pre-trained one. The optimiser stays fresh."""
    names = flow_names(type(agent), agent.config)

    def overwritten(trees: Params) -> Params:
        return {name: jax.tree.map(jnp.array, pretrained) if name in names else tree for name, tree in trees.items()}

    return agent.replace(params=overwritten(agent.params), targets=overwritten(agent.targets))
