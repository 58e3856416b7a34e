"""Prioritised replay (Schaul et al., 2016): a window is drawn in proportion to |δ|^α, where δ is its TD error.

That biases the losses, so each window is weighted by (N·P)^−β, where N·P is how much more often it is drawn.
"""

from typing import Any

import jax
import jax.numpy as jnp

from agents import qam
from agents.parts.config import Fraction, Keys
from agents.parts.types import Array, Batch, Key, Loss, Metrics, Params, Scalar, noted, total

SMALLEST_ERROR = 1e-3  # A window with no error must still be drawn now and then.


class Exponents(Keys):
    priority_exponent: Fraction = 0.6  # α, how strongly large errors are preferred; 0 draws uniformly
    importance_exponent: Fraction = 0.4  # β, how much of the bias is undone; 1 undoes all of it


class WithPriorities:  # Mix this into any agent, and Exponents into its config.
    def loss(self: Any, params: Params, batch: Batch, key: Key) -> Loss:
        importance = batch.draw_ratios**-self.config.importance_exponent
        parent_loss = super().loss  # type: ignore[misc]

        def critic_term(weights: Array) -> tuple[Scalar, Loss]:
            loss = parent_loss(params, batch._replace(valid=batch.valid * weights), key)
            return loss.terms["critic"], loss

        # Every agent's critic term is the mean of valid·error. So its slope in a window's weight is that window's
        # squared error over the batch size, whichever target the agent uses.
        slopes, loss = jax.grad(critic_term, has_aux=True)(importance / importance.mean())
        return total(loss, noted(td_errors=jnp.sqrt(len(slopes) * slopes), largest_draw_ratio=batch.draw_ratios.max()))

    def window_weights(self: Any, notes: Metrics) -> Array:
        return (notes["td_errors"] + SMALLEST_ERROR) ** self.config.priority_exponent


class Config(Exponents, qam.Config):
    pass


class PrioritisedQAM(WithPriorities, qam.QAM):
    config: Config
