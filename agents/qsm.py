"""QSM: Q-score matching (Psenka et al., 2024), with a cloning term.

A diffusion policy's noise prediction ε̂ follows the critic's gradient G = ∇_x mean Q̄(s, x) at noised actions:

    (τ·G + ε̂)² + α·(ε − ε̂)²
"""

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import DiffusionConfig, NonNegative
from agents.parts.critics import action_gradient
from agents.parts.diffusion import Level, add_noise, denoise, denoiser, noise_predictor
from agents.parts.flows import clip
from agents.parts.networks import Network
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(DiffusionConfig):
    inv_temp: NonNegative = 3.0  # τ, the scale of the critic's gradient
    alpha: NonNegative = 10.0  # α, the weight of the behaviour-cloning loss


def reverse_step(x: Array, predicted: Array, noise: Array, level: Level) -> Array:
    """Take one DDPM denoising step, and clip the result."""
    return clip((x - level.beta * predicted / jnp.sqrt(1 - level.alpha_bar)) / jnp.sqrt(1 - level.beta) + noise)


class QSM(Agent):
    config: Config
    tuned_as = "qsm"

    policy = Network(denoiser)  # ε̂

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, noise_key = jax.random.split(key)
        noised = add_noise(batch.actions, self.config.diffusion_steps, noise_key)
        predicted = noise_predictor(self.policy(params))(batch.observations, noised.x, noised.step)
        gradient = action_gradient(self.critic(self.targets), batch.observations, noised.x)
        valid = batch.valid[:, None]
        return total(
            critic=self.td_loss(params, batch, td_key),
            policy_score=(valid * jnp.square(self.config.inv_temp * gradient + predicted)).mean(),
            policy_cloning=self.config.alpha * (valid * jnp.square(noised.noise - predicted)).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        predictor = noise_predictor(self.policy(params))
        return denoise(predictor, reverse_step, observations, self.shapes.chunk_dim, self.config.diffusion_steps, key)
