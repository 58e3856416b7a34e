import pytest

from tests.helpers import newest_run, record, run, train_command


@pytest.mark.ci
def test_wandb_mirrors_one_run_and_is_otherwise_not_imported(pendulum, monkeypatch, tmp_path):
    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb home"))
    python, *command = train_command(pendulum | {"online_steps": 0, "eval_episodes": 0})
    imported = {line.split()[-1] for line in run(python, "-X", "importtime", *command).stderr.splitlines()}
    assert "jax" in imported and "wandb" not in imported
    folder = newest_run(pendulum["save_dir"])
    for steps in (25, 100):
        run(*train_command(pendulum | {"online_steps": steps, "wandb": True, "tags": "a tag", "eval_episodes": 2}))
    logs = sorted(folder.glob("wandb/offline-run-*/*.wandb"))
    assert [path.name for path in logs] == [f"run-{record(folder)['id']}.wandb"] * 2
    assert all(
        words in logs[1].read_bytes() for words in (b"train/loss/critic", b"eval/return", b"a tag", b"alpha_actor")
    )
    monkeypatch.setenv("WANDB_MODE", "no such mode")
    result = run(*train_command(pendulum | {"online_steps": 125, "wandb": True, "eval_episodes": 0}))
    assert "Weights & Biases failed" in result.stdout and record(folder, "status")["state"] == "finished"
