"""IFQL: implicit Q-learning with a behaviour flow and rejection sampling (Park et al., 2025, after IDQL).

V is the κ-expectile of Q̄⁻ over the data's actions, and the critic regresses to R + γ^H·m·V(s'). It acts with the best
of `num_samples` draws from the behaviour flow, ranked by the critic's least member.
"""

import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import AgentConfig, Fraction, PositiveCount
from agents.parts.critics import best_action, expectile_loss, pessimistic
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.networks import Network, estimate, flow, state_value
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(AgentConfig):
    kappa: Fraction = 0.9  # κ, the expectile of Q that V learns; 0.5 is the mean
    num_samples: PositiveCount = 32  # the number of draws from which the best action is chosen
    flow_steps: PositiveCount = 10  # T, the number of Euler steps from noise to an action


class IFQL(Agent):
    config: Config
    tuned_as = "ifql"

    value = Network(state_value)  # V
    behaviour = Network(flow)  # v_β

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        value = self.value(params)
        q = estimate(self.critic(params), batch.observations, batch.actions)
        target_q = pessimistic(self.critic(self.targets)(batch.observations, batch.actions), self.config.rho)
        return total(
            critic=q.loss(self.backup(batch, value(batch.next_observations)), batch),
            value=(batch.valid * expectile_loss(target_q - value(batch.observations), self.config.kappa)).mean(),
            behaviour=flow_matching_loss(self.behaviour(params), batch, key),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        noise = self.noise(jnp.broadcast_to(observations, (self.config.num_samples, *observations.shape)), key)
        candidates = integrate(self.behaviour(params), observations, noise, self.config.flow_steps)
        return best_action(candidates, self.critic(params)(observations, candidates).min(axis=0))
