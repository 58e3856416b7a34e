"""Converts observations and actions to the scale that an agent learns in, by statistics of the data.

A standardiser is a dict of arrays. It has `mean` and `std` under --standardize_observations, and `action_weights`,
`action_bias` and `action_radius` under --standardize_actions. An empty one changes nothing.
"""

import jax.numpy as jnp

from agents.parts.types import STATE, Array, Observations

Standardiser = dict[str, Array]
LARGEST_OFFSET = 10  # An offset is clipped to this many radii.


def standardise(standardiser: Standardiser, observations: Observations) -> Observations:
    """Return the observations with their state scaled by the data's mean and std. Images stay as they are."""
    if "mean" not in standardiser:
        return observations
    if isinstance(observations, dict):
        return observations | {STATE: standardise(standardiser, observations[STATE])}
    return (observations - standardiser["mean"]) / standardiser["std"]


def _origin_and_radius(standardiser: Standardiser, observations: Observations, size: int) -> tuple[Array, Array]:
    """Return the first `size` numbers of the window of actions that the newest state predicts, and their ranges."""
    weights, origin = standardiser["action_weights"][:, :size], standardiser["action_bias"][:size]
    if len(weights):  # An observation that has only images has no state to predict from.
        states = observations[STATE] if isinstance(observations, dict) else observations
        origin = origin + jnp.dot(states[..., -len(weights) :], weights, precision="highest")
    return origin, standardiser["action_radius"][:size]


def to_offsets(standardiser: Standardiser, observations: Observations, actions: Array) -> Array:
    """Return actions as the agent learns them: their offsets from what these raw observations predict."""
    if "action_radius" not in standardiser:
        return actions
    origin, radius = _origin_and_radius(standardiser, observations, actions.shape[-1])
    # A random action, or a person's, may lie far from anything in the data, and would swamp the losses.
    return jnp.clip((actions - origin) / radius, -LARGEST_OFFSET, LARGEST_OFFSET)


def from_offsets(standardiser: Standardiser, observations: Observations, offsets: Array) -> Array:
    """Return the actions, in [-1, 1], that the agent's own stand for. This is the inverse of `to_offsets`."""
    if "action_radius" not in standardiser:
        return offsets
    origin, radius = _origin_and_radius(standardiser, observations, offsets.shape[-1])
    return jnp.clip(origin + radius * offsets, -1, 1)
