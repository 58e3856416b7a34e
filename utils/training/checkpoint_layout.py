"""What a checkpoint holds. A run's whole state is the agent, the step, the online data and a pending evaluation.

For an agent that defines `window_weights`, it also includes those weights.
"""

import jax.numpy as jnp
import numpy as np

from agents.parts.base import Agent
from utils.compute.learner import Learner
from utils.compute.weighted_draws import WindowWeights
from utils.policies.export import snapshot, without_optimiser
from utils.runs.agent_factory import AgentFactory
from utils.storage.checkpoints import Checkpoint, named_arrays
from utils.training.background_evaluator import PendingEvaluation
from utils.training.online_buffer import OnlineBuffer


def make_checkpoint(
    learner: Learner, online_buffer: OnlineBuffer, pending: PendingEvaluation | None, shard: int, seconds: float
) -> Checkpoint:
    """Return a copy of the run's state, which another thread can write while training goes on."""
    online_facts, arrays = online_buffer.state()
    arrays |= named_arrays("agent", snapshot(learner.agent))
    if learner.weights:
        arrays |= named_arrays("weights", snapshot(learner.weights))
    if pending and pending.step != learner.step:  # At the same step, the agent under evaluation is the one above.
        arrays |= named_arrays("pending", pending.agent)
    facts = {
        "step": learner.step,
        "resumable": True,
        "pending_evaluation": pending.step if pending else None,
        "shard": shard,
        "online": online_facts,
        "seconds": seconds,
    }
    return Checkpoint(facts, arrays)


def restore_weights(checkpoint: Checkpoint, equal: WindowWeights) -> WindowWeights:
    """Return the checkpoint's weights of windows. A source keeps its `equal` weights if the checkpoint's don't fit it.

    That happens at the start of a shard, and after --resume with other data or another agent.
    """
    trees = []
    for index, tree in enumerate(equal.trees):
        leaves = checkpoint.arrays.get(f"weights/trees/{index}/0")
        has_same_windows = leaves is not None and np.array_equal(leaves > 0, np.asarray(tree[0]) > 0)
        trees.append(checkpoint.restore(f"weights/trees/{index}", tree) if has_same_windows else tree)
    return WindowWeights(tuple(trees), jnp.array(checkpoint.arrays.get("weights/largest", equal.largest)))


def restore_agents(checkpoint: Checkpoint, factory: AgentFactory) -> tuple[Agent, tuple[int, Agent] | None]:
    """Return the agent in training. If an evaluation was unfinished, also return its step and its agent."""
    step, pending_step = checkpoint.facts["step"], checkpoint.facts["pending_evaluation"]
    agent = checkpoint.restore("agent", factory.outline(step))
    if pending_step is None:
        return agent, None
    if pending_step == step:
        return agent, (step, agent)
    return agent, (pending_step, checkpoint.restore("pending", without_optimiser(agent)))
