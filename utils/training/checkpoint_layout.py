"""What a checkpoint holds. A run's whole state is the agent, the step, the online data and a pending evaluation."""

from agents.parts.base import Agent
from utils.compute.learner import Learner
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


def restore_agents(checkpoint: Checkpoint, factory: AgentFactory) -> tuple[Agent, tuple[int, Agent] | None]:
    """Return the agent in training. If an evaluation was unfinished, also return its step and its agent."""
    step, pending_step = checkpoint.facts["step"], checkpoint.facts["pending_evaluation"]
    agent = checkpoint.restore("agent", factory.outline(step))
    if pending_step is None:
        return agent, None
    if pending_step == step:
        return agent, (step, agent)
    return agent, (pending_step, checkpoint.restore("pending", without_optimiser(agent)))
