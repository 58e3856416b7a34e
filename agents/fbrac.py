"""FBRAC: one flow that clones the data and climbs the critic, by backpropagation through its ODE (Park et al., 2025).

FM(v) − mean Q(s, ODE(v, z))/α
"""

import jax
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Positive
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.networks import Network, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    alpha: Positive = 1.0  # α, the weight of behaviour cloning relative to the critic's value


class FBRAC(Agent):
    config: Config
    tuned_as = "fbrac"

    policy = Network(flow)  # v

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, action_key = jax.random.split(key, 3)
        actions = self.act(params, batch.observations, action_key)
        return total(
            critic=self.td_loss(params, batch, td_key),
            policy_flow=flow_matching_loss(self.policy(params), batch, flow_key),
            policy_value=-self.critic(stop_gradient(params))(batch.observations, actions).mean() / self.config.alpha,
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        noise = self.noise(observations, key)
        return integrate(self.policy(params), observations, noise, self.config.flow_steps, unroll=True)
