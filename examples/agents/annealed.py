"""QAM whose τ rises from 0 over the offline phase and takes another value online. It clones offline samples only."""

import jax.numpy as jnp

from agents import qam
from agents.parts.config import NonNegative
from agents.parts.flows import flow_matching_loss
from agents.parts.types import Array, Batch, Key, Loss, Params, key_for, noted, total


class Config(qam.Config):
    online_inv_temp: NonNegative = 5.0  # τ, the inverse temperature, in the online phase


class Annealed(qam.QAM):
    config: Config

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        cloning = flow_matching_loss(self.behaviour(params), batch, key_for(key, "cloning"), weights=~batch.is_online)
        return total(super().loss(params, batch, key), behaviour=cloning)  # This replaces QAM's `behaviour` term.

    def policy_loss(self, params: Params, observations: Array, noise: Array) -> Loss:
        config, behaviour = self.config, self.behaviour(self.targets)
        inv_temp = jnp.where(self.in_online_phase, config.online_inv_temp, self.offline_progress * config.inv_temp)
        sample, adjoint = qam.path_and_adjoint(config)
        path = sample(self.policy(params), behaviour, observations, noise)
        last = -inv_temp * qam.end_gradient(self.critic(self.targets), observations, path.end)
        adjoints = adjoint(behaviour, observations, path, last)
        return total(noted(inv_temp=inv_temp), qam.adjoint_matching_loss(path, adjoints, path.sigmas))
