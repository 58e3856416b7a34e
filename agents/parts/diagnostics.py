"""The numbers about a critic that every agent logs. docs/diagnostics.md says how to read them."""

import jax.numpy as jnp

from agents.parts.types import Array, Batch, Function, Metrics, Scalar


def critic_diagnostics(critic: Function, batch: Batch, data_actions: Array, policy_actions: Array) -> Metrics:
    """Compare the critic's values of the data's actions and of the policy's, over the batch's valid windows.

    If the critic reads more actions than the policy chooses, the data's later actions complete the policy's chunk.
    """
    policy_actions = jnp.concatenate([policy_actions, data_actions[..., policy_actions.shape[-1] :]], axis=-1)
    qs = critic(batch.observations, jnp.stack([data_actions, policy_actions]))
    means, spreads = qs.mean(axis=0), qs.std(axis=0)
    gaps = means[1] - means[0]

    def average(per_window: Array) -> Scalar:
        return (batch.valid * per_window).sum() / jnp.maximum(batch.valid.sum(), 1)

    return {
        "q/data": average(means[0]),
        "q/spread": average(spreads[0]),
        "q/policy_gap": average(gaps),
        "q/relative_gap": average(gaps) / jnp.maximum(jnp.sqrt(average(jnp.square(gaps))), 1e-12),
    }
