"""The loop for a GPU, which stops to ask the host at every turn of a loop whose length XLA doesn't know.

So each phase has one program of a fixed length, and the updates that a call doesn't want are made and thrown away.
Every update of a phase then runs the same code, however steps are grouped.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from agents.parts.base import Agent
from agents.parts.gpu_forms import for_gpu
from agents.parts.types import Array, Batch, Metrics, Shapes
from utils.compute.fused_loop import Outcome, explore, run_updates, sample
from utils.compute.jax_setup import is_jit_off, on_cpu
from utils.compute.packing import Packed
from utils.compute.replay_buffer import ReplayBuffer, insert, no_transitions

BLOCK = 50  # offline updates a call
SMALL = 8192  # numbers in an array


def uses_blocks() -> bool:
    """A CPU never waits for its host, so there a loop of any length costs nothing, and wastes no update."""
    return {"0": False, "1": True}.get(os.environ.get("QAM_BLOCKS", ""), not on_cpu()) and not is_jit_off()


class Chunk(NamedTuple):
    """What the host sends after a chunk's steps."""

    fresh: ReplayBuffer
    updates: Array | np.int32
    observation: Array | np.ndarray  # where the next chunk starts
    step: Array | np.int32  # and when
    uniformly: Array | np.bool_

    @classmethod
    def empty(cls, shapes: Shapes) -> "Chunk":
        observation = np.zeros(shapes.observation_dim, np.float32)
        return cls(no_transitions(shapes), np.int32(0), observation, np.int32(0), np.False_)


def _join_small(agent: Agent) -> tuple[Any, Callable[[Any], Agent]]:
    """With its biases and the like end to end, so that one kernel updates them all. And the way back."""
    leaves, structure = jax.tree.flatten(agent)
    small, unravel = ravel_pytree({n: x for n, x in enumerate(leaves) if x.size <= SMALL and x.dtype == np.float32})
    large = {n: x for n, x in enumerate(leaves) if x.size > SMALL or x.dtype != np.float32}
    return (small, large), lambda parts: jax.tree.unflatten(structure, jax.tree.leaves(unravel(parts[0]) | parts[1]))


def _updates(
    agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, sizes: Array, wanted: Array
) -> tuple[Agent, Metrics]:
    """One for each of `sizes`, the online transitions that it may see. Returns each one's losses."""
    turns, (joined, split) = jnp.arange(len(sizes)), _join_small(agent)

    def draw(turn: Array, size: Array) -> Batch:
        return sample(agent.replace(step=agent.step + turn), offline, online._replace(size=size))[0]

    def update(joined: Any, inputs: tuple[Batch, Array]) -> tuple[Any, Packed]:
        batch, is_wanted = inputs
        moved, losses = split(joined).update(batch)
        return jax.tree.map(partial(jnp.where, is_wanted), _join_small(moved)[0], joined), Packed.of(losses)

    with for_gpu(True):
        joined, losses = jax.lax.scan(update, joined, (jax.vmap(draw)(turns, sizes), turns < wanted))
    return split(joined), jax.vmap(Packed.unpack)(losses)


@partial(jax.jit, donate_argnames="agent")
def run_block(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, updates: Array) -> tuple[Agent, Packed]:
    """Up to BLOCK updates."""
    agent, losses = _updates(agent, offline, online, jnp.full(BLOCK, online.size), updates)
    return agent, Packed.of(losses)


@partial(jax.jit, static_argnames="updates_a_step", donate_argnames=("agent", "online"))
def run_chunk(
    agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, sent: Packed, updates_a_step: int
) -> tuple[Agent, ReplayBuffer, Packed]:
    """Adds a `Chunk`'s transitions and learns from them, as `run_updates` does. Then it chooses the next actions."""
    chunk: Chunk = sent.unpack()
    online, turns = insert(online, chunk.fresh), jnp.arange(agent.shapes.chunk_length * updates_a_step)
    sizes = online.size + jnp.minimum(turns // updates_a_step + 1, chunk.fresh.size)
    agent, losses = _updates(agent, offline, online, sizes, jnp.asarray(chunk.updates))
    actions = explore(agent, chunk.observation, chunk.step, chunk.uniformly)
    return agent, online._replace(size=online.size + chunk.fresh.size), Packed.of((losses, actions))


def outcome_of(losses: dict[str, np.ndarray], updates: int) -> tuple[Outcome, dict[str, np.ndarray]]:
    """On the host, as `run_and_sum` gives it: up to the first update whose loss is not finite."""
    is_finite = np.isfinite(np.stack(list(losses.values()))[:, :updates]).all(axis=0)
    done = updates if is_finite.all() else int(is_finite.argmin()) + 1
    last = {name: x[done - 1] for name, x in losses.items() if done}
    return Outcome(done, last), {name: x[:done].sum() for name, x in losses.items()}


def train_offline(
    agent: Agent, online: ReplayBuffer, offline: ReplayBuffer, updates: int
) -> tuple[Agent, ReplayBuffer]:
    """For checks and benchmarks: by the loop that a run would use on this device."""
    while updates:
        if uses_blocks():
            agent, losses = run_block(agent, offline, online, np.int32(min(updates, BLOCK)))
            outcome = outcome_of(jax.device_get(losses).unpack(), min(updates, BLOCK))[0]
        else:
            arguments = offline, no_transitions(agent.shapes), np.int32(updates), np.False_
            agent, online, outcome = run_updates(agent, online, *arguments)
        if not np.isfinite(list(outcome.losses.values())).all():
            raise FloatingPointError(f"A loss is not finite: {outcome.losses}")
        updates -= int(outcome.updates)
    return agent, online
