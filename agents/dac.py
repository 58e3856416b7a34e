"""DAC: diffusion actor-critic (Fang et al., 2025).

A diffusion policy clones the data while its noise prediction ε̂ is pushed against the critic's gradient
G = ∇_x mean Q̄(s, x) at noised actions:

    √(1 − ᾱ_i)·G·ε̂ + α·(ε − ε̂)²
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
    alpha: NonNegative = 1.0  # α, the weight of the behaviour-cloning loss


def reverse_step(x: Array, predicted: Array, noise: Array, level: Level) -> Array:
    """Take one denoising step: the posterior's mean, given a clipped estimate of the finished action, plus noise."""
    beta, alpha_bar, previous = level
    finished = clip((x - jnp.sqrt(1 - alpha_bar) * predicted) / jnp.sqrt(alpha_bar))
    return (beta * jnp.sqrt(previous) * finished + jnp.sqrt(1 - beta) * (1 - previous) * x) / (1 - alpha_bar) + noise


class DAC(Agent):
    config: Config
    tuned_as = "dac"

    policy = Network(denoiser)  # ε̂

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, noise_key = jax.random.split(key)
        noised = add_noise(batch.actions, self.config.diffusion_steps, noise_key)
        predicted = noise_predictor(self.policy(params))(batch.observations, noised.x, noised.step)
        gradient = action_gradient(self.critic(self.targets), batch.observations, noised.x)
        valid = batch.valid[:, None]
        return total(
            critic=self.td_loss(params, batch, td_key),
            policy_guidance=(valid * noised.noise_scale * gradient * predicted).mean(),
            policy_cloning=self.config.alpha * (valid * jnp.square(noised.noise - predicted)).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        predictor = noise_predictor(self.policy(params))
        return denoise(predictor, reverse_step, observations, self.shapes.chunk_dim, self.config.diffusion_steps, key)
