"""The warnings about a badly tuned run."""

import pytest

from tests.agents.names import ALL_AGENTS
from tests.helpers import run, train, train_command
from utils.runs.health import cloning_warning, overestimation_warning
from utils.settings.resolve import resolve

CLONES, EXPLOITS = "still only imitates the data", "exploiting the critic's errors"


def config_of(agent="qam", **flags):
    return resolve({"preset": "pendulum", "agent": agent, "offline_steps": 80_000} | flags).to_dict()


def logs(gap=0.4, scores=(-1200, -1200), predicted=-30, achieved=-30, metric="return", step=80_000, phase="offline"):
    training = [{"step": 1, "q/relative_gap": str(gap), "q/data": str(achieved)}] * 20
    row = {"step": step, "phase": phase, "length": 200, "predicted_q": str(predicted), "discounted_return": achieved}
    return training, [row | {"return": "-1", metric: str(score)} for score in scores]


@pytest.mark.parametrize("name", ALL_AGENTS)
def test_each_agent_is_told_which_key_to_move_and_which_way(name):
    config = config_of(name, **({"agent.bc_alpha": 1} if name == "rlpd" else {})) | {"offline_steps": 80_000}
    clones, exploits = cloning_warning(config, *logs(gap=0)), overestimation_warning(config, *logs(predicted=50))
    is_a_pull_to_the_data = name in ("fql", "fbrac", "dac", "rebrac", "rlpd", "rql", "qflow")
    bolder, safer = ("lower", "raise") if is_a_pull_to_the_data else ("raise", "lower")
    assert f"{bolder} --agent." in clones and f"{safer} --agent." in exploits


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({}, True),
        ({"metric": "success", "scores": (0.08, 0.1)}, True),
        ({"gap": 0.3}, False),
        ({"gap": 0.05}, False),  # 640 windows can't tell this from 0.1.
        ({"scores": (-1200, -900)}, False),
        ({"metric": "success", "scores": (0.9, 0.9)}, False),
        ({"step": 30_000}, False),
        ({"phase": "online"}, False),
    ],
)
def test_cloning_is_named_only_when_the_logs_leave_no_doubt(changes, warns):
    assert (CLONES in cloning_warning(config_of(), *logs(**{"gap": -0.1} | changes))) == warns


def test_cloning_on_purpose_gets_no_warning():
    assert not cloning_warning(config_of(**{"agent.inv_temp": 0}), *logs(gap=0))


@pytest.mark.parametrize(
    ("agent", "key", "on", "off", "verb"),
    [
        ("qam_edit", "edit_scale", 0.1, 0, "raise"),
        ("qam_fql", "fql_alpha", 30, 0, "lower"),
        ("qam_fql", "fql_alpha", 30, "inf", "lower"),
        ("qam", "best_of_n", 4, 1, "raise"),
    ],
)
def test_with_no_adjoint_matching_the_key_that_still_works_is_named(agent, key, on, off, verb):
    def warning(value):
        return cloning_warning(config_of(agent, **{"agent.inv_temp": 0, f"agent.{key}": value}), *logs(gap=0))

    assert f"{verb} --agent.{key}, which is {on}" in warning(on) and not warning(off)


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({"predicted": -15, "metric": "success", "scores": (0.1, 0)}, True),
        ({"predicted": -15, "scores": (-200, -900)}, True),
        ({"predicted": 10}, True),
        ({"predicted": -15, "metric": "success", "scores": (0.1, 0.9)}, False),
        ({"predicted": -25, "metric": "success", "scores": (0.1, 0)}, False),
        ({"predicted": -15, "metric": "success", "scores": (0.1, 0), "step": 8000}, False),  # The critic is young.
    ],
)
def test_overestimation_is_named_only_when_it_harms(changes, warns):
    assert (EXPLOITS in overestimation_warning(config_of(), *logs(**changes))) == warns


@pytest.mark.ci
def test_a_run_that_really_only_clones_says_so_once(tmp_path, optimised_subprocesses):
    flags = {"preset": "pendulum", "agent": "fbrac", "agent.alpha": 1e4, "agent.flow_steps": 2, "generate_episodes": 20}
    flags |= {"online_steps": 0, "eval_interval": 2000, "eval_episodes": 10, "save_dir": tmp_path}
    printed = run(*train_command(flags)).stdout
    assert printed.count(CLONES) == 1 and "lower --agent.alpha, which is 10000" in printed and EXPLOITS not in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_AGENTS)
def test_a_healthy_run_gets_no_warning(name, tmp_path, capsys):
    train({"preset": "pendulum", "agent": name, "seed": 1, "save_dir": tmp_path})
    assert "Warning" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_run_that_really_collapses_says_so(tmp_path, capsys):
    train({"preset": "quickstart", "agent.inv_temp": 7, "online_steps": 0, "save_dir": tmp_path})
    printed = capsys.readouterr().out
    assert printed.count(EXPLOITS) == 1 and "lower --agent.inv_temp, which is 7" in printed
