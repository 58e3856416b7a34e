"""RLPD: soft actor-critic from scratch, on batches that are half offline data (Ball et al., 2023), with cloning.

    −Q⁻(s, a_π) + η·log π(a_π | s) − α·log π(a | s)

The TD target has no entropy term.
"""

import jax
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import AgentConfig, Fraction, NonNegative
from agents.parts.critics import pessimistic
from agents.parts.gaussian import entropy_weight, gaussian, tune_entropy
from agents.parts.networks import Network
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(AgentConfig):
    bc_alpha: NonNegative = 0.0  # α, the weight of the behaviour-cloning loss
    offline_share: Fraction | None = 0.5


class RLPD(Agent):
    config: Config
    tuned_as = "rlpd"
    trains_offline = False
    explores_uniformly = True

    policy = Network(gaussian)  # π(a | s)
    temperature = Network(entropy_weight)  # η

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, action_key = jax.random.split(key)
        policy = self.policy(params)(batch.observations)
        actions, log_probs = policy.sample(action_key)
        qs = self.critic(stop_gradient(params))(batch.observations, actions)
        entropy_term, tuning = tune_entropy(self.temperature(params)(), log_probs, self.shapes.chunk_dim)
        return total(
            tuning,
            critic=self.td_loss(params, batch, td_key),
            policy_value=-pessimistic(qs, self.config.rho).mean(),
            policy_entropy=entropy_term,
            policy_cloning=-self.config.bc_alpha * (batch.valid * policy.log_prob(batch.actions)).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return self.policy(params)(observations).sample(key)[0]
