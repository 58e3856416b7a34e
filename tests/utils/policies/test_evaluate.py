import ctypes.util
import json
import shutil
import sys

import numpy as np
import pytest

from envs.host.errors import UserError
from scripts import data, evaluate
from tests.helpers import doc_block, final_arrays, rows, run, train
from utils.policies.stored_policy import load_policy


def printed(capsys, main, *argv):
    capsys.readouterr()
    main([*map(str, argv), "--json"])
    return json.loads(capsys.readouterr().out)


def test_kept_parameters_repeat_the_runs_own_scores(pendulum, tmp_path, capsys):
    copy = shutil.copy(pendulum["dataset"], tmp_path / "gone.npz")
    folder = train(pendulum, dataset=copy, keep="params")
    copy.unlink()
    assert {name.split("/")[1] for name in final_arrays(folder)} == {"params", "standardiser", "step", "key"}
    for step, row in zip(("offline", "last"), rows(folder, "eval"), strict=True):
        scores = printed(capsys, evaluate.main, folder, f"--step={step}", "--eval_workers=1")
        assert scores["return"] == pytest.approx(float(row["return"]), rel=1e-8)
    with pytest.raises(UserError, match="Choose --step from 100, 200"):
        evaluate.main([str(folder), "--step=150"])
    with pytest.raises(UserError, match="no full checkpoint"):
        train(pendulum, online_steps=200)
    train(pendulum, keep="none")
    assert not (folder / "checkpoints").exists()


@pytest.mark.ci
def test_a_key_that_acting_reads_scores_as_if_trained_with_it(pendulum, capsys):
    flags = pendulum | {"agent": "qgf", "offline_steps": 5, "online_steps": 0, "keep": "params"}
    plain, guided = train(flags), train(flags, **{"agent.guidance_weight": 3, "agent.best_of_n": 2})
    keys = "--agent.guidance_weight=3", "--agent.best_of_n", "2", "--agent.lr=3e-4"
    found = printed(capsys, evaluate.main, plain, *keys, "--eval_workers=1")["return"]
    assert float(rows(plain, "eval")[-1]["return"]) != pytest.approx(found)
    assert float(rows(guided, "eval")[-1]["return"]) == pytest.approx(found)
    refused = {"kappa=0.5": "changes training", "num_qs=3": "doesn't fit", "guidance_wait=1": "guidance_weight"}
    for key, words in refused.items():
        with pytest.raises(UserError, match=words):
            evaluate.main([str(plain), f"--agent.{key}"])


@pytest.mark.parametrize("agent", ["rebrac", "dsrl", "ifql", "dac", "cgql"])
def test_an_exported_policy_needs_only_jax(agent, pendulum, tmp_path):
    import jax

    folder = train(pendulum, agent=agent, offline_steps=0, online_steps=0, eval_episodes=0)
    policy = load_policy(folder).agent
    train(pendulum, agent=agent, offline_steps=0, online_steps=0, eval_episodes=0, keep="params")
    evaluate.main([str(folder), f"--export={tmp_path / 'policy.jaxexport'}"])
    exported = jax.export.deserialize(bytearray((tmp_path / "policy.jaxexport").read_bytes()))
    for batch in (1, 7):
        observations = np.random.default_rng(0).normal(size=(batch, 3)).astype(np.float32)
        expected = 2 * policy.sample_actions(observations, policy.key).reshape(batch, 3, 1)
        np.testing.assert_allclose(exported.call(observations, policy.key), expected, atol=1e-4)
    if agent == "rebrac":
        assert run(sys.executable, "-I", "-c", doc_block("runs.md", "python"), cwd=tmp_path).stdout == "(4, 3, 1)\n"


@pytest.mark.skipif(not (ctypes.util.find_library("OSMesa") or ctypes.util.find_library("EGL")), reason="no OpenGL")
@pytest.mark.ci
def test_it_films_another_task(tmp_path, capsys):
    import imageio.v3 as imageio

    flags = {"preset": "debug", "agent": "rebrac", "offline_steps": 0, "online_steps": 0, "eval_episodes": 0}
    folder = train(flags, save_dir=tmp_path)
    scores = printed(capsys, evaluate.main, folder, "--task=3", "--episodes=1", "--video_episodes=1")
    frames = imageio.imread(scores["videos"][0], plugin="FFMPEG")
    assert scores["env"].endswith("task3-v0") and len(frames) > 10 and np.abs(frames[0] - 1.0 * frames[-1]).mean() > 0.5
    with pytest.raises(UserError, match="other observations"):
        evaluate.main([str(folder), "--env=Pendulum-v1"])


def test_with_no_opengl_it_says_what_to_install_before_training(tmp_path, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "none such")
    with pytest.raises(UserError, match="libosmesa6"):
        train({"preset": "debug", "video_episodes": 1, "save_dir": tmp_path})
    assert not list(tmp_path.rglob("train.csv"))


def test_inspect_counts_and_warns(cube, cube_file, tmp_path, capsys):
    arrays = dict(np.load(cube_file))
    rewards, masks = (x[~arrays["terminals"]] for x in cube.label({"qpos": arrays["qpos"]}))
    found = printed(
        capsys, data.main, "inspect", "--env=cube-single-play", f"--dataset={cube_file}", f"--plot={tmp_path}/a.png"
    )
    expected = {"transitions": 2000, "episodes": 2, "successes": (masks == 0).sum(), "reward_sum": rewards.sum()}
    assert expected.items() <= found.items() and found["generated"]["episodes"] == 2 and (tmp_path / "a.png").exists()
    np.savez(tmp_path / "far.npz", **arrays | {"qpos": arrays["qpos"] + 9})
    data.main(["inspect", "--env=cube-single-play", f"--dataset={tmp_path / 'far.npz'}"])
    assert "no success" in capsys.readouterr().err
