import pickle
import sys
import zipfile

import numpy as np
import pytest

from envs.data.data_source import DataSource
from envs.data.dataset_file import DatasetFile
from envs.data.generate import generate
from envs.host.errors import UserError
from envs.host.npz import write_array
from envs.simulators.environment import Environment
from envs.simulators.oracles import make_collector
from envs.simulators.task import parse_task
from tests.helpers import reference, run, transitions, wait_for
from utils.training.offline_data import OfflineData


def assert_loads_as_in_ogbench(path, task):
    import ogbench

    env = Environment(task)
    ours = DatasetFile(path, env).load()
    theirs, _ = ogbench.make_env_and_datasets(task.name, dataset_path=str(path), dataset_only=True, cur_env=env._env)
    for name, array in transitions(ours).items():
        np.testing.assert_allclose(array, theirs[name], atol=1.1e-5 * (name == "actions"), rtol=0, err_msg=name)
    return ours


@pytest.mark.parametrize(("number", "successes"), [(1, 58), (2, 115), (3, 110), (4, 58), (5, 168)])
def test_ogbenchs_own_sample_loads_as_there(number, successes):
    data = assert_loads_as_in_ogbench(
        reference("samples/cube-single-play-v0.npz"), parse_task("cube-single-play", number)
    )
    assert (len(data), data.summary()["successes"]) == (6000, successes)


_SLOW = [
    f"{world}-{kind}"
    for world in ("cube-double", "cube-triple", "cube-quadruple", "cube-octuple")
    for kind in ("play", "noisy")
]
_SLOW += [f"puzzle-{size}-{kind}" for size in ("4x4", "4x5", "4x6") for kind in ("play", "noisy")]


@pytest.mark.parametrize(
    "domain",
    ["scene-play", "puzzle-3x3-noisy", "pointmaze-medium-navigate"]
    + [
        pytest.param(x, marks=pytest.mark.slow) for x in [*_SLOW, "scene-noisy", "puzzle-3x3-play", "cube-single-noisy"]
    ],
)
def test_ogbench_reads_what_we_generate(domain, tmp_path):
    task = parse_task(domain)
    data = assert_loads_as_in_ogbench(generate(task, tmp_path, 1, workers=1), task)
    assert len(data) == 1000 and data.observations.std(axis=0).max() > 0.1


def test_maze_goals_are_never_in_a_hallway():
    collector = make_collector(parse_task("pointmaze-medium-navigate"))
    hallways = {(3, 3), (4, 5), (5, 1), (5, 6), (6, 2)}  # read off the maze's map
    assert set(collector.cells) - set(collector.goal_cells) == hallways
    goals, set_goal = [], collector.simulator.set_goal
    collector.simulator.set_goal = lambda goal_xy: (goals.append(goal_xy), set_goal(goal_xy=goal_xy))
    for index in range(4):
        collector.collect(0, "train", index)
    cells = set(map(collector.simulator.xy_to_ij, goals))
    assert len(cells) > 10 and not cells & hallways


def test_eight_cubes_stack_as_in_ogbenchs_recipe():
    collector, chances = make_collector(parse_task("cube-octuple-play")), []
    for seed in range(20):
        collector.start(seed)
        chances.append(collector.p_stack)
    assert 0 < min(chances) < 0.1 and 0.25 < max(chances) < 0.35


def test_generation_is_the_same_on_any_workers_and_continues(tmp_path):
    import subprocess

    task = parse_task("pointmaze-medium-navigate")
    command = [sys.executable, "-m", "scripts.data", "generate", f"--env={task.domain}", "--episodes=6", "--shards=2"]
    process = subprocess.Popen([*command, f"--data_dir={tmp_path / 'a'}", "--workers=1"], cwd=tmp_path)
    wait_for(lambda: list(tmp_path.rglob("train-1.npz")), pause=0.005)
    process.kill()
    assert process.wait() != 0
    continued, whole = (
        generate(task, tmp_path / "a", 6, shards=2, workers=1),
        generate(task, tmp_path / "b", 6, shards=2, workers=2),
    )
    files = DataSource(task, str(continued), tmp_path).files("")
    assert len(files) == 2 and files[0].read_bytes() != files[1].read_bytes()
    assert [file.read_bytes() for file in files] == [(whole / file.name).read_bytes() for file in files]


