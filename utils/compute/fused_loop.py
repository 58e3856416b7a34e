"""The compiled loop for a CPU: any number of steps in one call, the same one offline and online."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.types import Array, Batch, Metrics, key_for
from utils.compute.jax_setup import is_jit_off
from utils.compute.replay_buffer import ReplayBuffer, draw_starts, insert, read_windows


class Outcome(NamedTuple):
    updates: Array | int  # fewer than asked for only if a loss stopped being finite
    losses: dict[str, Any]  # of the last update


def sample(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, purpose: str = "batch") -> tuple[Batch, Array]:
    """The batch of the agent's next update, and the share of it that is online data."""
    config, horizon = agent.config, agent.shapes.horizon
    key = key_for(agent.key, purpose, agent.step)
    starts = draw_starts(offline, online, key, config.batch_size, horizon, config.offline_share)
    batch = read_windows(offline, online, starts, horizon, config.discount)
    return batch._replace(actions=agent.shapes.own_part(batch.actions)), batch.is_online.mean()


@partial(jax.jit, donate_argnames=("agent", "online"))
def run_updates(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, fresh: ReplayBuffer, updates: Array, measure: Array
) -> tuple[Agent, ReplayBuffer, Outcome]:
    """Adds the fresh transitions and makes `updates` updates, shared evenly among them.

    An update sees the transitions up to its own, just as if each were added and trained on in turn. The counts are
    arguments, so no length of call compiles anew. With `measure`, the last update also takes the gradient's norm.
    """
    return run_and_sum(agent, online, offline, fresh, updates, measure)[:3]


@partial(jax.jit, donate_argnames=("agent", "online"))
def run_and_sum(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, fresh: ReplayBuffer, updates: Array, measure: Array
) -> tuple[Agent, ReplayBuffer, Outcome, Metrics]:
    """`run_updates`, with each loss's sum over the updates."""
    online = insert(online, fresh)
    updates_a_step = jnp.maximum(updates // jnp.maximum(fresh.size, 1), 1)

    def update(carry: tuple[Agent, Outcome, Array]) -> tuple[Agent, Outcome, Array]:
        agent, (done, _), sums = carry
        seen = online._replace(size=online.size + jnp.minimum(done // updates_a_step + 1, fresh.size))
        agent, losses = agent.update(sample(agent, offline, seen)[0], measure & (done + 1 == updates))
        return agent, Outcome(done + 1, losses), sums + jnp.stack(jax.tree.leaves(losses))

    def goes_on(carry: tuple[Agent, Outcome, Array]) -> Array:
        done, losses = carry[1]
        return (done < updates) & jnp.isfinite(jnp.stack(list(losses.values()))).all()

    start = Outcome(jnp.int32(0), {"": jnp.float32(0)}), jnp.zeros(1)
    if not is_jit_off():  # where a breakpoint would first stop in this trace, with no values
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(update, (agent, *start))[1:])
    agent, outcome, sums = jax.lax.while_loop(goes_on, update, (agent, *start))
    by_name = dict(zip(sorted(outcome.losses), sums, strict=True))
    return agent, online._replace(size=online.size + fresh.size), outcome, by_name


@jax.jit
def explore(agent: Agent, observation: Array, step: Array, uniformly: Array) -> Array:
    key = key_for(agent.key, "online action", step)
    actions = agent.exploration_actions(agent.params, agent.standardise(observation), key)
    return jnp.where(uniformly, jax.random.uniform(key, actions.shape, minval=-1), actions)


@jax.jit
def diagnose(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer) -> Metrics:
    batch, online_share = sample(agent, offline, online, "diagnostics batch")
    return agent.diagnostics(batch, key_for(agent.key, "diagnostics", agent.step)) | {"online_share": online_share}
