"""Checks the length of an agent's chunk, and applies `executed_steps`, with which only a chunk's start is taken."""

from typing import Any

from agents.parts.base import Agent
from envs.host.errors import UserError


def executed_part(agent: Agent, chunks: Any) -> Any:
    """Return the actions to take, shaped [..., steps, action_dim], of flat chunks that the agent has chosen."""
    steps = getattr(agent.config, "executed_steps", None)  # The agents of older stored runs don't have this key.
    return chunks.reshape(*chunks.shape[:-1], -1, agent.shapes.action_dim)[..., :steps, :]


def require_chunk_in_window(agent_class: type[Agent], config: Any, horizon: int) -> None:
    """Raise `UserError` unless the agent's chunk fits in a window, and the steps to execute fit in that chunk."""
    length = agent_class.chunk_length(config, horizon)
    if not 1 <= length <= horizon:
        raise UserError(
            f"The agent's chunk of {length} actions doesn't fit in a window of {horizon}. Shorten the chunk, or raise "
            "--horizon_length."
        )
    require_steps_in_chunk(config.executed_steps, length)


def require_steps_in_chunk(executed_steps: int | None, chunk_length: int) -> None:
    if executed_steps and executed_steps > chunk_length:
        raise UserError(
            f"--agent.executed_steps={executed_steps} is more than the agent's chunk of {chunk_length}. Give at most "
            f"{chunk_length}, or train with a longer --horizon_length."
        )
