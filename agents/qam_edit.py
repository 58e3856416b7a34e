"""QAM-EDIT: QAM, and a squashed Gaussian π(Δ | s, ã) that edits QAM's action ã = ODE(v_θ, z) to climb the critic.

    −mean Q(s, clip(ã + σ_a·Δ)) + η·log π(Δ)

It acts, and bootstraps, with the edited action.
"""

import jax
from jax.lax import stop_gradient

from agents import qam
from agents.parts.config import NonNegative
from agents.parts.edits import edit, edit_loss, edit_policy
from agents.parts.gaussian import entropy_weight
from agents.parts.networks import Network
from agents.parts.types import Array, Batch, Key, Loss, Params, total


class Config(qam.Config):
    edit_scale: NonNegative = 0.1  # σ_a, the largest edit to each dimension of an action; 0 is plain QAM


class QAMEdit(qam.QAM):
    config: Config
    tuned_as = "qam_edit"

    editor = Network(edit_policy, when=lambda config: config.edit_scale > 0)  # π(Δ | s, ã)
    temperature = Network(entropy_weight, when=lambda config: config.edit_scale > 0)  # η

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        if self.config.edit_scale == 0:
            return super().loss(params, batch, key)
        qam_key, proposal_key, edit_key = jax.random.split(key, 3)
        fixed, observations = stop_gradient(params), batch.observations
        proposals = super().act(fixed, observations, proposal_key)
        editor, temperature = self.editor(params), self.temperature(params)()
        return total(
            super().loss(params, batch, qam_key),
            edit_loss(
                editor, temperature, self.critic(fixed), observations, proposals, self.config.edit_scale, edit_key
            ),
        )

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        if self.config.edit_scale == 0:
            return super().act(params, observations, key)
        proposal_key, edit_key = jax.random.split(key)
        proposals = super().act(params, observations, proposal_key)
        return edit(self.editor(params), observations, proposals, self.config.edit_scale, edit_key)[0]
