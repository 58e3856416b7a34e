"""CGQL-MSE: CGQL with a critic that also learns the value of noisy actions, and guides at the flow's own time.

Member by member, q = Q(s, (1 − t)·z + t·a, t) regresses on y = Q̄(s, a, 1) by (q − y)².
"""

import jax
import jax.numpy as jnp

from agents import cgql
from agents.parts.config import NonNegative
from agents.parts.flows import interpolate
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(cgql.Config):
    noisy_coef: NonNegative = 0.001  # the weight of the regression on noisy actions


class CGQLMSE(cgql.CGQL):
    config: Config
    tuned_as = "cgql_mse"

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        cgql_key, noise_key = jax.random.split(key)
        x, t, _ = interpolate(batch.actions, noise_key)
        noisy = self.critic(params)(batch.observations, x, t)
        finished = self.critic(self.targets)(batch.observations, batch.actions)
        return total(
            super().loss(params, batch, cgql_key),
            critic_noisy=self.config.noisy_coef * (batch.valid * self.noisy_error(noisy, finished)).mean(),
        )

    def noisy_error(self, q: Array, y: Array) -> Array:
        return jnp.square(q - y)

    def guidance_time(self, t: Array) -> Array:
        return t
