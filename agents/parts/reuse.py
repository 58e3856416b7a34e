"""Differentiating a network where it has already run, without its matrix products running again.

A path's T steps must run one after another in one direction only. This lets the other be a single batched pass, which
is a tenth of the kernels. Any other function of (observations, x, t) works too, and is simply computed again.
"""

from typing import Any

import jax
from jax.lax import stop_gradient
from jax.tree_util import Partial

from agents.parts.layers import PRODUCTS
from agents.parts.networks import Bound
from agents.parts.types import Array, Function

Memory = dict[str, Any]


def remember(network: Function, *inputs: Array) -> tuple[Array, Memory]:
    """The network's output as a constant, and what `recall` needs."""
    return stop_gradient(network(*inputs, mutable=PRODUCTS) if isinstance(network, Bound) else (network(*inputs), {}))


def recall(network: Function, memory: Memory, *inputs: Array) -> Array:
    """`network(*inputs)` with all its derivatives. The network and the inputs must be those that were remembered."""
    return network.func(network.args[0] | memory, *inputs) if isinstance(network, Bound) else network(*inputs)


def transposed_jacobians(velocity: Function, observations: Array, points: Array, times: Array) -> Function:
    """The T functions g ↦ (∂v/∂x)ᵀ·g at points [T, B, A], stacked, for `jax.lax.scan` to take in turn."""

    def pull_back(memory: Memory, x: Array, t: Array, g: Array) -> Array:
        return jax.vjp(lambda x: recall(velocity, memory, observations, x, t), x)[1](g)[0]

    _, memories = jax.vmap(lambda x, t: remember(velocity, observations, x, t))(points, times)
    return Partial(pull_back, memories, points, times)
