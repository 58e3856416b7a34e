"""Differentiates a network at inputs where it has already run, without repeating its matrix products.

QAM's adjoint needs the flow's Jacobian at each of a path's T points, one after another. With this file, the T forward
passes run as one batch, which takes a tenth of the GPU kernels. A plain function of (observations, x, t) may be given
in place of a network, and is then simply computed again.
"""

from typing import Any

import jax
from jax.lax import stop_gradient
from jax.tree_util import Partial

from agents.parts.fast_layers import PRODUCTS
from agents.parts.networks import Bound
from agents.parts.types import Array, Function

Memory = dict[str, Any]


def remember(network: Function, *inputs: Array) -> tuple[Array, Memory]:
    """Return the network's output as a constant, and the memory that `recall` needs."""
    if isinstance(network, Bound):
        return stop_gradient(network(*inputs, mutable=PRODUCTS))
    return stop_gradient(network(*inputs)), {}


def recall(network: Function, memory: Memory, *inputs: Array) -> Array:
    """Return `network(*inputs)` with all its derivatives. Give it the network and inputs that were remembered."""
    if isinstance(network, Bound):
        return network.func(network.args[0] | memory, *inputs)
    return network(*inputs)


def transposed_jacobians(velocity: Function, observations: Array, points: Array, times: Array) -> Function:
    """Return the T functions g ↦ (∂v/∂x)ᵀ·g at points [T, B, A], stacked so that a `scan` takes them in turn."""

    def pull_back(memory: Memory, x: Array, t: Array, g: Array) -> Array:
        return jax.vjp(lambda x: recall(velocity, memory, observations, x, t), x)[1](g)[0]

    _, memories = jax.vmap(lambda x, t: remember(velocity, observations, x, t))(points, times)
    return Partial(pull_back, memories, points, times)
