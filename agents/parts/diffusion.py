"""The diffusion policy: its noise schedule, its noise predictor and its sampler.

Steps count from 0 in the code, so step i of the formulas has the index i − 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.config import DiffusionConfig
from agents.parts.flows import clip
from agents.parts.gpu_forms import scan
from agents.parts.layers import MLP, mish
from agents.parts.networks import Blueprint, policy_mlp
from agents.parts.types import Array, Function, Key, Shapes

FREQUENCIES = 32


class Level(NamedTuple):
    """The noise schedule's values at one step, or at every step as arrays [T]."""

    beta: Array  # b_i
    alpha_bar: Array  # ᾱ_i
    previous_alpha_bar: Array  # ᾱ_{i−1}


def schedule(steps: int) -> Level:
    """Return the variance-preserving noise schedule for this many steps."""
    betas = -np.expm1(-0.1 / steps - 9.9 * (2 * np.arange(1, steps + 1) - 1) / (2 * steps**2))
    alpha_bars = np.cumprod(1 - betas)
    return Level(*(jnp.asarray(x, jnp.float32) for x in (betas, alpha_bars, alpha_bars / (1 - betas))))


class Denoiser(nn.Module):
    """The network that predicts the noise in a noised action, given the observation and an embedding of the step."""

    config: DiffusionConfig
    action_dim: int

    def setup(self) -> None:
        *hidden, last = self.config.actor_hidden_dims
        self.frequencies = self.param("frequencies", nn.initializers.normal(0.2), (FREQUENCIES,))
        self.time_mlp = MLP(tuple(hidden), last, activation=mish, compute_dtype=self.config.compute_dtype)
        self.mlp = policy_mlp(self.config, self.action_dim, activation=mish)

    def embeddings(self) -> Array:
        """Return the embeddings of the T steps, one in each row."""
        angles = 2 * jnp.pi * jnp.arange(1, self.config.diffusion_steps + 1)[:, None] * self.frequencies
        return self.time_mlp(jnp.cos(angles), jnp.sin(angles))

    def predict(self, observations: Array, x: Array, embedding: Array) -> Array:
        return self.mlp(x, observations, embedding)

    def __call__(self, observations: Array, x: Array) -> Array:
        """Use every parameter once, so that Flax initialises them all. To predict noise, use `noise_predictor`."""
        return self.predict(observations, x, self.embeddings()[0])


def denoiser(config: DiffusionConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a `Denoiser`, to declare with `Network`."""
    return Denoiser(config, shapes.chunk_dim), (shapes.observation_dim, shapes.chunk_dim)


def noise_predictor(network: Function) -> Function:
    """Return the function ε̂(s, x, step) of a `Denoiser` whose parameters are in place.

    The time network runs once, on its T distinct inputs, instead of on each row of each call.
    """
    embeddings = network(method="embeddings")

    def predict(observations: Array, x: Array, step: Array) -> Array:
        # This multiplies instead of indexing. An index's gradient is a scatter, which a GPU sums in no fixed order.
        embedding = jnp.dot(jax.nn.one_hot(step, len(embeddings)), embeddings, precision="highest")
        return network(observations, x, embedding, method="predict")

    return predict


class Noised(NamedTuple):
    """Actions with the noise of a diffusion step added, and the step and noise that were used."""

    x: Array  # √ᾱ_i·a + √(1 − ᾱ_i)·ε
    step: Array  # [B]
    noise: Array  # ε
    noise_scale: Array  # √(1 − ᾱ_i) [B, 1]


def add_noise(actions: Array, steps: int, key: Key) -> Noised:
    """Return the actions, each noised to a random one of the `steps` diffusion steps."""
    step_key, noise_key = jax.random.split(key)
    step = jax.random.randint(step_key, actions.shape[:-1], 0, steps)
    noise = jax.random.normal(noise_key, actions.shape)
    alpha_bar = schedule(steps).alpha_bar[step, None]
    return Noised(jnp.sqrt(alpha_bar) * actions + jnp.sqrt(1 - alpha_bar) * noise, step, noise, jnp.sqrt(1 - alpha_bar))


def denoise(
    predictor: Function,
    reverse_step: Callable[[Array, Array, Array, Level], Array],
    observations: Array,
    action_dim: int,
    steps: int,
    key: Key,
) -> Array:
    """Sample an action, by starting from N(0, I) and applying `reverse_step(x, ε̂, n, level)` at each step.

    Here ε̂ is the predicted noise, and n is the fresh noise to add, which is 0 at the last step.
    """
    noise = jax.random.normal(key, (steps, *observations.shape[:-1], action_dim))  # Row 0 is the starting point.

    def step(x: Array, inputs: tuple[Array, Array, Level]) -> tuple[Array, None]:
        index, epsilon, level = inputs
        added = jnp.where(index > 0, jnp.sqrt(level.beta), 0) * epsilon
        return reverse_step(x, predictor(observations, x, index), added, level), None

    return clip(scan(step, noise[0], (jnp.arange(steps), noise, schedule(steps)), reverse=True)[0])
