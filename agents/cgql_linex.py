"""CGQL-Linex: CGQL-MSE with the Linex loss, whose minimum is the soft maximum q = log E[exp(τ·y)]/τ.

With d = τ·(y − q), the loss is exp(d) + τ·q where d ≤ 5, and d beyond.
"""

import jax.numpy as jnp

from agents import cgql_mse
from agents.parts.types import Array

LARGEST_EXPONENT = 5.0


def linex(q: Array, y: Array, inv_temp: float) -> Array:
    d = inv_temp * (y - q)
    small = d <= LARGEST_EXPONENT
    # The inner `where` keeps an overflow in the branch not taken out of the gradient.
    return jnp.where(small, jnp.exp(jnp.where(small, d, 0)) + inv_temp * q, d)


class CGQLLinex(cgql_mse.CGQLMSE):
    tuned_as = "cgql_linex"

    def noisy_error(self, q: Array, y: Array) -> Array:
        return linex(q, y, self.config.inv_temp)
