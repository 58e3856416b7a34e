"""A policy that maps noise to an action in one step, distilled from a flow."""

import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.config import AgentConfig
from agents.parts.flows import clip
from agents.parts.networks import Blueprint, policy_mlp
from agents.parts.types import Array, Function, Loss, Shapes, total


def one_step_policy(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a one-step policy, μ(s, z) → [B, A]. Declare it as `one_step`."""
    return policy_mlp(config, shapes.chunk_dim), (shapes.observation_dim, shapes.chunk_dim)


def one_step_loss(student: Array, teacher: Array, critic: Function, observations: Array, alpha: float) -> Loss:
    """Return α·(μ − teacher)² − mean Q(s, clip μ), where μ is the `student` policy's action.

    Pass a critic with constant parameters, so that this loss doesn't train it.
    """
    return total(
        one_step_distill=alpha * jnp.square(student - stop_gradient(teacher)).mean(),
        one_step_value=-critic(observations, clip(student)).mean(),
    )
