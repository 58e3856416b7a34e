"""Pre-training, which fits one flow to the data's actions by behaviour cloning.

It reads no reward, so any task of the domain, and any agent with a flow, can start from the result.
"""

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
    """The agent that pre-training updates. It has one behaviour flow and no critic."""

    critic = Network(Agent.critic.build, when=lambda config: False)
    behaviour = Network(flow)

    @classmethod
    def before(cls, agent: Agent) -> "Cloner":
        """Return a new cloner that pre-trains for `agent`, with that agent's shapes and shared config keys."""
        config = AgentConfig(**{field.name: getattr(agent.config, field.name) for field in fields(AgentConfig)})
        return cls.create(key_for(agent.key, "pretrain"), agent.shapes, config, agent.standardiser)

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
