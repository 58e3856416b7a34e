"""The compiled step in the CPU's form and in the GPU's. Both run on the CPU here."""

import jax
import numpy as np
import pytest

from agents.parts.gpu_forms import for_gpu, global_norm
from agents.parts.layers import layer_norm
from agents.parts.types import Shapes
from tests.agents.names import ALL_AGENTS, slow_except
from tests.utils.compute.short_episodes import ShortEpisodes
from utils.checks.contract import SHAPES, Contract
from utils.checks.toy_problems import random_dataset
from utils.compute import learner as learner_module
from utils.compute.learner import Learner
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.policies.export import snapshot
from utils.settings.agent_file import load_agent
from utils.training.online_buffer import OnlineBuffer
from utils.training.training_loop import take_online_step

FORMS = pytest.mark.parametrize("form", ["0", "1"], ids=["the CPU's form", "the GPU's form"])


@pytest.fixture
def in_form(monkeypatch):
    def make(form, agent, offline, online):
        monkeypatch.setenv("QAM_BLOCKS", form)
        return Learner(snapshot(agent), offline, snapshot(online))

    return make


def assert_close(left, right):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-3, atol=2e-4), left, right)


# These have loops that QAM lacks, more networks, or networks that are not updated at every step.
UNLIKE_QAM = ("bam", "dac", "dqc", "qam_edit", "qflow", "rebrac", "rql")


@pytest.mark.parametrize("name", ["qam", *slow_except(UNLIKE_QAM, [name for name in ALL_AGENTS if name != "qam"])])
def test_both_forms_equal_single_updates_and_act_alike(name, in_form):
    contract, results = Contract(load_agent(name)), []
    for form in "01":
        learner = in_form(form, contract._agent, contract._offline, contract._online)
        learner.update(4)
        assert_close(learner.agent, contract._singly[4])
        results.append((learner.take_losses(), learner.choose_actions(np.ones(3, np.float32), uniformly=False)))
    assert_close(*results)


@pytest.mark.ci
def test_the_forms_agree_on_arrays_as_large_as_the_papers(in_form):
    file, shapes = load_agent("qam"), Shapes(46, 5, 5)
    agent = file.agent_class.create(jax.random.PRNGKey(0), shapes, file.config_class())
    assert agent.params["critic"]["MLP_0"]["kernel_1"].shape == (10, 512, 512) and agent.config.batch_size == 256
    offline, results = move_to_device(random_dataset(shapes, 5000, episode=1000)), []
    for form in "01":
        learner = in_form(form, agent, offline, empty_buffer(shapes))
        learner.update(2)
        results.append((learner.take_losses(), jax.device_get(learner.agent)))
    (cpu_losses, on_cpu), (gpu_losses, on_gpu) = results
    assert_close(cpu_losses, gpu_losses)

    def require_the_same_change(first, left, right):
        # Adam moves by the sign of a gradient that is nearly 0, so single entries may differ where whole arrays don't.
        assert np.linalg.norm(left - right) <= 0.02 * np.linalg.norm(left - first)

    jax.tree.map(require_the_same_change, jax.device_get(agent), on_cpu, on_gpu)


@FORMS
def test_grouping_changes_no_bit(form, in_form, monkeypatch):
    contract, agents = Contract(load_agent("qam")), []
    for counts in ([2100], [1, 0, 30, 2069]):  # more than fit in one call
        learner = in_form(form, contract._agent, contract._offline, contract._online)
        for count in counts:
            learner.update(count)
        agents.append((learner.agent, learner.take_losses()[0]))
    assert learner.step == learner.agent.step == 2100 > learner_module.MOST_UPDATES_PER_CALL
    jax.tree.map(np.testing.assert_array_equal, *agents)


@FORMS
def test_each_online_update_sees_the_transitions_up_to_its_own(form, in_form):
    contract = Contract(load_agent("rebrac"), delay_policy=True, offline_share=0.5)
    on_host = OnlineBuffer(ShortEpisodes(np.random.default_rng(0)), SHAPES, 0)
    learner = in_form(form, contract._agent, contract._offline, on_host.copy_to_device())
    for _ in range(6):
        take_online_step(learner, on_host, updates=3)
    expected, everything = contract._agent, on_host.copy_to_device()
    for update in range(18):
        seen = everything._replace(size=np.int32(update // 3 + 1))
        expected, _ = expected.update(jax.jit(learner_module.draw_batch)(expected, contract._offline, seen))
    assert learner.step == 6
    assert_close(learner.agent, expected)


def test_the_gpus_forms_are_the_same_mathematics():
    x, scale, shift = np.random.default_rng(0).normal(1, 2, (3, 5, 16)).astype(np.float32)
    with for_gpu(True):
        normalised, norm = layer_norm(x, scale, shift), global_norm({"x": x, "row": scale[0]})
    expected = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-6) * scale + shift
    np.testing.assert_allclose(normalised, expected, atol=1e-5)
    assert norm == pytest.approx(np.sqrt(np.square(x).sum() + np.square(scale[0]).sum()), rel=1e-6)
