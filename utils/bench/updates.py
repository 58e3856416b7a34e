"""Times an agent's updates at the paper's size, through the real `Learner`, on random data of cube-triple's shapes."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from agents.parts.base import Agent
from agents.parts.config import AgentConfig
from agents.parts.types import Array, Shapes
from configs.run import online_updates
from envs.simulators.task import parse_task
from utils.bench.counting import kernel_count, product_flops
from utils.checks.toy_problems import random_dataset
from utils.compute.cpu_setup import configure_cpu
from utils.compute.learner import Learner, training_step
from utils.compute.replay_buffer import ReplayBuffer, empty_buffer, move_to_device
from utils.settings.agent_file import load_agent
from utils.settings.resolve import resolve

ENV, SHAPES = "cube-triple-play", Shapes(46, 5, 5)
CHAIN = 20  # the matrix products in one call of `chain_products`


def seconds_each(
    call: Callable[[int], Any],
    seconds: float,
    rounds: int = 3,
    pick: Callable[[list[float]], float] = statistics.median,
) -> float:
    """Return the seconds that one repeat takes, where `call(n)` makes n repeats.

    The timing takes about `seconds` in all, divided into `rounds`. `pick` chooses among the rounds' results.
    """

    def timed(repeats: int) -> float:
        started = time.perf_counter()
        jax.block_until_ready(call(repeats))
        return (time.perf_counter() - started) / repeats

    repeats = max(2, int(seconds / rounds / min(timed(1), timed(1))))
    return pick([timed(repeats) for _ in range(rounds)])


def peak_host_memory() -> int:
    """Return the most memory that this process has held, in bytes."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


def shapes_of(config: ConfigDict) -> Shapes:
    """Return the shapes to measure with: cube-triple's, or an arm's with OGBench's images if the task has those."""
    if not parse_task(config.env).is_visual:
        return SHAPES
    return Shapes.of_frames(0, SHAPES.action_dim, config.horizon_length, config.frame_stack, (("", (64, 64, 3)),))


def new_agent(flags: dict[str, str]) -> tuple[ConfigDict, Agent]:
    """Return the config and a new agent for these flags, and set up the process as main.py would."""
    config = resolve({"env": ENV} | flags)
    file = load_agent(config.agent_name)
    configure_cpu(config.agent)
    return config, file.agent_class.create(jax.random.PRNGKey(0), shapes_of(config), file.keys(config)).replace(
        p_aug=config.p_aug or 0.0
    )


def random_offline_data(shapes: Shapes = SHAPES) -> ReplayBuffer:
    return move_to_device(random_dataset(shapes, 10_000 if shapes.cameras else 100_000, episode=1000))


def train_and_wait(learner: Learner, updates: int) -> None:
    learner.update(updates)
    learner.wait()


@jax.jit
def chain_products(x: Array, weights: Array) -> Array:
    """Multiply `x` by `weights`, `CHAIN` times. The loop's length is fixed, so a GPU never waits for the host in it."""
    return jax.lax.fori_loop(0, CHAIN, lambda _, x: x @ weights, x, unroll=True)


def product_rate(seconds: float) -> dict[str, Any]:
    """Return the device's name, and its peak GFLOP/s on matrix products like those of the critic's ensemble."""
    configure_cpu(AgentConfig())
    weights = jnp.broadcast_to(jnp.eye(512), (10, 512, 512))

    def multiply(calls: int) -> Array:
        return reduce(chain_products, [weights] * calls, jnp.ones((10, 256, 512)))

    seconds_a_call = seconds_each(multiply, seconds, rounds=5, pick=min)  # The fastest round gives the peak rate.
    rate = CHAIN * 2 * 10 * 256 * 512 * 512 / seconds_a_call
    return {"device": jax.devices()[0].device_kind, "product_gflop_per_s": rate / 1e9}


def measure_agent(flags: dict[str, str], cache: str, seconds: float) -> dict[str, Any]:
    """Return an agent's compile time, its counts of work, the times of an update and an action, and its peak memory.

    If `seconds` is 0, return only the time to trace and compile the training step. That time is shorter if the folder
    `cache` already holds the compiled step.
    """
    jax.config.update("jax_compilation_cache_dir", cache)
    config, agent = new_agent(flags)
    learner = Learner(agent, random_offline_data(agent.shapes), empty_buffer(agent.shapes))
    started = time.perf_counter()
    compiled = learner.compile_step().result()
    result: dict[str, Any] = {"compile_s": time.perf_counter() - started}
    if not seconds:
        return result

    def act(actions: int) -> None:
        for _ in range(actions):
            learner.choose_actions(agent.shapes.blank_stacks(), uniformly=False)

    result["gflop"] = product_flops(training_step.trace(agent, learner.offline, learner.online)) / 1e9
    result["kernels"] = round(kernel_count(compiled))
    result["update_ms"] = 1000 * seconds_each(partial(train_and_wait, learner), seconds)
    result["action_ms"] = 1000 * seconds_each(act, seconds / 10)
    device_memory = jax.devices()[0].memory_stats() or {}  # A CPU reports none.
    peak = device_memory.get("peak_bytes_in_use") or peak_host_memory()
    updates = config.offline_steps + online_updates(config.online_steps, config.start_training, config.utd_ratio)
    return result | {"peak_gb": peak / 1e9, "updates": updates, "env_steps": config.online_steps}
