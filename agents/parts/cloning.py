"""Pre-training: one flow fitted to the data's actions. It reads no reward, so any task and agent can start from it."""

from dataclasses import fields
from typing import TypeVar

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import AgentConfig
from agents.parts.flows import flow_matching_loss
from agents.parts.networks import Network, flow
from agents.parts.types import Batch, Key, Loss, Params, key_for, total

AnyAgent = TypeVar("AnyAgent", bound=Agent)


class Cloner(Agent):
    critic = Network(Agent.critic.build, when=lambda config: False)
    behaviour = Network(flow)

    @classmethod
    def before(cls, agent: Agent) -> "Cloner":
        config = AgentConfig(**{field.name: getattr(agent.config, field.name) for field in fields(AgentConfig)})
        return cls.create(key_for(agent.key, "pretrain"), agent.shapes, config, agent.standardiser)

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        return total(behaviour=flow_matching_loss(self.behaviour(params), batch, key))


def flow_names(agent_class: type[Agent], config: AgentConfig) -> list[str]:
    return [name for name, network in agent_class.networks(config).items() if network.build is flow]


def start_from_flow(agent: AnyAgent, pretrained: Params) -> AnyAgent:
    """A new agent whose flows, and their targets, all start as the pre-trained one. Its optimiser stays fresh."""
    names = flow_names(type(agent), agent.config)

    def overwritten(trees: Params) -> Params:
        return {name: jax.tree.map(jnp.array, pretrained) if name in names else tree for name, tree in trees.items()}

    return agent.replace(params=overwritten(agent.params), targets=overwritten(agent.targets))
