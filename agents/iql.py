"""IQL: implicit Q-learning (Kostrikov, Nair and Levine, 2021, arXiv 2110.06169), as in the code of FQL.

V is the κ-expectile of Q̄⁻ over the data's actions, and the critic regresses to R + γ^H·m·V(s'). The policy N(μ(s), I)
is fitted to the data with weights min(exp(τ·(Q⁻(s, a) − V(s))), 100). It is scored with clip μ, and explores with
its draws.
"""

import math

import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import AgentConfig, Fraction, NonNegative, PositiveCount
from agents.parts.critics import expectile_loss, pessimistic
from agents.parts.flows import clip
from agents.parts.networks import Network, estimate, state_value
from agents.parts.types import Array, Batch, Key, Loss, Params, noted, total
from agents.rebrac import deterministic

LARGEST_WEIGHT = 100


class Config(AgentConfig):
    inv_temp: NonNegative = 10.0  # τ, how sharply the advantage weights samples; 0 learns the data's mean action
    kappa: Fraction = 0.9  # κ, the expectile of Q that V learns; 0.5 is the mean
    num_qs: PositiveCount = 2
    rho: NonNegative = 1.0


class IQL(Agent):
    config: Config
    tuned_as = "iql"

    value = Network(state_value)  # V
    policy = Network(deterministic)  # μ

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        config, observations = self.config, batch.observations
        q, values = estimate(self.critic(params), observations, batch.actions), self.value(params)(observations)
        target_q = pessimistic(self.critic(self.targets)(observations, batch.actions), config.rho)
        advantages = stop_gradient(pessimistic(q.values, config.rho) - values)
        weights = jnp.minimum(jnp.exp(config.inv_temp * advantages), LARGEST_WEIGHT)
        log_probs = -(jnp.square(batch.actions - self.policy(params)(observations)) + math.log(2 * math.pi)).sum(-1) / 2
        return total(
            noted(weight=weights.mean()),
            critic=q.loss(self.backup(batch, self.value(params)(batch.next_observations)), batch),
            value=(batch.valid * expectile_loss(target_q - values, config.kappa)).mean(),
            policy=-(batch.valid * weights * log_probs).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return clip(self.policy(params)(observations))

    def exploration_actions(self, params: Params, observations: Array, key: Key) -> Array:
        return clip(self.policy(params)(observations) + self.noise(observations, key))
