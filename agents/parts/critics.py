"""Functions of a critic's values."""

import jax
import jax.numpy as jnp

from agents.parts.heads import plain_estimate
from agents.parts.types import Array, Batch, Function, Scalar


def pessimistic(qs: Array, rho: float) -> Array:
    """Return the pessimistic value Q⁻ = mean − rho·std over the ensemble members of qs [K, ...]."""
    variance = qs.var(axis=0)
    # The square root's slope is infinite at 0, and must not reach the gradient where the members agree.
    # With a single member, that is everywhere.
    agree = variance == 0
    return qs.mean(axis=0) - rho * jnp.where(agree, 0, jnp.sqrt(jnp.where(agree, 1, variance)))


def regression_loss(values: Array, targets: Array, batch: Batch) -> Scalar:
    """Return the squared error to constant targets over the valid windows. For a critic, use `estimate(...).loss`."""
    return plain_estimate(values).loss(targets, batch)


def expectile_loss(difference: Array, expectile: float) -> Array:
    """Return the squared difference, weighted by 1 − expectile where it is negative and by expectile elsewhere."""
    return jnp.where(difference < 0, 1 - expectile, expectile) * jnp.square(difference)


def action_gradient(critic: Function, observations: Array, actions: Array, *time: Array | float) -> Array:
    """Return ∇_a mean Q(s, a), the gradient of the ensemble's mean value, for each row."""
    return jax.grad(lambda a: critic(observations, a, *time).mean(axis=0).sum())(actions)


def best_action(candidates: Array, scores: Array) -> Array:
    """Return the action among candidates [N, ..., A] that has the highest of scores [N, ...]."""
    return jnp.take_along_axis(candidates, scores.argmax(axis=0)[None, ..., None], axis=0)[0]
