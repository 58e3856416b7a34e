"""Q-Flow (Doo, Jeon, Ye, Lee and Seo, 2026, arXiv 2605.13435).

A second ensemble V(s, x, t) learns the value of the action x̂ that the flow carries a half-made one to. Its gradient
G = ∇_x mean V then shifts the target of flow matching:

    (mean V(s, x_t, t) − Q̄⁻(s, x̂))² + (v(s, x_t, t) − (a − z) − G/λ)²
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import Count, FlowConfig, Range
from agents.parts.critics import action_gradient, pessimistic, regression_loss
from agents.parts.flows import clip, integrate, interpolate
from agents.parts.gpu_forms import scan
from agents.parts.networks import Blueprint, Network, Value, flow
from agents.parts.types import Array, Batch, Function, Key, Loss, Params, Shapes, total

Strength = Annotated[float, Range("a number above 0, or inf", lambda x: x > 0)]


class Config(FlowConfig):
    guidance_lambda: Strength = 1.0  # λ, which divides V's guidance of the flow; inf is behaviour cloning
    time_frequencies: Count = 0  # V reads t as this many sines and as many cosines; with 0, it reads t itself


def inner_value(config: Config, shapes: Shapes) -> Blueprint:
    return Value(config, config.num_qs), (shapes.observation_dim, shapes.chunk_dim, 2 * config.time_frequencies or 1)


def finish(velocity: Function, observations: Array, x: Array, t: Array, steps: int) -> Array:
    """Return the actions that the flow carries x to, by Euler steps of size 1/T from each row's own time to t = 1."""

    def step(point: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        x, t = point
        size = jnp.minimum(1 / steps, 1 - t)
        return (x + size * velocity(observations, x, t), t + size), None

    return clip(scan(step, (x, t), length=steps)[0][0])


class QFlow(Agent):
    config: Config
    tuned_as = "qflow"

    policy = Network(flow)  # v
    value = Network(inner_value)  # V

    def features(self, t: Array) -> Array:
        angles = t * np.geomspace(1, 256, self.config.time_frequencies)
        return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1) if self.config.time_frequencies else t

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, value_key, flow_key = jax.random.split(key, 3)
        config, fixed, observations = self.config, stop_gradient(params), batch.observations
        x, t, _ = interpolate(batch.actions, value_key)
        qs = self.critic(self.targets)(observations, finish(self.policy(fixed), observations, x, t, config.flow_steps))
        values = self.value(params)(observations, x, self.features(t)).mean(axis=0)
        x, t, noise = interpolate(batch.actions, flow_key)
        guidance = action_gradient(self.value(fixed), observations, x, self.features(t)) / config.guidance_lambda
        errors = jnp.square(self.policy(params)(observations, x, t) - (batch.actions - noise) - guidance)
        return total(
            critic=self.td_loss(params, batch, td_key),
            value=regression_loss(values, pessimistic(qs, config.rho), batch),
            policy=(batch.valid * errors.mean(axis=-1)).mean(),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.policy(params), observations, self.noise(observations, key), self.config.flow_steps)
