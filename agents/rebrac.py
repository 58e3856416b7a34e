"""ReBRAC: TD3 with a cloning term (Tarasov et al., 2023).

A deterministic policy μ(s) minimises −Q⁻(s, μ)/c + α·‖μ − a‖², where the constant c is the batch's mean |Q⁻(s, μ)|.
It acts with μ and bootstraps with its target μ̄, both plus clipped noise.
"""

import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.base import TARGETS, Agent
from agents.parts.config import AgentConfig, NonNegative, PositiveCount
from agents.parts.critics import pessimistic
from agents.parts.flows import clip
from agents.parts.networks import Blueprint, Network, policy_mlp
from agents.parts.types import Array, Batch, Key, Loss, Params, Shapes, total

LARGEST_NOISE = 0.5


class Config(AgentConfig):
    alpha_actor: NonNegative = 0.01  # α, the weight of the behaviour-cloning loss
    actor_noise: NonNegative = 0.2  # σ, the standard deviation of the noise added to actions
    actor_freq: PositiveCount = 2  # the target networks move once in this many updates
    delay_policy: bool = False  # the policy moves only when the targets do, as in the paper's text but not its code


def deterministic(config: AgentConfig, shapes: Shapes) -> Blueprint:
    return policy_mlp(config, shapes.chunk_dim, output_scale=0.01), (shapes.observation_dim,)


class ReBRAC(Agent):
    config: Config
    tuned_as = "rebrac"

    policy = Network(deterministic, target=True)  # μ, before its tanh

    def periods(self) -> dict[str, int]:
        period = self.config.actor_freq
        return {"policy": period if self.config.delay_policy else 1, TARGETS: period}

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        actions = jnp.tanh(self.policy(params)(batch.observations))
        q = pessimistic(self.critic(stop_gradient(params))(batch.observations, actions), self.config.rho)
        distances = jnp.square(actions - batch.actions).sum(axis=-1)
        return total(
            critic=self.td_loss(params, batch, key),
            policy_value=-q.mean() / stop_gradient(jnp.maximum(jnp.abs(q).mean(), 1e-12)),
            policy_cloning=self.config.alpha_actor * (batch.valid * distances).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        noise = jnp.clip(self.config.actor_noise * self.noise(observations, key), -LARGEST_NOISE, LARGEST_NOISE)
        return clip(jnp.tanh(self.policy(params)(observations)) + noise)

    def next_actions(self, params: Params, observations: Array, key: Key) -> Array:
        return self.act(self.targets, observations, key)
