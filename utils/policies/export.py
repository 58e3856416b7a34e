"""Makes copies of an agent that only need to act: a snapshot to evaluate, and a file for other programs."""

import jax
import jax.numpy as jnp

from agents.parts.base import Agent
from agents.parts.types import Array
from envs.simulators.environment import Spaces
from utils.compute.executed_steps import executed_part
from utils.storage.checkpoints import Tree, named_arrays


@jax.jit
def snapshot(tree: Tree) -> Tree:
    """Return a copy on the device. The copy stays valid after the original is donated to a training call."""
    return jax.tree.map(jnp.copy, tree)


def without_optimiser(agent: Agent) -> Agent:
    return agent.replace(opt_states={})


def unused_targets(agent: Agent) -> set[str]:
    """Return the names of the target arrays that acting doesn't read. They are found by tracing the sampler."""
    agent = without_optimiser(agent)
    observations = agent.shapes.blank_observations(1)
    try:
        used = jax.export.export(type(agent).sample_actions)(agent, observations, agent.key).module_kept_var_idx
    except (NotImplementedError, ValueError):  # The sampler calls back to the host, as jax.debug.print does.
        return set()
    names = enumerate(named_arrays("agent", agent))
    return {name for index, name in names if index not in used and name.startswith("agent/targets/")}


def export_policy(agent: Agent, spaces: Spaces) -> bytes:
    """Return the agent's policy as a serialised JAX function, whose actions are in the environment's units and bounds.

    The function is policy(observations [B, D], key uint32[2]) → actions [B, H, action_dim], where B is the size of the
    batch, D the size of an observation with all its stacked frames, and H the number of actions to take. With cameras,
    the observations are uint8 images, or a dict, as `Agent.sample_actions` takes them.
    """

    def policy(observations: Array, key: Array) -> Array:
        return spaces.to_environment(executed_part(agent, agent.sample_actions(observations, key)))

    (batch,) = jax.export.symbolic_shape("batch")
    observations = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((batch, *x.shape), x.dtype), agent.shapes.blank_observations()
    )
    exporter = jax.export.export(jax.jit(policy), platforms=("cpu", "cuda", "tpu"))
    return bytes(exporter(observations, jax.ShapeDtypeStruct((2,), jnp.uint32)).serialize())
