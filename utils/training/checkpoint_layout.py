"""What a checkpoint holds. A run's whole state is the agent, the step, the online data and a pending evaluation."""

from agents.parts.base import Agent
from utils.policies.export import snapshot, without_optimiser
from utils.storage.checkpoints import Checkpoint, named_arrays
from utils.training.background_evaluator import PendingEvaluation
from utils.training.trainee import Trainee


def capture(trainee: Trainee, pending: PendingEvaluation | None, seconds: float) -> Checkpoint:
    """A copy, which another thread can write while training goes on."""
    online, arrays = trainee.experience.state()
    arrays |= named_arrays("agent", snapshot(trainee.agent))
    if pending and pending.step != trainee.step:
        arrays |= named_arrays("pending", pending.agent)
    facts = {
        "step": trainee.step,
        "resumable": True,
        "pending_evaluation": pending.step if pending else None,
        "shard": trainee.data.shard_at(trainee.step + 1),
        "online": online,
        "seconds": seconds,
    }
    return Checkpoint(facts, arrays)


def restore(trainee: Trainee, checkpoint: Checkpoint) -> tuple[int, Agent] | None:
    """Returns the step and the agent of the evaluation that was pending."""
    trainee.step, pending = checkpoint.facts["step"], checkpoint.facts["pending_evaluation"]
    trainee.agent = checkpoint.restore("agent", trainee.starts.outline(trainee.step))
    trainee.experience.restore(checkpoint)
    if pending is None:
        return None
    like = without_optimiser(trainee.agent)
    return pending, like if pending == trainee.step else checkpoint.restore("pending", like)
