"""QAM-FQL: QAM, and a one-step policy μ(s, z) that climbs the critic while staying near QAM's flow.

    α·(μ(s, z) − ODE(v_θ, z))² − mean Q(s, clip μ)

It acts, and bootstraps, with clip μ.
"""

import math

import jax
from jax.lax import stop_gradient

from agents import qam
from agents.parts.config import NonNegativeOrInfinite
from agents.parts.flows import clip
from agents.parts.networks import Network
from agents.parts.one_step import one_step_loss, one_step_policy
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(qam.Config):
    fql_alpha: NonNegativeOrInfinite = 300.0  # α, the one-step policy's pull toward the flow; inf or 0 is plain QAM

    @property
    def distils(self) -> bool:
        return 0 < self.fql_alpha < math.inf


class QAMFQL(qam.QAM):
    config: Config
    tuned_as = "qam_fql"

    one_step = Network(one_step_policy, when=lambda config: config.distils)  # μ

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        if not self.config.distils:
            return super().loss(params, batch, key)
        qam_key, noise_key = jax.random.split(key)
        fixed, observations = stop_gradient(params), batch.observations
        noise = self.noise(observations, noise_key)
        student = self.one_step(params)(observations, noise)
        teacher = self.flow_actions(fixed, observations, noise)
        return total(
            super().loss(params, batch, qam_key),
            one_step_loss(student, teacher, self.critic(fixed), observations, self.config.fql_alpha),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        if not self.config.distils:
            return super().act(params, observations, key)
        return clip(self.one_step(params)(observations, self.noise(observations, key)))
