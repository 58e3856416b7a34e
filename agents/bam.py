"""BAM: QAM's objective by backpropagation through the memoryless SDE, in place of the lean adjoint.

    Σ_{i<T−1} 2·‖(v_θ − v̄_β)(s, x_i, t_i)‖²/σ_i² − τ·Q⁻(s, x_T)

The sum has no factor h, which the tuned τ assumes. It acts as QAM does.
"""

from typing import Literal

import jax.numpy as jnp
from jax.lax import stop_gradient

from agents import qam
from agents.parts.critics import pessimistic
from agents.parts.memoryless import sample_path
from agents.parts.types import Array, Loss, Params, noted, total


class Config(qam.Config):
    sde: Literal["euler"] = "euler"  # the SDE's steps; BAM's loss is defined only for Euler steps


class BAM(qam.QAM):
    config: Config
    tuned_as = "bam"

    def policy_loss(self, params: Params, observations: Array, noise: Array) -> Loss:
        path = sample_path(self.policy(params), self.behaviour(self.targets), observations, noise, differentiable=True)
        qs = self.critic(stop_gradient(params))(observations, path.end)
        return total(
            noted(path_kl=path.kl()),
            policy_control=2 * jnp.square(path.gaps / path.sigmas)[:-1].sum(axis=(0, -1)).mean(),
            policy_value=-self.config.inv_temp * pessimistic(qs, self.config.rho).mean(),
        )
