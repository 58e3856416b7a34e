"""The squashed Gaussian policy, and the tuning of its entropy."""

import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.config import AgentConfig
from agents.parts.layers import glorot
from agents.parts.networks import Blueprint, policy_mlp
from agents.parts.types import Array, Key, Loss, Scalar, Shapes, noted, total


class SquashedGaussian(NamedTuple):
    """The distribution of tanh(u), where u is a diagonal Gaussian."""

    mean: Array
    log_std: Array

    def sample(self, key: Key) -> tuple[Array, Array]:
        """Draw an action, and return it with its log-density."""
        unsquashed = self.mean + jnp.exp(self.log_std) * (noise := jax.random.normal(key, self.mean.shape))
        return jnp.tanh(unsquashed), self._log_density(unsquashed, noise)

    def log_prob(self, actions: Array) -> Array:
        unsquashed = jnp.arctanh(jnp.clip(actions, -1 + 1e-5, 1 - 1e-5))
        return self._log_density(unsquashed, (unsquashed - self.mean) * jnp.exp(-self.log_std))

    def _log_density(self, unsquashed: Array, noise: Array) -> Array:
        log_slope = 2 * (
            math.log(2) - unsquashed - jax.nn.softplus(-2 * unsquashed)
        )  # A stable form of log(1 − tanh²).
        return (-0.5 * jnp.square(noise) - self.log_std - 0.5 * math.log(2 * math.pi) - log_slope).sum(axis=-1)


class GaussianPolicy(nn.Module):
    """A network that maps its inputs to a `SquashedGaussian` over actions."""

    config: AgentConfig
    action_dim: int

    @nn.compact
    def __call__(self, *inputs: Array) -> SquashedGaussian:
        features = policy_mlp(self.config, None)(*inputs)
        mean = nn.Dense(self.action_dim, kernel_init=glorot(), name="mean")(features)
        log_std = nn.Dense(self.action_dim, kernel_init=glorot(), name="log_std")(features)
        return SquashedGaussian(mean, jnp.clip(log_std, -20, 2))


class Temperature(nn.Module):
    """The learned weight η of the entropy term. Its parameter is log η, which keeps η positive."""

    @nn.compact
    def __call__(self) -> Scalar:
        return jnp.exp(self.param("log", nn.initializers.zeros, ()))


def gaussian(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a squashed Gaussian policy π(· | s)."""
    return GaussianPolicy(config, shapes.chunk_dim), (shapes.observation_dim,)


def entropy_weight(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of the entropy weight η, a scalar that starts at 1. Declare it as `temperature`."""
    return Temperature(), ()


def tune_entropy(temperature: Scalar, log_probs: Array, action_dim: int) -> tuple[Scalar, Loss]:
    """Return the term η·log π of the policy's loss, and the loss that tunes η to an entropy of −action_dim/2."""
    entropy = -log_probs.mean()
    loss = temperature * stop_gradient(entropy + action_dim / 2)
    return -stop_gradient(temperature) * entropy, total(
        noted(entropy=entropy, temperature=temperature), temperature=loss
    )
