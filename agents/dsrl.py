"""DSRL: steering a behaviour flow through its noise (Wagenmaker et al., 2025).

A second ensemble Q_z(s, z) regresses, member by member, on Q(s, ODE(v̄_β, z)) for z ~ N(0, I). A squashed Gaussian
π(u | s) picks the noise, by −mean Q_z(s, σ_z·u) + η·log π(u). It acts by ODE(v̄_β, σ_z·u).
"""

import jax
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Positive
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.gaussian import entropy_weight, gaussian, tune_entropy
from agents.parts.networks import Network, ensemble, estimate, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    noise_scale: Positive = 1.0  # σ_z, the largest noise that the policy can pick


class DSRL(Agent):
    config: Config
    tuned_as = "dsrl"

    behaviour = Network(flow, target=True)  # v_β
    noise_critic = Network(ensemble)  # Q_z
    policy = Network(gaussian)  # π(u | s)
    temperature = Network(entropy_weight)  # η

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, noise_key, policy_key = jax.random.split(key, 4)
        fixed, observations = stop_gradient(params), batch.observations
        noise = self.noise(observations, noise_key)
        qs = self.critic(fixed)(observations, self.decode(observations, noise))
        chosen, log_probs = self.policy(params)(observations).sample(policy_key)
        entropy_term, tuning = tune_entropy(self.temperature(params)(), log_probs, self.shapes.chunk_dim)
        return total(
            tuning,
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
            noise_critic=estimate(self.noise_critic(params), observations, noise).error(qs).mean(),
            policy_value=-self.noise_critic(fixed)(observations, self.config.noise_scale * chosen).mean(),
            policy_entropy=entropy_term,
        )

    def decode(self, observations: Array, noise: Array) -> Array:
        """Return the actions that the behaviour flow's target copy makes from this noise."""
        return integrate(self.behaviour(self.targets), observations, noise, self.config.flow_steps)

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        chosen, _ = self.policy(params)(observations).sample(key)
        return self.decode(observations, self.config.noise_scale * chosen)
