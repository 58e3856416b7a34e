"""The memoryless SDE of adjoint matching. Times are shifted by h = 1/T, which keeps t = 0 finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.flows import UNROLLED_STEPS
from agents.parts.reuse import Memory, recall, remember
from agents.parts.types import Array, Function, Scalar


class Path(NamedTuple):
    points: Array  # x_i [T, B, A]
    times: Array  # t_i [T, 1, 1]
    gaps: Array  # (v_θ − v̄_β)(s, x_i, t_i) [T, B, A]
    end: Array  # x_T [B, A]

    @property
    def sigmas(self) -> Array:
        return noise_scale(self.times, 1 / len(self.times))

    def kl(self) -> Scalar:
        """From the behaviour flow's paths to the policy's: the mean over the batch of Σ_i (2h/σ_i²)·‖v_θ − v̄_β‖²."""
        return (2 / len(self.times) * jnp.square(self.gaps / self.sigmas)).sum(axis=(0, -1)).mean()


def noise_scale(t: Array, h: float) -> Array:
    return jnp.sqrt(2 * (1 - t + h) / (t + h))


def sample_path(
    policy: Function, behaviour: Function, observations: Array, noise: Array, *, differentiable: bool = False
) -> Path:
    """Runs the policy's SDE on noise [T, B, A], whose first row is x_0. The last step is the behaviour's, by the ODE.

    The gaps always depend on the policy's parameters. The points are constants unless `differentiable`.
    """
    h = 1 / len(noise)
    times = h * jnp.arange(len(noise)).reshape(-1, 1, 1)

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Memory]]:
        t, epsilon = inputs
        velocity, memory = (policy(observations, x, t), {}) if differentiable else remember(policy, observations, x, t)
        return x + h * (2 * velocity - x / (t + h)) + h**0.5 * noise_scale(t, h) * epsilon, (x, velocity, memory)

    # The last turn is only for its velocity, so the noise that it is given goes nowhere.
    inputs, unroll = (times, jnp.roll(noise, -1, axis=0)), UNROLLED_STEPS if differentiable else 1
    visited: tuple[Array, Array, Memory] = jax.lax.scan(step, noise[0], inputs, unroll=unroll)[1]
    points, velocities, memories = visited
    if not differentiable:
        points = stop_gradient(points)
        velocities = jax.vmap(lambda memory, x, t: recall(policy, memory, observations, x, t))(memories, points, times)
    base = behaviour(observations, points, times)
    return Path(points, times, velocities - base, points[-1] + h * base[-1])
