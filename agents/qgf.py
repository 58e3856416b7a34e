"""QGF: gradient guidance of a flow at test time (Zhou et al., 2026, arXiv 2606.11087).

It trains as IFQL does, and differs only in acting. Each Euler step follows

    v_β(s, x, t) + ω·∇Q̄⁻(s, â),    at the flow's estimate of the action, â = clip(x + (1 − t)·v_β(s, x, t))

The gradient passes through neither the flow nor the clip. Offline, ω changes no parameter, so one run serves every ω.
"""

import jax

from agents import ifql
from agents.parts.config import FlowConfig, Fraction, NonNegative, PositiveCount
from agents.parts.critics import pessimistic
from agents.parts.flows import clip, integrate
from agents.parts.types import Array, Key, Params


class Config(FlowConfig):
    guidance_weight: NonNegative = 0.04  # ω, guidance strength (depends on reward scale); 0 is behaviour cloning
    kappa: Fraction = 0.9  # κ, the expectile of Q that V learns; 0.5 is the mean
    num_qs: PositiveCount = 2
    rho: NonNegative = 1.0


class QGF(ifql.IFQL):
    config: Config  # type: ignore[assignment]  # IFQL's loss reads only keys that this has too
    tuned_as = "qgf"

    def ranking(self, params: Params, observations: Array, actions: Array) -> Array:
        return pessimistic(self.critic(self.targets)(observations, actions), self.config.rho)

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        slope = jax.grad(lambda actions: self.ranking(params, observations, actions).sum())

        def guided(observations: Array, x: Array, t: Array) -> Array:
            velocity = self.behaviour(params)(observations, x, t)
            return velocity + self.config.guidance_weight * slope(clip(x + (1 - t) * velocity))

        return integrate(guided, observations, self.noise(observations, key), self.config.flow_steps)
