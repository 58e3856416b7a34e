"""Refuses a batch size or networks that can't fit in memory, before anything is built."""

from itertools import pairwise

from agents.parts.config import AgentConfig
from envs.host.errors import UserError, human_size
from envs.host.machine import usable_memory
from utils.compute.jax_setup import free_device_memory


def least_bytes_to_train(config: AgentConfig) -> int:
    """Return a lower bound on the memory of one update. It counts only the critics and one policy."""
    networks = ((config.num_qs, config.value_hidden_dims), (1, config.actor_hidden_dims))
    weights, activations = 0, 0
    for copies, widths in networks:
        weights += copies * sum(inputs * outputs for inputs, outputs in pairwise(widths))
        activations += copies * sum(widths) * config.batch_size
    # Each weight has a gradient and Adam's two moments, all of 4 bytes. The backward pass needs every activation.
    activation_bytes = 2 if config.compute_dtype == "bfloat16" else 4
    return 4 * 4 * weights + activation_bytes * activations


def require_room_to_train(config: AgentConfig) -> None:
    """Raise `UserError` if even the lower bound exceeds the GPU's free memory, or on a CPU the job's."""
    available, where = free_device_memory(), "the GPU"
    if available is None:
        available, where = usable_memory(), "this job's memory"
    needed = least_bytes_to_train(config)
    if needed > available:
        raise UserError(
            f"An update on a batch of {config.batch_size:,} takes at least {human_size(needed)}, but {where} has "
            f"{human_size(available)} free. Lower --agent.batch_size, --agent.num_qs or the networks' widths."
        )
