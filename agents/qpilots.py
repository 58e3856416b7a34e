"""QPILOTS (arXiv 2606.14801), written from a description of it: it has no public code.

A behaviour flow v clones the data. The policy takes Euler steps of

    v + α·‖v‖·g/(‖g‖ + ε),    g = ∇_x Q⁻(s, clip(x + (1 − t)·v(s, x, t)))

with no guidance at the first step. The gradient passes through the flow, and only its direction counts. It acts, and
bootstraps, with this policy, so there is no policy loss.
"""

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, NonNegative
from agents.parts.critics import pessimistic
from agents.parts.flows import clip, euler, flow_matching_loss
from agents.parts.networks import Network, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, Scalar, total

EPSILON = 1e-8


class Config(FlowConfig):
    guidance: NonNegative = 0.3  # α, the length of the guidance as a share of the velocity's; 0 is behaviour cloning


def length(vectors: Array) -> Array:
    return jnp.linalg.norm(vectors, axis=-1, keepdims=True)


class QPILOTS(Agent):
    config: Config
    tuned_as = "qpilots"

    behaviour = Network(flow)  # v

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key = jax.random.split(key)
        return total(
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        config, behaviour, critic = self.config, self.behaviour(params), self.critic(params)

        def value_ahead(x: Array, t: Array) -> tuple[Scalar, Array]:
            """Return the summed value of the actions that the flow points to from x, and the flow's velocity."""
            velocity = behaviour(observations, x, t)
            return pessimistic(critic(observations, clip(x + (1 - t) * velocity)), config.rho).sum(), velocity

        def guided(_: Array, x: Array, t: Array) -> Array:
            gradient, velocity = jax.grad(value_ahead, has_aux=True)(x, t)
            return velocity + config.guidance * length(velocity) * gradient / (length(gradient) + EPSILON)

        noise = self.noise(observations, key)
        x = noise + behaviour(observations, noise, 0.0) / config.flow_steps
        return clip(euler(guided, observations, x, config.flow_steps, first=1))
