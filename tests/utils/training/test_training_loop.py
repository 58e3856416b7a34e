"""Whole runs in the CPU's form of the loop and in the GPU's. Both run on the CPU here."""

import jax
import numpy as np
import pytest

import qam
from envs.host.command_exit import CommandExit
from envs.simulators.environment import Environment
from tests.helpers import assert_same_result, final_arrays, newest_run, record, rows, train
from utils.compute import learner
from utils.training.online_buffer import OnlineBuffer

FORMS = pytest.mark.parametrize("form", ["0", "1"], ids=["the CPU's form", "the GPU's form"])


@pytest.fixture
def flags(pendulum):
    return pendulum | {"eval_episodes": 0, "online_steps": 230, "uniform_warm_up": True}  # past an episode's end


def test_a_run_in_the_gpus_form_is_the_cpus_but_for_rounding_and_resumes_exactly(flags, tmp_path, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", "1")
    whole = train(flags)
    in_parts = flags | {"save_dir": tmp_path / "parts", "log_interval": 7, "save_interval": 33}
    for online_steps in (10, 101, 200, 230):  # in the warm-up, inside a chunk, and at the episode's end
        resumed = train(in_parts, online_steps=online_steps)
    assert_same_result(whole, resumed, logs=())
    monkeypatch.setenv("QAM_BLOCKS", "0")
    on_cpu = train(flags, save_dir=tmp_path / "cpu")
    for name, array in final_arrays(on_cpu).items():
        np.testing.assert_allclose(final_arrays(whole)[name], array, rtol=0.02, atol=0.005, err_msg=name)
    assert [row.keys() for row in rows(whole, "train")] == [row.keys() for row in rows(on_cpu, "train")]


SLOW = """
import jax
import jax.numpy as jnp

from agents import rebrac
from agents.parts.types import total


class Slow(rebrac.ReBRAC):
    def loss(self, params, batch, key):
        start = jnp.full((512, 512), batch.returns.sum())
        busy_work = jax.lax.fori_loop(0, 8, lambda _, x: jnp.tanh(x @ x), start).sum()
        return total(super().loss(params, batch, key), policy_busy=1e-9 * busy_work)
"""


class Watch:
    """Notes each call of the compiled step, and can tell whether the device is still working on the latest."""

    def __init__(self, monkeypatch, name):
        self.busy_at_dispatch, self.updates, self._latest = [], 0, None
        self._function = getattr(learner, name)
        self.lower = self._function.lower
        monkeypatch.setattr(learner, name, self)

    def is_busy(self):
        return self._latest is not None and not self._latest["grad_norm"].is_ready()

    def __call__(self, *arguments):
        self.busy_at_dispatch.append(self.is_busy())
        self.updates += int(arguments[4]) if arguments[4:] else 1
        agent, weights, self._latest = self._function(*arguments)
        return agent, weights, self._latest


@pytest.fixture(scope="module")
def slow_agent(tmp_path_factory):
    """An update takes far longer than the host's work, so the device is idle only if the host has waited for it."""
    path = tmp_path_factory.mktemp("slow") / "slow.py"
    path.write_text(SLOW)
    return {"agent": path, "log_interval": 20, "save_interval": 0, "eval_interval": 0, "start_training": 0}


@pytest.mark.ci
@pytest.mark.parametrize("with_a_fault", [False, True])
def test_the_host_stays_ahead_of_a_gpu_offline(with_a_fault, flags, slow_agent, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", "1")
    watch = Watch(monkeypatch, "training_step")
    if with_a_fault:  # Reading any number from the newest agent is a wait, which this test must be able to see.
        monkeypatch.setattr(learner.Learner, "updates_per_call", lambda self, evaluating: int(self.agent.step >= 0))
    train(flags | slow_agent, offline_steps=40, online_steps=0)
    assert watch.updates == 40 and not watch.busy_at_dispatch[20]  # It waited for the row of step 20.
    # A loaded machine can hold the host up by chance, but nothing can make it overtake a wait.
    assert sum(watch.busy_at_dispatch) == 0 if with_a_fault else sum(watch.busy_at_dispatch) > 30


@FORMS
def test_the_simulator_steps_while_the_device_updates_and_no_update_is_wasted(form, flags, slow_agent, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", form)
    watch, busy_at_step = Watch(monkeypatch, "training_step" if form == "1" else "repeat_training_step"), []
    step = Environment.step
    monkeypatch.setattr(Environment, "step", lambda *given: (busy_at_step.append(watch.is_busy()), step(*given))[1])
    folder = train(flags | slow_agent, offline_steps=7, online_steps=30, log_interval=0)
    assert watch.updates == final_arrays(folder)["agent/step"] == 37
    by_chunk = np.reshape(busy_at_step, (10, 3))
    assert not by_chunk[:, 0].any()  # A chunk's actions come from the agent after all earlier updates.
    assert by_chunk[:, 1:].sum() > 10


def test_a_resume_uploads_the_online_buffer_once(flags, monkeypatch):
    train(flags, online_steps=30)
    uploads, upload = [], OnlineBuffer.copy_to_device
    monkeypatch.setattr(OnlineBuffer, "copy_to_device", lambda self: (uploads.append(self.size), upload(self))[1])
    train(flags, online_steps=60)
    assert uploads == [30]


BREAKS = """
import jax.numpy as jnp

from agents import rebrac
from agents.parts.types import total


class Config(rebrac.Config):
    breaks: str = "loss"


class Breaks(rebrac.ReBRAC):
    config: Config

    def initial_state(self):
        return {"broken_update": jnp.int32(self.key[1])}  # the seed, so that one compiled program serves each case

    def loss(self, params, batch, key):
        is_broken = self.step + 1 == self.state["broken_update"]
        zero = 0 * params["policy"]["bias_out"].sum()
        if self.config.breaks == "loss":
            term = jnp.where(is_broken, jnp.inf, 0.0)
        else:
            term = jnp.sqrt(zero + ~is_broken)  # This is finite at 0, where its gradient is not.
        return total(super().loss(params, batch, key), policy_broken=term)
"""


@FORMS
@pytest.mark.parametrize(
    ("breaks", "message"),
    [pytest.param("loss", "loss/policy_broken is inf", marks=pytest.mark.ci), ("gradient", "grad_norm is nan")],
)
def test_a_diverged_run_names_the_same_step_in_each_form(form, breaks, message, flags, tmp_path, monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", form)
    (tmp_path / "breaks.py").write_text(BREAKS)
    flags |= {"agent": tmp_path / "breaks.py", "agent.breaks": breaks, "utd_ratio": 2, "save_interval": 10}
    # 100 offline updates come first, then 20 steps with none, and then two updates a step.
    for update, step in ((37, 37), (70, 70), (123, 132), (124, 132)):
        with pytest.raises(CommandExit, match=f"step {step}: {message}\\."):
            train(flags, seed=update)
        status = record(newest_run(flags["save_dir"]), "status")
        assert (status["state"], status["step"], status["checkpoint"]) == ("diverged", step, (step - 1) // 10 * 10)


TELLS_ITS_FORM = """
from agents import rebrac
from agents.parts.gpu_forms import for_gpu


class TellsItsForm(rebrac.ReBRAC):
    def act(self, params, observations, key):
        return 0 * super().act(params, observations, key) + 0.5 * for_gpu.value
"""


def test_the_sampler_takes_the_runs_form_online_in_evaluation_and_when_loaded(pendulum, tmp_path, monkeypatch):
    (tmp_path / "tells.py").write_text(TELLS_ITS_FORM)
    returns = []
    for form in "01":
        monkeypatch.setenv("QAM_BLOCKS", form)
        folder = train(pendulum, agent=tmp_path / "tells.py", run_group=form, offline_steps=0, online_steps=6)
        assert (final_arrays(folder)["online/actions"] == 0.5 * int(form)).all()
        assert (qam.load(folder).rollout()["actions"] == int(form)).all()  # Pendulum's actions reach 2.
        returns.append(rows(folder, "eval")[-1]["return"])
    assert returns[0] != returns[1]


def test_the_record_says_how_the_run_computed_and_notes_a_change(flags, monkeypatch, capsys):
    monkeypatch.setenv("QAM_BLOCKS", "1")
    began = record(train(flags, online_steps=0))
    assert (began["loop"], began["matmul_precision"]) == ("gpu", "default") and began["device"].startswith("CPU")
    monkeypatch.setenv("QAM_BLOCKS", "0")
    for online_steps in (3, 6):
        resumed = record(train(flags, online_steps=online_steps))
    assert resumed["loop"] == "gpu" and [change["what"] for change in resumed["changes"]] == [["loop=cpu (was gpu)"]]
    assert capsys.readouterr().out.count("loop=cpu (was gpu)") == 1
    with jax.default_matmul_precision("highest"):
        assert record(train(flags, offline_steps=0, online_steps=0))["matmul_precision"] == "highest"
