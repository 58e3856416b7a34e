import csv
import json

import pytest

from utils.reports.minari_datasets import dataset_id_of

HUMAN, CLONED, EXPERT = (f"D4RL/pen/{kind}-v2" for kind in ("human", "cloned", "expert"))
PLAY, DIVERSE = "D4RL/antmaze/large-play-v1", "D4RL/antmaze/large-diverse-v1"


@pytest.fixture
def table(printed, tmp_path):
    def read(*argv):
        _, *lines = csv.reader(printed(tmp_path / "many", "--format=csv", *argv).splitlines())
        return {(row, column): float(score) for row, column, score, *_ in lines}

    return read


@pytest.mark.parametrize("released", [False, True])
def test_an_agent_is_one_row_and_a_dataset_one_column(released, add_minari_run, table, printed, tmp_path):
    expected = {}
    for index, dataset in enumerate((HUMAN, CLONED, EXPERT, PLAY, DIVERSE)):
        path = f"/gone/minari/{dataset}/data/main_data.hdf5" if released else None
        for agent, base in (("iql", 10), ("fql", 500)):
            for seed in (0, 1):
                add_minari_run(dataset, seed, {"return": base + index + 2 * seed}, agent, path=path)
            expected[agent, dataset] = base + index + 1
    assert table() == table("--by=task") == expected
    text = printed(tmp_path / "many")
    assert "Minari's versions" in text and "*" not in text and "by dataset" not in text


def test_only_d4rl_gets_the_note_on_minaris_versions(add_minari_run, printed):
    assert "Minari" not in printed(add_minari_run("mine/pen-v0", 0, {"return": 1}))


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/x/D4RL/y/D4RL/pen/cloned-v2/data/main_data.hdf5", CLONED),
        ("/x/D4RL/pen/cloned-v2/data", CLONED),
        ("/x/.minari/datasets/lab/arm/expert-v0/data", "lab/arm/expert-v0"),
        ("/x/y/mine-v0/data/main_data.hdf5", "mine-v0"),
        ("/x/shards/data", ""),
        ("/x/D4RL/pen/cloned-v2/data/other.npz", ""),
    ],
)
def test_an_old_runs_id_comes_from_its_path(path, expected):
    assert dataset_id_of({"data": {"path": path}}) == expected


def test_an_old_runs_id_comes_from_metadata_that_still_exist(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/metadata.json").write_text(json.dumps({"dataset_id": HUMAN}))
    mixture = [str(tmp_path / "data/main_data.hdf5"), f"/gone/{CLONED}/data"]
    old, new = {"path": ",".join(mixture), "mixture": mixture}, {"dataset_id": f"{HUMAN},{CLONED}"}
    assert dataset_id_of({"data": old}) == dataset_id_of({"data": new}) == f"{HUMAN}+{CLONED}"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"env_kwargs": {"max_episode_steps": 50}}, 'env_kwargs={"max_episode_steps": 50}'),
        ({"env_kwargs": {"maze_map": [[0] * 9] * 9}}, "env_kwargs="),
        ({"observation_keys": ["observation"]}, "observation_keys=observation"),
        ({"config": {"env": "AdroitHandPen-v2"}}, "env=AdroitHandPen-v2"),
        ({"config": {"preset": "d4rl"}}, "preset=d4rl"),
        ({"reward_shift": -1}, "reward_shift=-1"),
        ({"alpha": 7}, "alpha_actor=7"),
    ],
)
def test_runs_that_differ_on_one_dataset_are_never_pooled(change, words, add_minari_run, table):
    for dataset in (HUMAN, CLONED, PLAY):
        add_minari_run(dataset, 0, {"return": 1}), add_minari_run(dataset, 1, {"return": 1})
    add_minari_run(HUMAN, 2, {"return": 9}, **change)
    found = table()
    ((odd, column),) = (key for key, score in found.items() if score != 1)
    assert words in odd and len(odd) < 50 and column == HUMAN and found[odd, HUMAN] == 9
    assert len(found) == 4 and len({row for row, _ in found}) == 2


def test_agents_in_different_environments_on_one_dataset_both_say_so(add_minari_run, table):
    add_minari_run(HUMAN, 0, {"return": 1}, "iql")
    add_minari_run(HUMAN, 0, {"return": 1}, "fql", env_kwargs={"max_episode_steps": 50})
    rows = ['fql (env_kwargs={"max_episode_steps": 50})', 'iql (env_kwargs={"max_episode_steps": 200})']
    assert sorted(row for row, _ in table()) == rows


def test_values_chosen_for_each_dataset_share_a_row_and_get_a_note(add_minari_run, table, printed, tmp_path):
    add_minari_run(HUMAN, 0, {"return": 1}, alpha=3), add_minari_run(PLAY, 0, {"return": 2}, alpha=5, reward_shift=-1)
    assert table() == {("iql", HUMAN): 1, ("iql", PLAY): 2}
    text = printed(tmp_path / "many")
    assert f"alpha_actor by dataset: 5 on {PLAY}, 3 on {HUMAN}" in text and f"-1 on {PLAY}, the default on" in text


def test_best_values_are_chosen_for_each_dataset(add_minari_run, printed, tmp_path):
    for dataset, best in ((HUMAN, 3), (CLONED, 5), (PLAY, 5)):
        for alpha in (3, 5):
            add_minari_run(dataset, 0, {"return": int(alpha == best)}, alpha=alpha)
    expected = {f"iql,{name},alpha_actor,{best}" for name, best in ((HUMAN, 3), (CLONED, 5), (PLAY, 5))}
    assert set(printed(tmp_path / "many", "--best").splitlines()[1:]) == expected


def test_an_agent_is_one_row_across_ogbench_and_d4rl(add_run, add_minari_run, table):
    add_run("scene-play", 0, 0.5)
    add_minari_run(PLAY, 0, {"success": 0.7}, "rebrac", config={"preset": "d4rl"})
    assert table() == {("rebrac", "scene-play"): 50, ("rebrac", PLAY): 70, ("rebrac", "all"): 60}


def test_a_default_that_overrides_the_preset_is_named(add_minari_run, table):
    add_minari_run(HUMAN, 0, {"return": 1}, config={"preset": "d4rl"})
    for seed, shift in enumerate((-1, 0)):
        folder = add_minari_run(PLAY, seed, {"return": shift}, config={"preset": "d4rl", "reward_shift": shift})
        record = json.loads((folder / "config.json").read_text())
        if shift:
            record["identity"]["reward_shift"] = shift
        else:
            record["departures"]["reward_shift"] = {"run": 0, "paper": -1}
        (folder / "config.json").write_text(json.dumps(record))
    tuned, overridden = "iql (reward_shift=tuned)", "iql (reward_shift=0)"
    assert table() == {(tuned, HUMAN): 1, (tuned, PLAY): -1, (overridden, PLAY): 0}
