"""Compiles an agent's programs for a GPU, at the paper's size on cube-triple's shapes, and counts their work."""

from typing import Any

import jax
import numpy as np

from agents.parts.gpu_forms import for_gpu
from utils.bench.counting import product_flops
from utils.bench.gpu_compiler import GpuCompiler
from utils.bench.gpu_counts import Counts
from utils.bench.updates import ENV, shapes_of
from utils.compute.learner import diagnose, explore, training_step
from utils.compute.replay_buffer import ReplayBuffer, Transition, add_transition, empty_dataset
from utils.compute.sum_tree import build_tree
from utils.compute.weighted_draws import WindowWeights
from utils.policies.evaluator import choose_actions
from utils.policies.export import without_optimiser
from utils.settings.agent_file import load_agent
from utils.settings.resolve import resolve

ROWS = 100_000


def measure_gpu(flags: dict[str, str], card: str) -> dict[str, Any]:
    """Return the counts for one training step and, nested in them, for each other program that a run calls.

    These are counts, not times. The count of memory leaves out the replay buffers.
    """
    compiler = GpuCompiler(card)
    config = resolve({"env": ENV} | flags)
    file = load_agent(config.agent_name)
    key, number = np.zeros(2, np.uint32), np.int32(0)
    shapes = shapes_of(config)
    agent = jax.eval_shape(lambda: file.agent_class.create(key, shapes, file.keys(config)))
    agent = agent.replace(p_aug=config.p_aug or 0.0)
    data = empty_dataset(shapes, ROWS, ROWS)
    buffer = ReplayBuffer(**vars(data), size=number)  # type: ignore[arg-type]
    weights = None
    if agent.overrides("window_weights"):
        tree = jax.eval_shape(build_tree, data.rewards)
        weights = WindowWeights((tree, tree), np.float32(1))  # type: ignore[arg-type]
    frame, observation, observations = data.observations[0], shapes.blank_stacks(), shapes.blank_stacks(50)
    transition = Transition(
        frame, frame, data.rows[0], data.actions[0], data.rewards[0], data.masks[0], data.terminals[0]
    )

    def count(function: Any, *arguments: Any) -> Counts:
        counts = compiler.count(function, *arguments)
        buffers_passed = sum(argument is buffer for argument in arguments)
        data_bytes = buffers_passed * sum(array.nbytes for array in jax.tree.leaves(buffer))
        return counts | {"memory_bytes": max(0, counts["memory_bytes"] - data_bytes)}

    with for_gpu(True):
        return count(training_step, agent, buffer, buffer, weights) | {
            "gflop": product_flops(training_step.trace(agent, buffer, buffer)) / 1e9,
            "add_transition": count(add_transition, buffer, transition),
            "online_actions": count(explore, agent, observation, number, np.False_),
            "sampler": count(choose_actions, without_optimiser(agent), observations, key, number, number),
            "diagnostics": count(diagnose, agent, buffer, buffer),
        }
