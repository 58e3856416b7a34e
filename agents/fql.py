"""FQL: flow Q-learning (Park et al., 2025).

A behaviour flow v_β clones the data. A one-step policy μ(s, z) climbs the critic while staying near it:

    α·(μ(s, z) − ODE(v_β, z))² − mean Q(s, clip μ)
"""

import jax
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, NonNegative
from agents.parts.flows import clip, flow_matching_loss, integrate
from agents.parts.networks import Network, flow
from agents.parts.one_step import one_step_loss, one_step_policy
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    alpha: NonNegative = 300.0  # α, how strongly the one-step policy is pulled toward the behaviour flow


class FQL(Agent):
    config: Config
    tuned_as = "fql"

    behaviour = Network(flow)  # v_β
    one_step = Network(one_step_policy)  # μ

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, noise_key = jax.random.split(key, 3)
        fixed, observations = stop_gradient(params), batch.observations
        noise = self.noise(observations, noise_key)
        student = self.one_step(params)(observations, noise)
        teacher = integrate(self.behaviour(fixed), observations, noise, self.config.flow_steps)
        return total(
            one_step_loss(student, teacher, self.critic(fixed), observations, self.config.alpha),
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return clip(self.one_step(params)(observations, self.noise(observations, key)))
