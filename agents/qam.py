"""QAM: Q-learning with adjoint matching (Li and Levine, 2026).

The policy flow v_θ is trained to sample π(a | s) ∝ π_β(a | s)·exp(τ·Q(s, a)), where π_β is a behaviour flow v_β fitted
to the data. The critic's gradient at the end of a noisy path is carried back along it, through v_β alone, and v_θ
regresses on the result. Nothing is differentiated through the policy's own sampler.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.base import Agent
from agents.parts.config import FlowConfig, NonNegative
from agents.parts.critics import action_gradient
from agents.parts.flows import clip, flow_matching_loss, integrate
from agents.parts.gpu_forms import scan
from agents.parts.memoryless import ExactSteps, Path, exact_steps, sample_exact_path, sample_path
from agents.parts.networks import Network, flow
from agents.parts.reuse import transposed_jacobians
from agents.parts.types import Array, Batch, Function, Key, Loss, Params, noted, total


class Config(FlowConfig):
    inv_temp: NonNegative = 1.0  # τ: how much to favour a high Q. 0 is behaviour cloning.
    sde: Literal["euler", "exact"] = "euler"  # Noisy paths in training: euler (paper) or exact (less error).
    clip_grad: bool = True


def end_gradient(critic: Function, observations: Array, end: Array) -> Array:
    """Return ∇_x mean Q(s, clip(x)) at the path's end. It is zero in the dimensions that are clipped."""
    return action_gradient(lambda s, x: critic(s, clip(x)), observations, end)


def lean_adjoint(behaviour: Function, observations: Array, path: Path, last: Array) -> Array:
    """Return the adjoints g_i, by carrying g_T = `last` backward along a path of Euler steps.

    g_i = g_{i+1} + h·J_iᵀ·g_{i+1}, where J_i = ∂/∂x [2·v(s, x, t_i + h) − x/(t_i + h)] at x_i.
    """
    h = 1 / len(path.times)
    jacobians = transposed_jacobians(behaviour, observations, path.points, path.times + h)

    def step(adjoint: Array, point: tuple[Function, Array]) -> tuple[Array, Array]:
        transposed_jacobian, t = point
        adjoint = adjoint + h * (2 * transposed_jacobian(adjoint) - adjoint / (t + h))
        return adjoint, adjoint

    return scan(step, last, (jacobians, path.times), reverse=True)[1]


def exact_adjoint(behaviour: Function, observations: Array, path: Path, last: Array) -> Array:
    """Return the adjoints of a path of exact steps: g_i = (a_i + b_i·∂x̂/∂x)ᵀ·g_{i+1}, where x̂ = x + (1 − t_i)·v.

    They are scaled so that the gap v_θ − v̄_β that minimises the loss is −g_i·(1 − t)/t.
    """
    steps = exact_steps(len(path.times))
    jacobians = transposed_jacobians(behaviour, observations, path.points, path.times)

    def step(adjoint: Array, point: tuple[Function, Array, ExactSteps]) -> tuple[Array, Array]:
        transposed_jacobian, t, (a, b, _, _) = point
        adjoint = a * adjoint + b * (adjoint + (1 - t) * transposed_jacobian(adjoint))
        return adjoint, adjoint

    adjoints = scan(step, last, (jacobians, path.times, steps), reverse=True)[1]
    return 2 * (1 - steps.start) / (steps.start * path.sigmas**2) * adjoints


def path_and_adjoint(config: FlowConfig) -> tuple[Function, Function]:
    """Return the path sampler and the adjoint function that the config's `sde` key chooses."""
    is_exact = getattr(config, "sde", "euler") == "exact"
    return (sample_exact_path, exact_adjoint) if is_exact else (sample_path, lean_adjoint)


def adjoint_matching_loss(path: Path, adjoints: Array, sigmas: Array) -> Loss:
    """Return the batch mean of Σ_i ‖2·(v_θ − v̄_β)/σ_i + σ_i·g_i‖², where g_i are the adjoints."""
    errors = 2 * path.gaps / sigmas + sigmas * stop_gradient(adjoints)
    return total(
        noted(path_kl=path.kl(), adjoint_norm=jnp.linalg.norm(adjoints, axis=-1).mean()),
        policy=jnp.square(errors).sum(axis=(0, -1)).mean(),
    )


class QAM(Agent):
    config: Config
    tuned_as = "qam"

    behaviour = Network(flow, target=True)  # v_β
    policy = Network(flow)  # v_θ

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        td_key, flow_key, path_key = jax.random.split(key, 3)
        path_noise = jax.random.normal(path_key, (self.config.flow_steps, *batch.actions.shape))
        return total(
            self.policy_loss(params, batch.observations, path_noise),
            critic=self.td_loss(params, batch, td_key),
            behaviour=flow_matching_loss(self.behaviour(params), batch, flow_key),
        )

    def policy_loss(self, params: Params, observations: Array, noise: Array) -> Loss:
        behaviour, (sample, adjoint) = self.behaviour(self.targets), path_and_adjoint(self.config)
        path = sample(self.policy(params), behaviour, observations, noise)
        last = -self.config.inv_temp * end_gradient(self.critic(self.targets), observations, path.end)
        return adjoint_matching_loss(path, adjoint(behaviour, observations, path, last), path.sigmas)

    def flow_actions(self, params: Params, observations: Array, noise: Array) -> Array:
        velocity = self.policy(params) if self.config.inv_temp > 0 else self.behaviour(params)
        return integrate(velocity, observations, noise, self.config.flow_steps)

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return self.flow_actions(params, observations, self.noise(observations, key))
