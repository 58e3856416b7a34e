import json
import shlex
import sys

import pytest

from envs.host.errors import UserError
from tests.helpers import ROOT, final_arrays, run, train
from utils.settings.authors_flags import read_command
from utils.settings.departures import departures
from utils.settings.resolve import resolve

ENV = "--env_name=cube-triple-play-singletask-task2-v0"
PROTOCOL = """--seed=10001 --utd_ratio=1 --agent.num_qs=10 --sparse=False --horizon_length=5 --agent.discount=0.99
    --agent.action_chunking=True --agent.actor_hidden_dims="(512, 512, 512, 512)" --agent.rho=0.5 --tags=MINE"""


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def config_of(file, keys="", more=""):
    argv = [ENV, f"--agent=agents/{file}.py", *(f"--agent.{key}" for key in keys.split()), *shlex.split(more)]
    return resolve(read_command(argv)[0])


@pytest.mark.parametrize(
    ("file", "keys", "agent"),
    [
        ("qam", "inv_temp=3.0 fql_alpha=0.0 edit_scale=0.0 residual=False edit_target_entropy=None", "qam"),
        ("qam", "inv_temp=3.0 fql_alpha=0.0 edit_scale=0.1", "qam_edit"),
        ("qam", "inv_temp=10.0 fql_alpha=300.0 edit_scale=0.0", "qam_fql"),
        ("cgql", "mode=simple noisy_coef=0.1 isd_clip=5", "cgql"),
        ("cgql", "mode=mse noisy_coef=0.001", "cgql_mse"),
        ("cgql", "mode=linex agent_name=cgql", "cgql_linex"),
        ("dcgql", "actor_loss_type=qsm clip_sampler_before=False clip_sampler_after=True clip_grad_norm=1", "qsm"),
        ("dcgql", "actor_loss_type=dac clip_sampler_before=True inv_temp=1 alpha=0.3", "dac"),
        ("rebrac", "actor_noise_clip=0.5 horizon_length=5 action_dim=5", "rebrac"),
    ],
)
def test_their_command_for_the_paper_is_our_protocol(file, keys, agent):
    config = config_of(file, keys, PROTOCOL)
    assert config.agent_name == agent and departures(config) == {}


@pytest.mark.parametrize(
    ("file", "more", "expected"),
    [
        ("qam", "--agent.edit_scale=0.7", {"agent.edit_scale": 0.7}),
        ("fql", "--balanced_sampling", {"agent.offline_share": 0.5, "uniform_warm_up": True}),
        ("rlpd", "--nobalanced_sampling", {"agent.offline_share": None, "uniform_warm_up": False}),
        ("fql", "--ogbench_dataset_dir=/data/100M/ --auto_cleanup=True", {"dataset": "/data/100M", "keep": "none"}),
        ("fql", "--buffer_size=2000000 --video_frame_skip=3", {"video_frame_skip": 3}),
        ("fql", "--agent.horizon_length=2", {"horizon_length": 2}),
    ],
)
def test_a_flag_keeps_its_meaning(file, more, expected):
    config = config_of(file, more=more)
    assert {name: config[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("file", "more", "words"),
    [
        ("qam", "--agent.residual=True", "residual=True is not supported: only false"),
        ("qam", "--agent.edit_scale=0.1 --agent.fql_alpha=3", "Set one to 0"),
        ("rlpd", "--agent.target_entropy=-3", "target_entropy=-3 is not supported"),
        ("dcgql", "--agent.actor_loss_type=dac --agent.clip_sampler_after=True", "clip_sampler_after"),
        ("dcgql", "--agent.clip_grad_norm=5", "clip_grad_norm=5"),
        ("fql", "--agent.agent_name=ifql", "agent_name=ifql"),
        ("fql", "--agent.horizon_length=2 --horizon_length=3", "Give only one"),
        ("fql", "--ogbench_dataset_dir=x --dataset_proportion=0.1", "drops shards"),
        ("fql", "--agent.use_fourier_features=True", "no key use_fourier_features. --agent=fql --help"),
    ],
)
def test_what_would_change_the_meaning_is_refused_by_name(file, more, words):
    with pytest.raises(UserError, match=words):
        config_of(file, more=more)


def test_the_run_says_what_was_translated_and_our_own_commands_say_nothing():
    result = run(sys.executable, "main.py", ENV, "--agent=agents/dcgql.py", "--noauto_cleanup", "--print_config")
    assert json.loads(result.stdout)["agent_name"] == "qsm"
    assert [line.split()[0] for line in result.stderr.splitlines()] == ["Translated", "Tuned"]
    assert "actor_loss_type=qsm is --agent=qsm; auto_cleanup is --keep=all" in result.stderr
    assert read_command([ENV, "--agent=agents/qam.py", "--agent.inv_temp=2"])[1] == ""


def test_a_file_of_theirs_or_of_the_users_is_never_swapped_for_ours(tmp_path, monkeypatch):
    (tmp_path / "agents").mkdir()
    monkeypatch.chdir(tmp_path)
    assert config_of("fql").agent_name == "fql"
    (tmp_path / "agents/fql.py").write_text((ROOT / "agents/fql.py").read_text())
    assert config_of("fql").agent_name == str(tmp_path / "agents/fql.py")
    (tmp_path / "agents/fql.py").write_text("def get_config(): ...")
    with pytest.raises(UserError, match="is for the authors' code"):
        config_of("fql")


def test_a_uniform_warm_up_fills_the_bounds(pendulum):
    flags = pendulum | {"offline_steps": 0, "online_steps": 20, "eval_episodes": 0}
    own, uniform = (final_arrays(train(flags, uniform_warm_up=x))["online/actions"] for x in ("none", "true"))
    assert abs(own).max() < 0.6 < abs(uniform).max()
