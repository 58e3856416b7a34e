"""A run, and --print_config too, says where the agent's file doesn't hold."""

import json

import pytest

import main
from envs.host.errors import UserError
from tests.helpers import ROOT, record, train
from utils.runs.overview import describe_run
from utils.settings.agent_file import load_agent
from utils.settings.resolve import resolve

EXAMPLES = ROOT / "examples/agents"
OWN_MODULES = """
import flax.linen as nn
from agents.parts.layers import join
from agents.parts.networks import Network
from examples.agents import hl_gauss, residual

class Linear(nn.Module):
    @nn.compact
    def __call__(self, *inputs):
        return nn.Dense(1)(join(*inputs))

def linear(config, shapes):
    return Linear(), (shapes.observation_dim,)

class Config(residual.Decay, hl_gauss.Config):
    pass

class Own(residual.WithResiduals, hl_gauss.HLGauss):
    config: Config
    {} = Network(linear)
"""


@pytest.fixture
def notes(capsys):
    def printed(agent, **flags):
        config = resolve({"agent": str(agent)} | flags)
        main.print_config(config)
        out, err = capsys.readouterr()
        assert json.loads(out)["agent_name"] == config.agent_name
        assert err.strip() in describe_run(config, load_agent(config.agent_name))
        return err

    return printed


@pytest.mark.parametrize(
    ("replaced", "phrases"),
    [
        ("critic", ["`critic_head` doesn't apply to `critic`", "`network_body` doesn't apply to `critic`"]),
        ("behaviour", ["pre-training skips `behaviour`", "`network_body` doesn't apply to `behaviour`"]),
        ("behaviour = Network(linear); policy", ["40,000 steps of pre-training are skipped", "use `network_body`"]),
    ],
)
def test_a_feature_that_misses_a_network_says_so(replaced, phrases, notes, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODULES.format(replaced))
    said = notes(tmp_path / "own.py", preset="quickstart")
    assert [phrase for phrase in phrases if phrase not in said] == []


@pytest.mark.parametrize("name", ["residual", "hl_gauss"])
def test_the_hooks_keep_pretraining_and_cause_no_warning(name, notes):
    said = notes(EXAMPLES / f"{name}.py", preset="quickstart")
    assert "Warning" not in said and "Note" not in said
    assert resolve({"agent": str(EXAMPLES / f"{name}.py"), "preset": "quickstart"}).pretrain_steps == 40_000


def test_a_key_that_a_body_ignores_is_refused(notes):
    with pytest.raises(UserError, match=r"ignores --agent\.compute_dtype"):
        notes(EXAMPLES / "residual.py", preset="debug", **{"agent.compute_dtype": "bfloat16"})


def test_each_replaced_default_is_printed_for_a_copy_and_for_a_subclass(notes, tmp_path):
    copy, child, env = tmp_path / "my_copy.py", tmp_path / "my_child.py", "humanoidmaze-medium-navigate"
    copy.write_text((ROOT / "agents/qam.py").read_text().replace("NonNegative = 1.0", "NonNegative = 7.0"))
    child.write_text(
        "from agents import qam\nclass Config(qam.Config):\n    inv_temp = 7.0\n    lr = 0.1\n"
        "class Child(qam.QAM):\n    config: Config\n"
    )
    protocol = "discount=0.995 (the file has 0.99), rho=0 (the file has 0.5)"
    assert (
        notes(copy, env=env)
        == f"Tuned values replace defaults of my_copy.py: {protocol}, inv_temp=3 (the file has 7).\n"
    )
    assert notes(child, env=env) == f"Tuned values replace defaults of my_child.py: {protocol}.\n"
    assert "inv_temp" not in notes(copy, env=env, **{"agent.inv_temp": 5})
    assert (
        notes(child, preset="pendulum")
        == "The pendulum preset replaces defaults of my_child.py: lr=0.001 (the file has 0.1).\n"
    )


@pytest.mark.ci
def test_an_agent_that_reads_the_online_length_is_another_run_at_another_length(pendulum, capsys):
    import qam

    flags = pendulum | {"agent": EXAMPLES / "residual.py", "eval_episodes": 0, "pretrain_steps": 5, "utd_ratio": 2}
    short, long = train(flags, online_steps=30), train(flags, online_steps=40)
    assert short != long and "differs in: online_steps=40 (was 30)" in capsys.readouterr().out
    assert qam.load(long).agent().online_updates == 2 * (40 - 20)
    assert "online_steps" not in record(train(pendulum, eval_episodes=0))["identity"]
