"""An agent's programs compiled for a GPU, at the paper's size on cube-triple's shapes. These are counts, not times."""

from typing import Any

import jax
import numpy as np

from utils.bench.counting import product_flops
from utils.bench.gpu_compiler import GpuCompiler
from utils.bench.gpu_counts import COUNTED, Counts
from utils.bench.updates import ENV, SHAPES
from utils.compute.blocks import BLOCK, Chunk, run_block, run_chunk
from utils.compute.fused_loop import diagnose
from utils.compute.packing import Packed
from utils.compute.replay_buffer import ReplayBuffer, empty_dataset
from utils.policies.evaluator import choose_actions
from utils.policies.export import without_optimiser
from utils.settings.agent_file import load_agent
from utils.settings.resolve import resolve

ROWS = 100_000


def measure_gpu(flags: dict[str, str], card: str) -> dict[str, Any]:
    """For one offline update, and below that for one call of each other program. Memory leaves the data out."""
    compiler, config = GpuCompiler(card), resolve({"env": ENV} | flags)
    file, key, number = load_agent(config.agent_name), np.zeros(2, np.uint32), np.int32(0)
    agent = jax.eval_shape(lambda: file.agent_class.create(key, SHAPES, file.keys(config)))
    store = ReplayBuffer(**vars(empty_dataset(SHAPES, ROWS, ROWS)), size=number)  # type: ignore[arg-type]
    sent, observations = Packed.of(Chunk.empty(SHAPES)), np.zeros((50, SHAPES.observation_dim), np.float32)

    def count(function: Any, *arguments: Any, stores: int = 2, **static: Any) -> Counts:
        counts = compiler.count(function, *arguments, **static)
        counts["host_waits"] += 1  # for the call's answer
        data = stores * sum(array.nbytes for array in store)
        return counts | {"memory_bytes": counts["memory_bytes"] - data}

    block = count(run_block, agent, store, store, number)
    flops = product_flops(run_block.trace(agent, store, store, number))
    return (
        block
        | {name: block[name] / BLOCK for name in COUNTED}
        | {
            "gflop": flops / BLOCK / 1e9,
            "online_chunk": count(run_chunk, agent, store, store, sent, updates_a_step=config.utd_ratio),
            "sampler": count(choose_actions, without_optimiser(agent), observations, key, number, number, stores=0),
            "diagnostics": count(diagnose, agent, store, store),
        }
    )