def test_the_reference_variants(cube, tmp_path):
    sample = reference("samples/cube-single-play-v0.npz")
    run(sys.executable, reference("dataset_variants.py"), sample, tmp_path)
    expected, same, refuse = (
        transitions(DatasetFile(sample, cube).load()),
        *(list(tmp_path.glob(f"{x}/*/*")) for x in ("same", "refuse")),
    )
    assert len(same) >= 9 and len(refuse) >= 10
    for path in same:
        np.testing.assert_equal(transitions(DatasetFile(path, cube).load()), expected, err_msg=str(path))
    for path in refuse:
        with pytest.raises(UserError) as error:
            DatasetFile(path, cube).load()
        assert str(path) in str(error.value)


FORMS = {
    "big-endian": lambda d: {name: x.astype(x.dtype.newbyteorder(">")) for name, x in d.items()},
    "fortran doubles": lambda d: d | {"observations": np.asfortranarray(d["observations"], float)},
    "timeouts alone": lambda d: {name.replace("terminals", "timeouts"): x for name, x in d.items()},
    "objects beside": lambda d: d | {"infos": np.array([{}], object)},
}


@pytest.mark.parametrize("form", FORMS)
def test_another_form_loads_the_same(form, cube, cube_file, tmp_path):
    np.savez(tmp_path / "x.npz", **FORMS[form](dict(np.load(cube_file))))
    np.testing.assert_equal(*(transitions(DatasetFile(path, cube).load()) for path in (tmp_path / "x.npz", cube_file)))


FAULTS = {
    "`actions` holds object": lambda d: d | {"actions": d["actions"].astype(object)},
    "`actions` has NaN or infinity in row 0": lambda d: d | {"actions": d["actions"] + np.inf},
    "`qpos` has NaN": lambda d: d | {"qpos": d["qpos"] * np.nan},
    "another environment": lambda d: d | {"qpos": d["qpos"][:, 1:]},
    "one flat row a step": lambda d: d | {"observations": d["observations"].reshape(-1, 4, 7)},
    "other than 0 and 1": lambda d: d | {"terminals": 2 * d["terminals"]},
    "no transitions": lambda d: {name: x[:0] for name, x in d.items() if x.ndim},
    "fewer than a chunk": lambda d: d | {"terminals": np.arange(len(d["actions"])) % 3 == 0},
    "has format 9": lambda d: d | {"qam_generated": np.array('{"format_version": 9}')},
    "no `terminals`": lambda d: {name: x for name, x in d.items() if name != "terminals"},
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_bad_file_is_refused_by_name(words, cube, cube_file, tmp_path):
    np.savez(tmp_path / "bad.npz", **FAULTS[words](dict(np.load(cube_file))))
    with pytest.raises(UserError, match=f"bad.npz.*{words}"):
        OfflineData([tmp_path / "bad.npz"], cube, 1.0, False, 5, 0).open(statistics=False)


@pytest.mark.parametrize(
    ("content", "words"), [(pickle.dumps({}), "a pickle"), (b"\x89HDF\r\n", "HDF5"), (b"PK\3\4", "cut short")]
)
def test_a_bad_shard_is_refused_before_any_loads(content, words, cube, cube_file, tmp_path):
    (tmp_path / "bad.npz").write_bytes(content)
    with pytest.raises(UserError, match=f"bad.npz.*{words}"):
        OfflineData([cube_file, tmp_path / "bad.npz"], cube, 1.0, False, 5, 1000)


def test_data_too_large_is_refused_from_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "vast.npz", "w") as archive:
        for name in ("observations", "actions", "rewards", "terminals"):
            write_array(archive, name, (10**12, 1), np.dtype(np.float32), [])
    with pytest.raises(UserError, match="take 21.0 TB.*--dataset_proportion"):
        DatasetFile(tmp_path / "vast.npz", None).load()


def test_d4rls_terminals_end_the_return_and_its_timeouts_do_not(tmp_path):
    steps = np.arange(7.0)
    flags = {"terminals": steps == 2, "timeouts": steps == 6}
    np.savez(tmp_path / "d4rl.npz", observations=steps[:, None], actions=steps / 10, rewards=steps, **flags)
    data = DatasetFile(tmp_path / "d4rl.npz", None).load()
    found = {name: x.ravel().tolist() for name, x in transitions(data).items()}
    assert found["observations"] == found["rewards"] == [0, 1, 2, 3, 4, 5]
    assert (found["masks"], found["terminals"]) == ([1, 1, 0, 1, 1, 1], [0, 0, 1, 0, 0, 1])
    assert data.statistics()["std"] == pytest.approx(np.std(steps[:6]))
    assert DatasetFile(tmp_path / "d4rl.npz", None, 0.7).load(sparse=True).rewards.tolist() == [0, -1, -1, -1]
