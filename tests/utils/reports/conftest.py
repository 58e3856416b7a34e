import json

import pytest

from scripts import report
from tests.helpers import train
from utils.settings.identity import digest


@pytest.fixture
def printed(capsys):
    def call(*argv):
        capsys.readouterr()
        report.main(list(map(str, argv)))
        return capsys.readouterr().out

    return call


@pytest.fixture
def drawn(printed, monkeypatch, tmp_path):
    def draw(source, name, *argv):
        figures, save = [], report.save_figure
        monkeypatch.setattr(report, "save_figure", lambda figure, path: (figures.append(figure), save(figure, path)))
        printed(source, f"--{name}={tmp_path / 'figure.png'}", *argv)
        return figures[0]

    return draw


@pytest.fixture
def add_run(pendulum, tmp_path):
    """Copies of a real run's record, changed to be other runs."""
    real = train(pendulum, offline_steps=0, online_steps=0, eval_episodes=0)

    def add(domain, seed, success, state="finished", paper=None, generated=None, **identity):
        record = json.loads((real / "config.json").read_text())
        record["config"] |= {"env": f"{domain}-singletask-task2-v0", "task": 2, "seed": seed, "offline_steps": 100}
        record["identity"] |= {name.replace("alpha", "agent.alpha_actor"): x for name, x in identity.items()}
        record["data"] |= {"generated": generated, "checksum": identity.get("data", "same")}
        record["departures"] = (
            {"agent.alpha_actor": {"paper": paper}} if paper not in (None, identity.get("alpha")) else {}
        )
        folder = tmp_path / "many" / str(len(list(tmp_path.glob("many/*"))))
        folder.mkdir(parents=True)
        (folder / "config.json").write_text(json.dumps(record))
        (folder / "status.json").write_text(json.dumps({"state": state}))
        (folder / "eval.csv").write_text(
            f"step,phase,success\n50,offline,0\n{100 if state == 'finished' else 75},offline,{success}\n"
        )
        return folder

    return add


@pytest.fixture
def add_minari_run(add_run):
    """Runs on Minari datasets. `scores` are the columns of the last evaluation, or None for no evaluation."""

    def add(dataset_id, seed, scores, agent="iql", state="finished", path=None, config=(), **departures):
        folder = add_run("cube-double-play", seed, 0, state)
        record = json.loads((folder / "config.json").read_text())
        if "antmaze" in dataset_id:
            env, kwargs = "AntMaze_Large-v4", {"maze_map": [[1, 0, len(dataset_id)] * 4] * 9}
            departures["observation_keys"] = ["observation", "achieved_goal"]
        else:
            env, kwargs = "AdroitHandPen-v1", {"max_episode_steps": 200}
        departures["env_kwargs"] = json.dumps(kwargs | departures.get("env_kwargs", {}), sort_keys=True)
        departures = {name.replace("alpha", "agent.alpha_actor"): value for name, value in departures.items()}
        record["agent"] |= {"name": agent, "tuned_as": agent}
        record["config"] |= {"env": env, "task": None, "dataset": path or dataset_id, **dict(config)}
        record["identity"] |= departures
        record["departures"] = {name: {"paper": ""} for name in ("dataset", *departures)}
        record["data"] |= {"checksum": digest({"id": dataset_id}), "path": path or "/gone/data/main_data.hdf5"}
        if not path:  # Earlier releases stored only the path.
            record["data"]["dataset_id"] = dataset_id
        (folder / "config.json").write_text(json.dumps(record))
        step = 100 if state == "finished" else 75
        lines = [["step", "phase", *scores], [step, "offline", *scores.values()]] if scores else []
        (folder / "eval.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        return folder

    return add
