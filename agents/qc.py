"""QC: Q-chunking (Li, Zhou and Levine, 2025, arXiv 2507.07969).

A behaviour flow clones the data's chunks of actions. It acts, and bootstraps, with the best of N draws by mean Q, so
there is no policy loss.
"""

import jax

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, NonNegative, PositiveCount
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.networks import Network, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    best_of_n: PositiveCount = 32  # N, the number of draws to choose each action from; 1 is behaviour cloning
    num_qs: PositiveCount = 2
    rho: NonNegative = 0.0


class QC(Agent):
    config: Config
    tuned_as = "qc"

    behaviour = Network(flow)  # v_β

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key = jax.random.split(key)
        return total(
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.behaviour(params), observations, self.noise(observations, key), self.config.flow_steps)
