"""CGQL-MSE: CGQL with a critic that also learns the value of noisy actions, and guides at the flow's own time.

Member by member, q = Q(s, (1 − t)·z + t·a, t) regresses on y = Q̄(s, a, 1) by (q − y)².
"""

import jax

from agents import cgql
from agents.parts.config import NonNegative
from agents.parts.flows import interpolate
from agents.parts.heads import squared_error
from agents.parts.networks import estimate
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(cgql.Config):
    noisy_coef: NonNegative = 0.001  # the weight of the critic's loss on noisy actions


class CGQLMSE(cgql.CGQL):
    config: Config
    tuned_as = "cgql_mse"

    # With this default, the critic's head defines the error. A subclass's own function is given plain values.
    noisy_error = staticmethod(squared_error)

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        cgql_key, noise_key = jax.random.split(key)
        x, t, _ = interpolate(batch.actions, noise_key)
        noisy = estimate(self.critic(params), batch.observations, x, t)
        finished = self.critic(self.targets)(batch.observations, batch.actions)
        is_regression = self.noisy_error is squared_error
        errors = noisy.error(finished) if is_regression else self.noisy_error(noisy.values, finished)
        return total(
            super().loss(params, batch, cgql_key),
            critic_noisy=self.config.noisy_coef * (batch.valid * errors).mean(),
        )

    def guidance_time(self, t: Array) -> Array:
        return t
