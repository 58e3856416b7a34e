"""A GPU's loop, run on the CPU."""

import jax
import numpy as np
import pytest

from agents.parts.base import Agent
from agents.parts.gpu_forms import for_gpu, global_norm
from agents.parts.layers import layer_norm
from tests.agents.names import by_default
from utils.checks.contract import SHAPES, Contract
from utils.checks.toy_problems import random_dataset
from utils.compute.blocks import BLOCK, Chunk, outcome_of, run_block, run_chunk
from utils.compute.fused_loop import explore, run_updates
from utils.compute.packing import Packed
from utils.compute.replay_buffer import ReplayBuffer, empty_buffer
from utils.policies.export import snapshot
from utils.settings.agent_file import load_agent


def assert_close(left, right):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-3, atol=2e-4), left, right)


def in_blocks(contract, *counts) -> Agent:
    agent = snapshot(contract._agent)
    for count in counts:
        agent = run_block(agent, contract._offline, contract._online, np.int32(count))[0]
    return agent


@pytest.mark.parametrize("name", by_default({"qam"}, ["qam", "trqam", "rql", "qflow", "dac", "rlpd"]))
def test_a_block_equals_single_updates_and_grouping_changes_no_bit(name):
    contract = Contract(load_agent(name))
    assert_close(in_blocks(contract, 4), contract._singly[4])
    grouped = in_blocks(contract, BLOCK, 3), in_blocks(contract, 1, 0, 30, BLOCK - 28)
    jax.tree.map(np.testing.assert_array_equal, *grouped)


def test_a_chunk_learns_and_acts_as_the_cpus_loop_does():
    contract = Contract(load_agent("rebrac"), delay_policy=True, offline_share=0.5)
    empty = Chunk.empty(SHAPES)
    data = random_dataset(SHAPES, 2, episode=5)
    arrays = {name: x[: len(getattr(empty.fresh, name))] for name, x in vars(data).items()}
    fresh = ReplayBuffer(**arrays, size=np.int32(2))
    blocks, loop = ([snapshot(contract._agent), empty_buffer(SHAPES)] for _ in range(2))
    for _ in range(2):
        chunk = Chunk(fresh, np.int32(6), data.observations[2], np.int32(7), np.False_)
        *blocks, answer = run_chunk(blocks[0], contract._offline, blocks[1], Packed.of(chunk), 3)
        *loop, outcome = run_updates(*loop, contract._offline, fresh, chunk.updates, np.True_)
    losses, actions = jax.device_get(answer).unpack()
    assert_close((blocks, outcome_of(losses, 6)[0]), (loop, outcome))
    assert_close(actions, explore(loop[0], *chunk[2:]))


def test_the_outcome_ends_at_the_first_wanted_loss_that_is_not_finite():
    losses = {"a": np.array([1.0, 2, 3, np.nan]), "b": np.array([5.0, 6, np.inf, 8])}
    assert outcome_of(losses, 2) == ((2, {"a": 2, "b": 6}), {"a": 3, "b": 11})
    assert outcome_of(losses, 4)[0] == (3, {"a": 3, "b": np.inf})
    assert outcome_of(losses, 0)[0] == (0, {})


def test_packing_keeps_every_bit():
    tree = {"x": np.array([[np.nan, -0.0, 1e-42]], np.float32), "n": np.int32(-7), "b": np.array([True, False])}
    back = jax.device_get(jax.jit(lambda sent: Packed.of(sent.unpack()))(Packed.of(tree))).unpack()
    assert {name: (x.dtype, x.shape, x.tobytes()) for name, x in back.items()} == {
        name: (x.dtype, x.shape, x.tobytes()) for name, x in tree.items()
    }


def test_the_gpus_forms_are_the_same_mathematics():
    x, scale, shift = np.random.default_rng(0).normal(1, 2, (3, 5, 16)).astype(np.float32)
    with for_gpu(True):
        normalised, norm = layer_norm(x, scale, shift), global_norm({"x": x, "row": scale[0]})
    expected = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-6) * scale + shift
    np.testing.assert_allclose(normalised, expected, atol=1e-5)
    assert norm == pytest.approx(np.sqrt(np.square(x).sum() + np.square(scale[0]).sum()), rel=1e-6)
