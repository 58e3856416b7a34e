"""FEdit: a behaviour flow whose action ã = ODE(v_β, z) is edited by a squashed Gaussian (after Dong et al., 2025).

−mean Q(s, clip(ã + σ_a·Δ)) + η·log π(Δ | s, ã)
"""

import jax
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Positive
from agents.parts.edits import edit, edit_loss, edit_policy
from agents.parts.flows import flow_matching_loss, integrate
from agents.parts.gaussian import entropy_weight
from agents.parts.networks import Network, flow
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(FlowConfig):
    edit_scale: Positive = 0.2  # σ_a, the largest edit to each dimension of an action


class FEdit(Agent):
    config: Config
    tuned_as = "fedit"

    behaviour = Network(flow)  # v_β
    editor = Network(edit_policy)  # π(Δ | s, ã)
    temperature = Network(entropy_weight)  # η

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, proposal_key, edit_key = jax.random.split(key, 4)
        fixed, observations = stop_gradient(params), batch.observations
        proposals = self.propose(fixed, observations, proposal_key)
        editor, temperature = self.editor(params), self.temperature(params)()
        return total(
            edit_loss(
                editor, temperature, self.critic(fixed), observations, proposals, self.config.edit_scale, edit_key
            ),
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def propose(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.behaviour(params), observations, self.noise(observations, key), self.config.flow_steps)

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        proposal_key, edit_key = jax.random.split(key)
        proposals = self.propose(params, observations, proposal_key)
        return edit(self.editor(params), observations, proposals, self.config.edit_scale, edit_key)[0]
