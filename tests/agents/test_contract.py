import math

import jax
import numpy as np
import pytest

from agents.parts.types import Shapes
from scripts import check
from tests.agents.names import ALL_AGENTS, by_default
from tests.helpers import doc_block, rows, train
from utils.checks.contract import Contract
from utils.settings.agent_file import load_agent

# The paper's table, for the humanoid's 69 observations and 21 actions. RLPD's and later agents' are counted from sizes.
PARAMETERS = {
    9_226_271: ["rebrac"],
    9_237_045: ["rlpd"],
    9_237_535: ["fbrac", "qc", "qpilots"],
    9_242_655: ["cgql", "cgql_mse", "cgql_linex", "rql"],
    10_054_688: ["iql"],
    10_065_952: ["fawac", "ifql", "qgf"],
    10_082_868: ["fql"],
    10_083_380: ["qam", "bam", "trqam", "sqam"],
    10_093_642: ["fedit"],
    10_320_447: ["dac", "qsm"],
    10_928_713: ["qam_fql"],
    10_939_487: ["qam_edit"],
    17_634_345: ["qflow"],
    18_457_642: ["dqc"],  # IFQL and a second ensemble
    18_474_580: ["dsrl"],
}


@pytest.mark.parametrize("name", by_default(["qam", "rebrac", "rlpd"]))
def test_agent_keeps_the_contract(name):
    checks = Contract(load_agent(name), **({"bc_alpha": 0.1} if name == "rlpd" else {})).checks()
    assert len(checks) == 10
    for each in checks:
        each()


@pytest.mark.parametrize("name", ALL_AGENTS)
def test_parameter_counts_are_the_published_ones(name):
    file = load_agent(name)
    config = file.config_class(num_qs=10)
    agent = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), Shapes(69, 21), config))
    assert name in PARAMETERS[sum(math.prod(x.shape) for x in jax.tree.leaves(agent.params))]
    assert agent.config.clip_grad == (name in ("bam", "dac", "qsm") or "qam" in name)


@pytest.mark.parametrize(("keys", "policy_steps"), [({}, 4), ({"delay_policy": True}, 2)])
def test_rebrac_delays_its_policy_only_when_asked(keys, policy_steps):
    contract = Contract(load_agent("rebrac"), **keys)
    contract.check_targets()
    first, second, *_, last = contract._singly
    assert last.opt_states["policy"][0].count == policy_steps and last.opt_states["critic"][0].count == 4
    np.testing.assert_equal(first.targets, second.targets)


@pytest.mark.ci
def test_the_worked_example_passes_and_trains(pendulum, tmp_path, capsys):
    path = tmp_path / "awac.py"
    path.write_text(doc_block("new_agent.md", "python"))
    assert check.main([str(path)]) == 0
    assert capsys.readouterr().out.count("ok  ") == 10
    folder = train(pendulum, agent=path, eval_episodes=0, **{"agent.inv_temp": 2})
    assert float(rows(folder, "train")[-1]["weight"]) > 0
    assert (folder / "agents/own/awac.py").read_text() == path.read_text()
