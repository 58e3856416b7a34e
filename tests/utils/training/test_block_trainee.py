"""Whole runs by a GPU's loop, on the CPU."""

import jax
import numpy as np
import pytest

from envs.host.command_exit import CommandExit
from tests.helpers import ROOT, assert_same_result, final_arrays, rows, train
from utils.training import block_trainee, online_buffer


@pytest.fixture(autouse=True)
def blocks(monkeypatch):
    monkeypatch.setenv("QAM_BLOCKS", "1")


@pytest.fixture
def flags(pendulum):
    return pendulum | {"eval_episodes": 0, "online_steps": 230, "uniform_warm_up": True}  # past an episode's end


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    counted.lower = getattr(function, "lower", None)
    monkeypatch.setattr(owner, name, counted)
    return calls


def test_a_run_is_the_cpus_but_for_rounding_and_no_grouping_or_resume_changes_it(flags, tmp_path, monkeypatch):
    whole = train(flags)
    pieces = flags | {"save_dir": tmp_path / "pieces", "log_interval": 7, "save_interval": 33}
    for online_steps in (10, 101, 200, 230):  # in the warm-up, inside a chunk, and at the episode's end
        resumed = train(pieces, online_steps=online_steps)
    assert_same_result(whole, resumed, logs=())
    monkeypatch.setenv("QAM_BLOCKS", "0")
    looped = train(flags, save_dir=tmp_path / "looped")
    for name, array in final_arrays(looped).items():
        np.testing.assert_allclose(final_arrays(whole)[name], array, rtol=0.02, atol=0.005, err_msg=name)
    assert [row.keys() for row in rows(whole, "train")] == [row.keys() for row in rows(looped, "train")]


def test_a_block_or_a_chunk_is_one_call_with_one_array_each_way(flags, monkeypatch):
    block_calls, chunk_calls = (calls_of(monkeypatch, block_trainee, name) for name in ("run_block", "run_chunk"))
    fetched, interact, crossings = calls_of(monkeypatch, jax, "device_get"), block_trainee.BlockTrainee.interact, []
    sent = calls_of(monkeypatch, jax, "device_put")

    def watched(self, *arguments, **options):
        _, before = self.experience.store, (len(sent), len(fetched))
        with jax.transfer_guard("disallow"):  # any but those two functions'
            interact(self, *arguments, **options)
        crossings.append((len(jax.tree.leaves(sent[before[0] :])), len(jax.tree.leaves(fetched[before[1] :]))))

    monkeypatch.setattr(block_trainee.BlockTrainee, "interact", watched)
    train(
        flags, offline_steps=150, online_steps=90, start_training=30, log_interval=150, save_interval=0, eval_interval=0
    )
    assert len(block_calls) == 150 / 50 and len(chunk_calls) == 1 + 90 / 3
    assert crossings == [(2, 2)] + [(1, 1)] * 29  # the first chunk's actions take a call of their own


def test_a_resume_uploads_the_online_store_once(flags, monkeypatch):
    train(flags, online_steps=30)
    uploads = calls_of(monkeypatch, online_buffer.OnlineBuffer.store, "func")
    train(flags, online_steps=60)
    assert len(uploads) == 1


@pytest.mark.ci
@pytest.mark.parametrize("step", [37, 132])
def test_a_diverged_run_names_its_step_inside_a_block_or_a_chunk(step, flags, tmp_path):
    breaks = f"        batch = batch._replace(returns=batch.returns / (self.step != {step - 1 - 20 * (step > 100)}))\n"
    source = (ROOT / "agents/rebrac.py").read_text().replace("key: Key) -> Loss:\n", "key: Key) -> Loss:\n" + breaks)
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(CommandExit, match=f"step {step}: .*loss/critic is"):
        train(flags, agent=tmp_path / "mine.py")
