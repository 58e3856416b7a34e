"""DQC: decoupled Q-chunking (Li, Park and Levine, 2025, arXiv 2512.10926), for a single task.

A long chunk speeds up value learning, and a short one is easier for a policy. So a long critic L reads all H actions
of a window, while the critic Q and the behaviour flow have only the first h:

    L(s, a) regresses to R + γ^H·m·V(s'),    Q(s, a₁..ₕ) is the κ_d-expectile of L,    V(s) is the κ_b-quantile of Q̄⁻

It acts with the best of N draws from the flow, ranked by Q⁻.
"""

from typing import Literal

import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Fraction, NonNegative, PositiveCount
from agents.parts.critics import pessimistic
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.networks import Network, estimate, flow, state_value, window_ensemble
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    policy_chunk: PositiveCount | None = None  # h, the actions in the policy's chunk; none is H/5, and at least 1
    kappa_d: Fraction = 0.8  # κ_d, the expectile of L that Q learns; 0.5 is the mean over the later actions
    kappa_b: Fraction = 0.93  # κ_b, the quantile of Q that V learns; 0.5 is the median
    best_of_n: PositiveCount = 32  # N, the number of draws to choose each action from; 1 is behaviour cloning
    num_qs: PositiveCount = 2
    rho: NonNegative = 0.0  # ρ in Q⁻ = mean Q − ρ·std Q; with two critics, 0 is their mean and 1 is the lesser
    action_chunking: Literal[True] = True  # for single actions, set policy_chunk to 1


class DQC(Agent):
    config: Config
    tuned_as = "dqc"

    long_critic = Network(window_ensemble)  # L
    value = Network(state_value)  # V
    behaviour = Network(flow)  # v_β

    @classmethod
    def chunk_length(cls, config: Config, horizon: int) -> int:
        return config.policy_chunk or max(horizon // 5, 1)

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        config, observations, value = self.config, batch.observations, self.value(params)
        long = estimate(self.long_critic(params), observations, batch.window_actions)
        short = estimate(self.critic(params), observations, batch.actions)
        expectile_weights = jnp.where(long.values < short.values, 1 - config.kappa_d, config.kappa_d)
        gaps = pessimistic(self.critic(self.targets)(observations, batch.actions), config.rho) - value(observations)
        return total(
            long_critic=long.loss(self.backup(batch, value(batch.next_observations)), batch),
            critic=(batch.valid * expectile_weights * short.error(long.values)).mean(),
            value=(batch.valid * jnp.where(gaps < 0, 1 - config.kappa_b, config.kappa_b) * jnp.abs(gaps)).mean(),
            behaviour=flow_matching_loss(self.behaviour(params), self.with_valid_chunks(batch), key),
        )

    def with_valid_chunks(self, batch: Batch) -> Batch:
        """Return the batch with a window marked as valid if its first h steps lie in one episode.

        Otherwise the flow would never learn an episode's last H − h actions, which often finish the task.
        """
        steps = batch.steps_in_episode
        if steps is None:  # A batch of the user's own may not have this field.
            return batch
        return batch._replace(valid=batch.valid + ((self.shapes.chunk_length <= steps) & (steps < self.shapes.horizon)))

    def ranking(self, params: Params, observations: Array, actions: Array) -> Array:
        return pessimistic(self.critic(params)(observations, actions), self.config.rho)

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.behaviour(params), observations, self.noise(observations, key), self.config.flow_steps)
