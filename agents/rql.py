"""RQL: reversal Q-learning (Oberai, Park and Levine, 2026, arXiv 2606.17551).

Each Euler step is a decision, so the critic V(s, x, t) values half-made actions, and V(s, a, 1) is Q. Running the flow
backward from the data's action supplies those points, and each is an expectile of R + γ^H·m·V̄⁻(s', z', 0). The flow
clones the data and climbs V by one step:

    α·(v(s, x_t, t) − (a − z))² − mean V(s, x_t + δ·v, t + δ),    δ = min(1/T, 1 − t)

It is scored with the flow's slow target copy, and explores with the flow itself.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.cgql import timed_ensemble
from agents.parts.base import Agent
from agents.parts.config import FlowConfig, Fraction, NonNegative, PositiveFraction
from agents.parts.critics import pessimistic
from agents.parts.flows import integrate, interpolate
from agents.parts.gpu_forms import scan
from agents.parts.networks import Network, estimate, flow
from agents.parts.types import Array, Batch, Function, Key, Loss, Params, Scalar, total


class Config(FlowConfig):
    alpha: NonNegative = 1.0  # α, the weight of the behaviour-cloning loss
    kappa: Fraction = 0.5  # κ, the critic's expectile; 0.5 is the mean
    policy_tau: PositiveFraction = 0.001  # the update rate of the flow's target copy; a short run needs a higher one


def reverse(velocity: Function, observations: Array, actions: Array, depths: Array, steps: int) -> Array:
    """Run the flow backward from the action at t = 1 to t = 1 − d, in T Euler steps, where d is each row's depth."""

    def step(x: Array, index: Array) -> tuple[Array, None]:
        return x - depths / steps * velocity(observations, x, 1 - index * depths / steps), None

    return scan(step, actions, jnp.arange(steps))[0]


class RQL(Agent):
    config: Config
    tuned_as = "rql"

    critic = Network(timed_ensemble, target=True)  # V(s, x, t = 1)
    policy = Network(flow, target=True)  # v

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        critic_key, flow_key = jax.random.split(key)
        x, t, noise = interpolate(batch.actions, flow_key)
        velocity, step = self.policy(params)(batch.observations, x, t), jnp.minimum(1 / self.config.flow_steps, 1 - t)
        ahead = self.critic(stop_gradient(params))(batch.observations, x + step * velocity, t + step)
        errors = jnp.square(velocity - (batch.actions - noise)).mean(axis=-1)
        return total(
            critic=self.reversal_loss(params, batch, critic_key),
            policy_cloning=self.config.alpha * (batch.valid * errors).mean(),
            policy_value=-(batch.valid * ahead).mean(),
        )

    def reversal_loss(self, params: Params, batch: Batch, key: Key) -> Scalar:
        anywhere_key, grid_key, noise_key = jax.random.split(key, 3)
        steps, kappa, size = self.config.flow_steps, self.config.kappa, len(batch.actions)
        on_grid = jax.random.randint(grid_key, (size - size // 2, 1), 0, steps + 1) / steps
        depths = jnp.concatenate([jax.random.uniform(anywhere_key, (size // 2, 1)), on_grid])
        x = reverse(self.policy(stop_gradient(params)), batch.observations, batch.actions, depths, steps)
        v = estimate(self.critic(params), batch.observations, x, 1 - depths)
        at_start = self.critic(self.targets)(batch.next_observations, self.noise(x, noise_key), 0.0)
        target = self.backup(batch, pessimistic(at_start, self.config.rho))
        return (batch.valid * jnp.where(target < v.values, 1 - kappa, kappa) * v.error(target)).mean()

    def target_rate(self, network: str) -> float:
        return self.config.policy_tau if network == "policy" else self.config.tau

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        return integrate(self.policy(self.targets), observations, self.noise(observations, key), self.config.flow_steps)

    def exploration_actions(self, params: Params, observations: Array, key: Key) -> Array:
        return self.replace(targets=params).choose(params, observations, key)
