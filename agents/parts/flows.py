"""The flow-matching loss, and the integration of a flow from noise to an action."""

import jax
import jax.numpy as jnp

from agents.parts.gpu_forms import UNROLLED_STEPS, scan  # noqa: F401
from agents.parts.types import Array, Batch, Function, Key, Scalar


def clip(actions: Array) -> Array:
    return jnp.clip(actions, -1, 1)


def interpolate(actions: Array, key: Key) -> tuple[Array, Array, Array]:
    """Return (x, t, z), where x = (1 − t)·z + t·a is a random point on the line from noise z to each action a."""
    noise_key, time_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, actions.shape)
    t = jax.random.uniform(time_key, (*actions.shape[:-1], 1))
    return (1 - t) * noise + t * actions, t, noise


def flow_matching_loss(velocity: Function, batch: Batch, key: Key, weights: Array | float = 1.0) -> Scalar:
    """Return the loss that fits the flow to the batch's actions: (v(s, x, t) − (a − z))², weighted by sample."""
    x, t, noise = interpolate(batch.actions, key)
    errors = jnp.square(velocity(batch.observations, x, t) - (batch.actions - noise)).mean(axis=-1)
    return (batch.valid * weights * errors).mean()


def euler(
    velocity: Function, observations: Array, x: Array, steps: int, first: int = 0, *, unroll: bool = False
) -> Array:
    """Return x at t = 1, after Euler steps of size 1/steps from t = first/steps.

    With `unroll`, compiling is slower but differentiating is faster, because no activations are stacked and unstacked.
    """
    if first == steps:
        return x

    def step(x: Array, t: Array) -> tuple[Array, None]:
        return x + velocity(observations, x, t) / steps, None

    return scan(step, x, jnp.arange(first, steps) / steps, unroll=unroll)[0]


def integrate(velocity: Function, observations: Array, noise: Array, steps: int, *, unroll: bool = False) -> Array:
    """Return the action that the flow carries the noise to, clipped to [-1, 1]. Formulas write this as ODE(v, z)."""
    return clip(euler(velocity, observations, noise, steps, unroll=unroll))
