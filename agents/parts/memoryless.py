"""The memoryless SDE of adjoint matching, sampled by Euler steps or by exact ones.

A path has T steps of size h = 1/T. The formulas shift time by h, which keeps them finite at t = 0. v_θ is the policy's
flow, and v̄_β is the target copy of the behaviour flow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from agents.parts.gpu_forms import scan
from agents.parts.reuse import Memory, recall, remember
from agents.parts.types import Array, Function, Scalar


class Path(NamedTuple):
    """A batch of sampled paths from noise to actions, with the gap between the two flows at each point."""

    points: Array  # x_i [T, B, A]
    times: Array  # t_i [T, 1, 1]
    gaps: Array  # (v_θ − v̄_β)(s, x_i, t_i) [T, B, A]
    end: Array  # x_T [B, A]

    @property
    def sigmas(self) -> Array:
        """The SDE's noise scale σ_i at each step [T, 1, 1]."""
        return noise_scale(self.times, 1 / len(self.times))

    def kl(self) -> Scalar:
        """Return the KL of the policy's paths from the behaviour's: the batch mean of Σ_i (2h/σ_i²)·‖v_θ − v̄_β‖²."""
        return (2 / len(self.times) * jnp.square(self.gaps / self.sigmas)).sum(axis=(0, -1)).mean()


def noise_scale(t: Array, h: float) -> Array:
    """Return the SDE's noise scale σ at time t, for steps of size h."""
    return jnp.sqrt(2 * (1 - t + h) / (t + h))


def sample_path(
    policy: Function, behaviour: Function, observations: Array, noise: Array, *, differentiable: bool = False
) -> Path:
    """Run the policy's SDE on noise [T, B, A], whose first row is x_0, and return the path.

    The last step follows the behaviour flow's ODE, with no noise. The gaps always depend on the policy's parameters.
    The points are constants unless `differentiable` is true.
    """
    h = 1 / len(noise)
    times = h * jnp.arange(len(noise)).reshape(-1, 1, 1)

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Memory]]:
        t, epsilon = inputs
        velocity, memory = (policy(observations, x, t), {}) if differentiable else remember(policy, observations, x, t)
        return x + h * (2 * velocity - x / (t + h)) + h**0.5 * noise_scale(t, h) * epsilon, (x, velocity, memory)

    # The last iteration runs only to get its velocity, so the noise that it is given has no effect.
    points, velocities, memories = scan(step, noise[0], (times, jnp.roll(noise, -1, axis=0)), unroll=differentiable)[1]
    if not differentiable:
        points = stop_gradient(points)
        velocities = _recall_all(policy, memories, observations, points, times)
    base = behaviour(observations, points, times)
    return Path(points, times, velocities - base, points[-1] + h * base[-1])


def _recall_all(policy: Function, memories: Memory, observations: Array, points: Array, times: Array) -> Array:
    """Return the policy's differentiable velocities at all T points, reusing the products from sampling the path."""
    return jax.vmap(lambda memory, x, t: recall(policy, memory, observations, x, t))(memories, points, times)


class ExactSteps(NamedTuple):
    """The coefficients of the SDE's exact steps, each of shape [T, 1, 1].

    Given the finished action x̂, a step is x_{i+1} ~ N(a_i·x_i + b_i·x̂, s_i²).
    """

    a: Array
    b: Array
    s: Array
    start: Array  # Each step's time t_i. The first is h/2, because a step from t = 0 would forget x_0.


def exact_steps(steps: int) -> ExactSteps:
    index = np.arange(steps).reshape(-1, 1, 1)
    t, u = np.maximum(index, 0.5) / steps, (index + 1) / steps
    a = t / u * (1 - u) ** 2 / (1 - t) ** 2
    return ExactSteps(*(jnp.asarray(x, jnp.float32) for x in (a, u - a * t, (1 - u) * np.sqrt(1 - a * t / u), t)))


def sample_exact_path(policy: Function, behaviour: Function, observations: Array, noise: Array) -> Path:
    """Return a path as `sample_path` does, but by exact steps.

    Each step is taken around the policy's estimate of the finished action, x̂ = x + (1 − t)·v_θ.
    """
    times = jnp.arange(len(noise)).reshape(-1, 1, 1) / len(noise)

    def step(x: Array, inputs: tuple[Array, Array, ExactSteps]) -> tuple[Array, tuple[Array, Memory]]:
        t, epsilon, (a, b, s, _) = inputs
        velocity, memory = remember(policy, observations, x, t)
        return a * x + b * (x + (1 - t) * velocity) + s * epsilon, (x, memory)

    inputs = times, jnp.roll(noise, -1, axis=0), exact_steps(len(noise))  # The last step has s = 0.
    end, (points, memories) = scan(step, noise[0], inputs)
    velocities = _recall_all(policy, memories, observations, points, times)
    return Path(points, times, velocities - behaviour(observations, points, times), end)
