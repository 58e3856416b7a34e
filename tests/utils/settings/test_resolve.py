import csv
import json
import shutil
import sys
import typing

import pytest
from ml_collections import ConfigDict

from configs.domains import PAPER_DOMAINS
from configs.presets import PRESETS
from envs.host.errors import UserError
from envs.host.values import to_json
from tests.agents.names import ALL_AGENTS
from tests.helpers import ROOT, reference, run
from utils.settings.agent_file import load_agent
from utils.settings.agent_source import collect_sources, fingerprint
from utils.settings.departures import departures, provenance
from utils.settings.flags import help_text, parse_flags
from utils.settings.resolve import resolve
from utils.training.run import DataSettings, RunSettings

ENV = "--env=cube-triple-play"
NO_FLOW = ("qsm", "dac", "rebrac", "rlpd", "iql")


def config_of(*argv):
    return resolve(parse_flags(argv))


def test_two_flags_give_the_papers_protocol():
    config = json.loads(run(sys.executable, "main.py", "--agent=qam", ENV, "--print_config").stdout)
    protocol = {"offline_steps": 10**6, "online_steps": 500_000, "start_training": 5000, "horizon_length": 5}
    assert (protocol | {"env": "cube-triple-play-singletask-task2-v0", "sparse": False}).items() <= config.items()
    assert {"num_qs": 10, "inv_temp": 3, "lr": 3e-4, "batch_size": 256, "tau": 0.005}.items() <= config["agent"].items()


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ("scene-play", (5, True, 0.99, 0.5)),
        ("puzzle-3x3-noisy", (5, True, 0.99, 0.5)),
        ("puzzle-4x4-play", (5, True, 0.99, 0.5)),
        ("cube-quadruple-play", (5, False, 0.99, 0.5)),
        ("antmaze-large-stitch", (1, False, 0.99, 0.5)),
        ("antmaze-giant-navigate", (1, False, 0.995, 0.5)),
        ("humanoidmaze-medium-navigate", (1, False, 0.995, 0)),
        ("humanoidmaze-large-navigate", (1, False, 0.995, 0)),
    ],
)
def test_each_domain_has_its_protocol(env, expected):
    config = config_of(f"--env={env}")
    assert (config.horizon_length, config.sparse, config.agent.discount, config.agent.rho) == expected
    assert departures(config) == {}
    assert ("borrowed" in provenance(config)) == (env not in PAPER_DOMAINS)


def test_all_tuned_values_are_the_papers():
    table = list(csv.DictReader(reference("paper/hyperparameters.csv").read_text().splitlines()))
    assert len(table) == 260
    for row in table:
        config = config_of(f"--agent={row['agent']}", f"--env={row['domain']}")
        assert config.agent[row["key"]] == float(row["value"]), row


@pytest.mark.parametrize(
    ("agent", "env", "keys", "words"),
    [
        ("rql", "cube-double-play", {"alpha": 10, "kappa": 0.9}, "tuned values of rql"),
        ("rql", "humanoidmaze-large-navigate", {"alpha": 0.3, "kappa": 0.5, "rho": 0}, "tuned values of rql"),
        ("rql", "scene-play", {"alpha": 3, "kappa": 0.7}, "tuned values of rql"),
        ("qc", "robomimic-can", {"best_of_n": 16, "num_qs": 2, "rho": 0}, "tuned values of qc on robomimic-can"),
        ("qc", "puzzle-3x3-play", {"best_of_n": 32}, "untuned"),
        ("qflow", "scene-play", {"guidance_lambda": 1, "time_frequencies": 8}, "untuned"),
        ("qgf", "scene-play", {"rho": 1}, "untuned"),
        ("iql", "humanoidmaze-large-navigate", {"rho": 1, "discount": 0.995}, "untuned"),
    ],
)
def test_later_agents_have_published_values_or_say_that_they_do_not(agent, env, keys, words):
    config = config_of(f"--agent={agent}", f"--env={env}")
    assert keys.items() <= config.agent.to_dict().items() and words in provenance(config) and not departures(config)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_agent_takes_every_preset(preset):
    for name in ALL_AGENTS:
        task = ["--env=AdroitHandPen-v1", "--dataset=pen.npz"] if preset == "d4rl" else [ENV]
        config = config_of(f"--agent={name}", f"--preset={preset}", *task)
        assert bool(config.pretrain_steps) == (preset == "quickstart" and name not in NO_FLOW)
        assert (config.offline_steps == 0) == (name == "rlpd")


@pytest.mark.parametrize(
    ("argv", "name", "value"),
    [
        *(
            (f"--agent.actor_hidden_dims={x}", "agent.actor_hidden_dims", (256, 256))
            for x in ("(256,256)", "256,256", "[256, 256]")
        ),
        ("--agent.value_hidden_dims=(64,)", "agent.value_hidden_dims", (64,)),
        ("--online_steps=1e6", "online_steps", 10**6),
        ("--online-steps|1_000_000", "online_steps", 10**6),
        ("--sparse", "sparse", True),
        ("--env=scene-play|--nosparse", "sparse", False),
        ("--env_name=scene-play-singletask-task4-v0", "task", 4),
        ("--agent=QAM-E", "agent_name", "qam_edit"),
        ("--agent=CGQL-L", "agent_name", "cgql_linex"),
        ("--preset=debug|--agent.num_qs=7", "agent.num_qs", 7),
        ("--agent=rlpd|--agent.offline_share=none", "agent.offline_share", None),
        ("--tags=a b, $c", "tags", ("a b", "$c")),
    ],
)
def test_flags_read_as_people_type_them(argv, name, value):
    assert config_of(ENV, *argv.split("|"))[name] == value


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        ("--ofline_steps=5", "--offline_steps"),
        ("--inv_temp=5", "--agent.inv_temp"),
        ("--agent=qamm", "Did you mean qam"),
        ("--agent=nowhere/qam.py", "no agent file"),
        ("--env=cube-tripple-play", "cube-triple-play"),
        ("--env=visual-cube-singel-play", "visual-cube-single-play"),
        ("--task=6", "1 to 5"),
        ("--agent.edit_scale=0.1", "belongs to fedit, qam_edit"),
        ("--agent.sde=heun", "euler, exact"),
        ("--agent.inv_tmp=1", "--agent.inv_temp"),
        ("--agent.horizon_length=1", "Write --horizon_length=1"),
        ("--agent.discount=1.5", "0 to 1"),
        ("--agent.lr=nan", "above 0"),
        ("--agent.actor_hidden_dims=256,0", "layer widths"),
        ("--offline_steps=1.5", "whole number"),
        ("--seed", "needs a value"),
        ("--keep=some", "all, params, none"),
        ("--run_group=../x", "no slash"),
        ("--env=Pendulum-v1", "--dataset=FILE"),
        ("--resume=docs", "not a run folder"),
    ],
)
def test_a_mistake_names_its_remedy(argv, words):
    with pytest.raises(UserError, match=words):
        config_of(ENV, argv)


def test_a_mistake_exits_with_2_and_no_traceback():
    assert run(sys.executable, "main.py", "--sede=1", code=2).stderr == "Unknown flag --sede. Did you mean --seed?\n"


def test_infinity_is_strict_json():
    text = to_json({"Infinity": float("inf")})
    assert json.loads(text, parse_constant=pytest.fail) == {"Infinity": float("inf")}


def test_a_copied_agent_keeps_its_tuned_values(tmp_path):
    path = shutil.copy(ROOT / "agents/qam.py", tmp_path / "my idea.py")
    config = config_of(f"--agent={path}", "--env=puzzle-4x4-play")
    assert config.agent.inv_temp == 30 and "tuned values of qam on puzzle-4x4-play" in provenance(config)
    assert "0 is behaviour cloning" in help_text("mine", load_agent(str(path)).config_class)


def test_an_error_in_an_agent_file_shows_its_traceback(tmp_path):
    (tmp_path / "mine.py").write_text("open('no such file')\n")
    errors = run(sys.executable, "main.py", f"--agent={tmp_path / 'mine.py'}", ENV, code=1).stderr
    assert 'mine.py", line 1' in errors


def test_an_agents_code_is_its_imports_as_syntax():
    sources = collect_sources(ROOT / "agents/qam_edit.py")
    assert {"qam.py", "parts/layers.py", "parts/edits.py"} <= sources.keys() and "parts/diffusion.py" not in sources
    assert fingerprint(b'def f():\n    """One."""\n    return (1 +\n 2)  # why') == fingerprint(
        b"def f(): return 1 + 2"
    )
    assert len({fingerprint(code) for code in (b"x = 0", b"x = 0.0", b"x = None", b"x = ''", b"x = False")}) == 5


@pytest.mark.parametrize("view", [RunSettings, DataSettings])
def test_a_whole_config_fits_each_typed_view(view):
    config = config_of(ENV)
    for name, kind in typing.get_type_hints(view).items():
        kind = tuple if typing.get_origin(kind) is tuple else kind
        assert isinstance(config[name], ConfigDict if name == "agent" else kind), name


SUBCLASS = """
from agents import qam

class Config(qam.Config):
    inv_temp = 7.0
    rho = 0.25

class Mine(qam.QAM):
    config: Config
"""


@pytest.mark.parametrize("restated", ["", '    tuned_as = "qam"\n'])
def test_a_default_that_a_subclass_states_wins(restated, tmp_path):
    (path := tmp_path / "mine.py").write_text(SUBCLASS + restated)
    config = config_of(f"--agent={path}", "--env=humanoidmaze-large-navigate")
    assert (config.agent.inv_temp, config.agent.rho, config.agent.discount) == (7, 0.25, 0.995)
    assert departures(config)["agent.inv_temp"] == {"run": 7, "paper": 3} and "its own inv_temp=7" in provenance(config)
    assert config_of(f"--agent={path}", "--preset=quickstart").agent.inv_temp == 7
    assert config_of(f"--agent={path}", ENV, "--agent.inv_temp=2").agent.inv_temp == 2


INHERITED = """
from agents import rlpd
from agents.parts.config import AgentConfig

class Wide:
    batch_size = 7

class Plain(AgentConfig):
    pass

class Config(Wide, Plain, rlpd.Config):
    actor_hidden_dims = [8, 8]
    STATED

class Mine(rlpd.RLPD):
    config: Config
"""


@pytest.mark.parametrize(("stated", "share"), [("offline_share = None", None), ("pass", 0.5)])
def test_a_default_counts_whatever_its_type_and_whichever_parent_states_it(stated, share, tmp_path):
    (path := tmp_path / "mine.py").write_text(INHERITED.replace("STATED", stated))
    keys = config_of(f"--agent={path}", ENV).agent
    assert (keys.offline_share, keys.batch_size, keys.actor_hidden_dims) == (share, 7, (8, 8))


def test_a_subclass_keeps_the_tuned_values_that_it_does_not_state(tmp_path):
    (path := tmp_path / "mine.py").write_text(SUBCLASS.replace("    inv_temp = 7.0\n", ""))
    assert config_of(f"--agent={path}", "--env=puzzle-4x4-play").agent.inv_temp == 30
    assert [name for name in ALL_AGENTS if load_agent(name).own_defaults] == []
