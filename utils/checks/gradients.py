"""The contract's checks of an agent's gradients, which look at each loss term separately."""

from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.base import Agent
from agents.parts.images import ENCODER
from agents.parts.types import Batch, Metrics, Params, Shapes
from utils.checks.contract_violation import require
from utils.checks.differences import trees_equal


def _gradients_by_term(agent: Agent, batch: Batch) -> tuple[dict[str, Params], Metrics]:
    """Return the gradient of each loss term, and the value of each loss term."""

    def terms_twice(params: Params) -> tuple[Metrics, Metrics]:
        terms = agent.encoded_loss(params, batch, agent.key).terms
        return terms, terms  # JAX differentiates the first, and returns the second as it is.

    return jax.jacrev(terms_twice, has_aux=True)(agent.params)


_jitted_gradients_by_term = jax.jit(_gradients_by_term)


def require_terms_train_own_networks(agent: Agent, batch: Batch) -> None:
    """Require that each loss term trains only the network that its name starts with, and that every network trains."""
    gradients, values = jax.device_get(_jitted_gradients_by_term(agent, batch))
    frozen = {name for name, network in agent.networks(agent.config).items() if network.frozen}
    untrained = set(agent.params) - frozen
    for term, by_network in gradients.items():
        own_network = max((name for name in by_network if term.startswith(name)), key=len, default="")
        require(own_network, f"The term `{term}` must start with the name of its network: {', '.join(by_network)}.")
        if values[term] == 0:  # The config has switched this term off.
            continue
        for name, gradient in by_network.items():
            size = sum(np.abs(array).sum() for array in jax.tree.leaves(gradient))
            require(np.isfinite(size), f"The term `{term}` gives `{name}` a gradient that is not finite.")
            if name == own_network and name not in frozen:
                require(size > 0, f"The term `{term}` gives `{name}` no gradient.")
            else:
                require(size == 0, f"The term `{term}` also trains `{name}`. Use stop_gradient(params).")
        untrained.discard(own_network)
    require(not untrained, f"No term trains {', '.join(untrained)}. If none should, declare it with frozen=True.")


def require_terms_train_own_encoders(agent: Agent, batch: Batch) -> None:
    """Require that each loss term trains no image encoder but that of the network that it names."""
    gradients, values = jax.device_get(_jitted_gradients_by_term(agent, batch))
    frozen = {name for name, network in agent.networks(agent.config).items() if network.frozen}
    for term, by_network in gradients.items():
        own_network = max((name for name in by_network if term.startswith(name)), key=len, default="")
        for name, gradient in by_network.items():
            size = sum(np.abs(array).sum() for array in jax.tree.leaves(gradient.get(ENCODER)))
            if name != own_network:
                require(size == 0, f"The term `{term}` also trains the encoder of `{name}`. Use stop_gradient(params).")
            elif ENCODER in gradient and name not in frozen and values[term] != 0:
                require(np.isfinite(size), f"The term `{term}` gives its encoder a gradient that is not finite.")


def require_regression_by_head(agent: Agent, batch: Batch, config: Any) -> None:
    """Require that a critic learns through its head: with the head's error set to zero, no reward may reach it."""
    changed = batch._replace(returns=batch.returns + 1, rewards=batch.rewards + 1)
    head = type(agent.critic_head(config))
    with mock.patch.object(head, "error", lambda _, estimate, targets: 0 * estimate.values):
        # A new function makes jit trace the loss again, so that it sees the patched head.
        gradients = jax.jit(lambda *arguments: _gradients_by_term(*arguments)[0])
        before, after = gradients(agent, batch), gradients(agent, changed)
    for term in before:
        if "critic" in term:
            require(
                trees_equal(before[term], after[term]),
                f"The term `{term}` regresses a critic by an error of its own, which `critic_head` can't change. "
                "Write estimate(self.critic(params), observations, actions).loss(targets, batch).",
            )


def require_no_gradient_past_episode_end(agent: Agent, batch: Batch, shapes: Shapes) -> None:
    """Require that no gradient changes when the data past an episode's end changes. `shapes` describes the data."""
    batch = jax.device_get(batch)
    crosses_end = batch.valid == 0
    later_steps = np.arange(shapes.horizon) >= batch.steps_in_episode[:, None]
    later_actions = np.repeat(later_steps, shapes.action_dim, axis=1)
    window_actions = jnp.where(later_actions, -batch.window_actions, batch.window_actions)
    changed = batch._replace(
        actions=agent.shapes.own_part(window_actions),
        window_actions=window_actions,
        returns=batch.returns + crosses_end,
        next_observations=batch.next_observations + crosses_end[:, None],
        masks=np.where(crosses_end, 1 - batch.masks, batch.masks),
        rewards=batch.rewards + later_steps,
        step_observations=batch.step_observations + later_steps[..., None],
    )
    before, _ = _jitted_gradients_by_term(agent, jax.device_put(batch))
    after, _ = _jitted_gradients_by_term(agent, jax.device_put(changed))
    for term in before:
        require(trees_equal(before[term], after[term]), f"The term `{term}` must be weighted by batch.valid.")
