"""TRQAM: trust-region Q adjoint matching (Dong et al., 2026, arXiv 2605.27079).

QAM with a budget ε for the path's KL from the behaviour flow, in place of an inverse temperature. The loss is QAM's at
τ = 1 with σ_i/√(3λ) for σ_i, and after each update the multiplier λ moves to hold the KL at ε.
"""

from typing import Literal

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Positive
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.memoryless import Path
from agents.parts.networks import Network, flow
from agents.parts.types import Array, Batch, Key, Loss, Metrics, Params, total
from agents.qam import adjoint_matching_loss, end_gradient, path_and_adjoint


class Config(FlowConfig):
    kl_budget: Positive = 0.5  # ε, the KL from the behaviour flow that is allowed for each action of a chunk
    sde: Literal["euler", "exact"] = "euler"  # Noisy paths in training: euler (paper) or exact (less error).
    clip_grad: bool = True


class TRQAM(Agent):
    config: Config
    tuned_as = "trqam"

    behaviour = Network(flow, target=True)  # v_β
    policy = Network(flow)  # v_θ

    def initial_state(self) -> dict[str, Array]:
        return {"multiplier": jnp.ones(()), "smoothed_kl": jnp.zeros(())}

    def after_update(self, notes: Metrics) -> dict[str, Array]:
        budget = self.config.kl_budget
        kl = 0.9 * self.state["smoothed_kl"] + 0.1 * jnp.minimum(
            notes["path_kl"] / self.shapes.chunk_length, 2 * budget
        )
        return {"multiplier": jnp.clip(self.state["multiplier"] + 0.01 * (kl - budget), 0.01, 100), "smoothed_kl": kl}

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, path_key = jax.random.split(key, 3)
        behaviour, observations = self.behaviour(self.targets), batch.observations
        noise = jax.random.normal(path_key, (self.config.flow_steps, *batch.actions.shape))
        sample, adjoint = path_and_adjoint(self.config)
        path = sample(self.policy(params), behaviour, observations, noise)
        last = -end_gradient(self.critic(self.targets), observations, path.end)
        return total(
            self.trust_region_loss(path, adjoint(behaviour, observations, path, last)),
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def trust_region_loss(self, path: Path, adjoints: Array) -> Loss:
        return adjoint_matching_loss(path, adjoints, path.sigmas / jnp.sqrt(3 * self.state["multiplier"]))

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.policy(params), observations, self.noise(observations, key), self.config.flow_steps)
