"""SQAM: Q-learning with scalar adjoint matching (Dong et al., 2026, arXiv 2610.10437).

TRQAM with no SDE and no backward pass. The points x_j = (1 − t_j)·ε_j + t_j·â lie between fresh noise and the policy's
own action â, and the adjoint is the critic's gradient times a scalar: g_j = −t_j·∇ mean Q̄(s, clip â). The critic's loss
gains c·(mean Q(s, clip â) − mean Q(s, a)), which keeps it from overrating the policy's actions.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents import trqam
from agents.parts.config import NonNegative
from agents.parts.flows import clip, euler, flow_matching_loss
from agents.parts.memoryless import Path
from agents.parts.networks import estimate
from agents.parts.types import Batch, Key, Loss, Params, total
from agents.qam import end_gradient


class Config(trqam.Config):
    gap_reg_coef: NonNegative = 0.3  # c, the weight of the critic's penalty on Q(policy's action) − Q(data's action)
    sde: Literal["euler"] = "euler"  # has no effect, because SQAM runs no SDE


class SQAM(trqam.TRQAM):
    config: Config
    tuned_as = "sqam"

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, path_key = jax.random.split(key, 3)
        steps, observations = self.config.flow_steps, batch.observations
        policy, behaviour, critic = self.policy(params), self.behaviour(self.targets), self.critic(params)
        noise = jax.random.normal(path_key, (steps + 1, *batch.actions.shape))
        end = euler(self.policy(stop_gradient(params)), observations, noise[0], steps)
        times = jnp.arange(1, steps + 1).reshape(-1, 1, 1) / steps
        points = (1 - times) * noise[1:] + times * end
        gaps = policy(observations, points, times) - behaviour(observations, points, times)
        adjoints = -times * end_gradient(self.critic(self.targets), observations, end)
        q = estimate(critic, observations, batch.actions)
        return total(
            self.trust_region_loss(Path(points, times, gaps, end), adjoints),
            critic=q.loss(self.td_target(params, batch, td_key), batch),
            critic_gap=self.config.gap_reg_coef * (batch.valid * (critic(observations, clip(end)) - q.values)).mean(),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )
