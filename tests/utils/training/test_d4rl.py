"""Minari's D4RL tasks, on data from Minari's own collector, downloaded from a real server on loopback."""

import functools
import importlib.metadata
import json
import shutil
import sys
import threading
import warnings
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import gymnasium
import h5py
import numpy as np
import pytest

from configs import d4rl
from configs.sweeps import STUDIES
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.task import Task, TaskSetup, parse_task
from scripts import data
from tests.helpers import ROOT, record, rows, run, train
from utils.settings.resolve import resolve
from utils.sweeps.plan import make_plan, narrowed
from utils.sweeps.sweep_folder import sources_of

minari = pytest.importorskip("minari", reason="needs requirements-d4rl.txt")
pytest.importorskip("gymnasium_robotics", reason="needs requirements-d4rl.txt")
pytestmark = pytest.mark.xdist_group("d4rl")

TINY = {
    "agent": "fql",
    "offline_steps": 4,
    "online_steps": 12,
    "start_training": 6,
    "eval_episodes": 2,
    "eval_workers": 1,
    "agent.batch_size": 8,
    "agent.actor_hidden_dims": 8,
    "agent.value_hidden_dims": 8,
    "agent.flow_steps": 1,
}
KITCHEN = {
    "tasks_to_complete": ["microwave", "kettle"],
    "remove_task_when_completed": False,
    "terminate_on_tasks_completed": False,
}
# Each dataset's environment, that environment's arguments, and further arguments for Minari's `create_dataset`.
DATASETS = {
    "D4RL/antmaze/umaze-v1": ("AntMaze_UMaze-v4", {"continuing_task": True}, {"ref_min_score": 0, "ref_max_score": 8}),
    "D4RL/pen/cloned-v2": ("AdroitHandPen-v1", {}, {"ref_min_score": -20, "ref_max_score": 180}),
    "D4RL/kitchen/complete-v2": ("FrankaKitchen-v1", KITCHEN, {"ref_min_score": 0, "ref_max_score": 4}),
    "own/pendulum-v0": ("Pendulum-v1", {}, {"ref_min_score": -90, "ref_max_score": -10}),
    "own/arrow/pendulum-v0": ("Pendulum-v1", {}, {}),
}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.requests.append(self.path)


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """A server whose addresses are those of the Hugging Face hub."""
    store, served = tmp_path_factory.mktemp("store"), tmp_path_factory.mktemp("served")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.setenv("MINARI_DATASETS_PATH", str(store))
        for name, (env_id, kwargs, facts) in DATASETS.items():
            simulator = gymnasium.make(env_id, max_episode_steps=10, **kwargs)
            env = minari.DataCollector(simulator, data_format="arrow" if "arrow" in name else "hdf5")
            env.action_space.seed(0)
            for episode in range(3):
                env.reset(seed=episode)
                for _ in range(10):
                    env.step(env.action_space.sample())
            env.create_dataset(name, requirements=["gymnasium>=1.0", "mujoco>=2.1,<2.2"], **facts)
            repository, _, inside = name.partition("/")
            shutil.copytree(store / name, served / repository / "resolve/main" / inside)
    server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(QuietHandler, directory=served))
    server.requests, server.store = [], store
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture
def places(host, tmp_path, monkeypatch):
    monkeypatch.setenv("QAM_DATA_URL", f"http://127.0.0.1:{host.server_port}")
    monkeypatch.setenv("QAM_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "empty"))
    return {"save_dir": tmp_path / "exp"}


@pytest.mark.ci
@pytest.mark.parametrize("name", list(DATASETS)[:3])
def test_a_task_of_each_family_trains_and_is_scored_against_its_references(places, name, capsys):
    folder = train(TINY | places, dataset=name, preset="d4rl")
    env_id, _, facts = DATASETS[name]
    assert (record(folder)["config"]["env"], record(folder)["data"]["dataset_id"]) == (env_id, name)
    last = rows(folder, "eval")[-1]
    achieved = float(last["tasks_completed" if "kitchen" in name else "return"])
    low, high = facts.values()
    assert float(last["normalized_return"]) == pytest.approx(100 * (achieved - low) / (high - low), abs=1e-4)
    output = capsys.readouterr().out
    assert "Score   normalized return" in output and "close kin to D4RL's" in output
    assert "which this run doesn't use" not in output
    assert not {"agent.alpha", "agent.rho", "reward_shift", "success"} & record(folder)["departures"].keys()


def test_any_id_is_downloaded_once_and_its_return_is_normalised_as_minari_does(places, host, capsys):
    flags = TINY | places | {"dataset": "own/pendulum-v0", "reward_shift": -1}
    folder = train(flags)
    last = rows(folder, "eval")[-1]
    theirs = minari.MinariDataset(host.store / "own/pendulum-v0/data")
    expected = 100 * minari.get_normalized_score(theirs, np.float64(last["return"]))
    assert float(last["normalized_return"]) == pytest.approx(expected, abs=1e-4)
    output = capsys.readouterr().out
    assert f"mujoco>=2.1,<2.2, and mujoco {importlib.metadata.version('mujoco')} is installed" in output
    assert "gymnasium>=1.0" not in output
    host.requests.clear()
    assert train(flags) == folder
    assert host.requests == []
    scored = run(sys.executable, "-m", "scripts.evaluate", folder, "--json", "--eval_workers=1")
    assert json.loads(scored.stdout)["normalized_return"] == pytest.approx(expected, abs=1e-3)


def test_a_dataset_in_arrow_is_downloaded_whole_and_has_no_references(places, capsys):
    data.main(["download", "--dataset=own/arrow/pendulum-v0"])
    capsys.readouterr()
    data.main(["inspect", "--dataset=own/arrow/pendulum-v0", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["env"], facts["episodes"], facts["transitions"]) == ("Pendulum-v1", 3, 30)
    assert resolve({"dataset": "own/arrow/pendulum-v0"}).reference_returns == ()


def test_an_unknown_id_says_where_it_looked(places):
    with pytest.raises(UserError, match=r"no dataset at D4RL/pen/cloned-v9.*HTTP 404.*put the dataset's files in"):
        resolve({"dataset": "D4RL/pen/cloned-v9"})


def test_the_preset_has_fqls_values_and_a_run_without_it_is_as_it_was(places):
    from utils.runs.overview import describe_run
    from utils.settings.agent_file import load_agent

    def chosen(name, **flags):
        config = resolve({"agent": "fql", "dataset": name} | flags)
        return config.reward_shift, config.success, config.agent.alpha, config.agent.rho, config.offline_steps

    assert chosen("D4RL/antmaze/umaze-v1", preset="d4rl") == (-1, "any", 10, 0, 500_000)
    assert chosen("D4RL/pen/cloned-v2", preset="d4rl") == (0, "last", 10_000, 1, 500_000)
    assert chosen("D4RL/pen/cloned-v2", preset="d4rl", **{"agent.alpha": 7})[2] == 7
    assert chosen("D4RL/antmaze/umaze-v1") == chosen("own/pendulum-v0")
    assert "--preset=d4rl has" in describe_run(resolve({"dataset": "D4RL/antmaze/umaze-v1"}), load_agent("qam"))
    with pytest.raises(UserError, match="Pendulum-v1 is none of them"):
        chosen("own/pendulum-v0", preset="d4rl")


def test_kitchen_counts_a_task_once_although_it_pays_at_every_step():
    env = Environment(Task("FrankaKitchen-v1", setup=TaskSetup(env_kwargs=json.dumps(KITCHEN))))
    env.reset(0)
    kitchen = env._env.unwrapped
    kitchen.data.qpos[22] = kitchen.goal["microwave"][0]  # This opens the microwave's door.
    assert sum(env.step(np.zeros(9)).reward for _ in range(3)) == 3
    assert env.tasks_completed == 1


def test_the_study_has_a_run_for_each_dataset_and_needs_each_ones_data(places):
    study = STUDIES["d4rl"]
    assert len(study.agents) * len(study.domains) * len(study.seeds) == 336
    names = list(DATASETS)[:3]
    assert set(names) < set(study.domains)
    values = {("fql", names[1]): {"agent.alpha": "77"}}
    plan = make_plan(narrowed(study, {"agents": "fql", "domains": ",".join(names), "seeds": "0"}, {}, {}), values)
    assert [resolve(flags).agent.alpha for flags in plan.runs] == [10, 77, 300]
    assert [resolve(flags).dataset for flags in plan.runs] == names
    data.fetch_all(sources_of(plan.runs), dry_run=False)
    assert [source.missing() for source in sources_of(plan.runs)] == [[], [], []]


@pytest.mark.parametrize("flag", ["env", "dataset"])
@pytest.mark.parametrize(
    ("name", "minari_id"),
    [
        ("antmaze-large-play-v2", "D4RL/antmaze/large-play-v1"),
        ("antmaze-umaze-v0", "D4RL/antmaze/umaze-v1"),
        ("pen-cloned-v1", "D4RL/pen/cloned-v2"),
        ("kitchen-mixed-v0", "D4RL/kitchen/mixed-v2"),
        ("hopper-medium-replay-v2", "mujoco/hopper/medium-v0"),
    ],
)
def test_d4rls_own_names_get_the_minari_id(flag, name, minari_id):
    with pytest.raises(UserError, match=f"one of D4RL's own tasks.*--dataset={minari_id}"):
        resolve({flag: name})
    assert minari_id in d4rl.DATASETS or name.startswith("hopper")


def test_d4rls_file_on_an_ogbench_task_is_warned_of(tmp_path, capsys):
    rng = np.random.default_rng(0)
    with h5py.File(tmp_path / "d4rl.hdf5", "w") as file:
        file["observations"] = rng.normal(size=(200, 29)).cumsum(axis=0)
        file["actions"] = rng.uniform(-1, 1, (200, 8))
        file["rewards"], file["terminals"] = -np.ones(200), np.zeros(200, bool)
        file["timeouts"] = np.arange(200) % 50 == 49
    for env, is_warned in [("antmaze-large-navigate", True), ("none", False)]:
        data.main(["inspect", f"--dataset={tmp_path / 'd4rl.hdf5'}", f"--env={env}"])
        assert ("not one of OGBench's files" in capsys.readouterr().err) == is_warned
    with h5py.File(tmp_path / "d4rl.hdf5", "a") as file:
        file["masks"] = np.ones(200)  # OGBench's loader gives this array, whichever kind of file it is then saved in.
    data.main(["inspect", f"--dataset={tmp_path / 'd4rl.hdf5'}", "--env=antmaze-large-navigate"])
    assert "not one of OGBench's files" not in capsys.readouterr().err


def test_a_goal_conditioned_name_is_told_that_a_single_task_was_taken(capsys):
    result = run(sys.executable, ROOT / "main.py", "--env=cube-single-play-v0", "--print_config")
    assert result.stderr.count("goal-conditioned task") == 1 and "single task 2" in result.stderr
    for name in ("cube-single-play", "cube-single-play-singletask-v0", json.loads(result.stdout)["env"]):
        parse_task(name)
    assert capsys.readouterr().err == ""
