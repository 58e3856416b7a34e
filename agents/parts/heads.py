"""Critic heads, which define how a critic's outputs become a value and how they are fitted to a target.

Every regression of a critic goes through a head.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.types import Array, Batch, Scalar


def squared_error(q: Array, y: Array) -> Array:
    return jnp.square(q - y)


@dataclass(frozen=True)
class Head:
    """The default critic head: a single output that is the value, fitted by the squared error.

    For another kind of critic, subclass this and return it from the agent's `critic_head`.
    """

    size: int = 1  # The number of outputs of each ensemble member.

    def value(self, outputs: Array) -> Array:
        """Return the values [...] that the outputs [..., size] stand for."""
        return jnp.squeeze(outputs, -1)

    def error(self, estimate: "Estimate", targets: Array) -> Array:
        """Return the error of each ensemble member on each row, shaped as `estimate.values`."""
        return squared_error(estimate.values, targets)


class Estimate(NamedTuple):
    """A critic's prediction for some inputs, with the raw outputs and the head that are needed to train it."""

    values: Array  # [K, B]
    outputs: Array  # [K, B, size]
    head: Head

    def error(self, targets: Array) -> Array:
        """Return the head's error for each member and row. No gradient reaches the targets."""
        return self.head.error(self, stop_gradient(targets))

    def loss(self, targets: Array, batch: Batch) -> Scalar:
        """Return the mean error over the batch and any ensemble members. Invalid windows count as 0."""
        return (batch.valid * self.error(targets)).mean()


def plain_estimate(values: Array) -> Estimate:
    """Return plain values as an `Estimate` that is fitted by the squared error."""
    return Estimate(values, values[..., None], Head())
