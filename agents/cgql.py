"""CGQL: a behaviour flow, guided as it samples by the critic's gradient (Li and Levine, 2026).

The policy is the ODE of

    v̄_β(s, x, t) + ϑ·((1 − t)·τ·∇_x mean Q(s, x, u) + x)/t

with no guidance at t = 0. The critic reads a time u, which is 1 for a finished action. In this agent u is always 1.
"""

import jax

from agents.parts.base import Agent
from agents.parts.config import AgentConfig, FlowConfig, NonNegative
from agents.parts.critics import action_gradient
from agents.parts.flows import clip, euler, flow_matching_loss
from agents.parts.networks import Blueprint, Network, Value, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, Shapes, total


class Config(FlowConfig):
    inv_temp: NonNegative = 10.0  # τ, the scale of the critic's gradient
    guidance_coef: NonNegative = 0.1  # ϑ, the strength of guidance; 0 is behaviour cloning


class TimedValue(Value):
    """A critic Q(s, x, u) that also reads a time u, which is 1 if it is not given."""

    def __call__(self, *inputs: Array | float) -> Array:
        observations, actions, *time = inputs
        return super().__call__(observations, actions, *(time or [1.0]))


def timed_ensemble(config: AgentConfig, shapes: Shapes) -> Blueprint:
    return TimedValue(config, config.num_qs), (shapes.observation_dim, shapes.chunk_dim)


class CGQL(Agent):
    config: Config
    tuned_as = "cgql"

    critic = Network(timed_ensemble, target=True)  # Q(s, x, u = 1)
    behaviour = Network(flow, target=True)  # v_β

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key = jax.random.split(key)
        return total(
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def guidance_time(self, t: Array) -> Array | float:
        """Return the time u that the critic reads when it guides the flow at time t."""
        return 1.0

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        config, behaviour = self.config, self.behaviour(self.targets)

        def guided(observations: Array, x: Array, t: Array) -> Array:
            gradient = action_gradient(self.critic(params), observations, x, self.guidance_time(t))
            return behaviour(observations, x, t) + config.guidance_coef * ((1 - t) * config.inv_temp * gradient + x) / t

        noise = self.noise(observations, key)
        x = noise + behaviour(observations, noise, 0.0) / config.flow_steps
        return clip(euler(guided, observations, x, config.flow_steps, first=1))
