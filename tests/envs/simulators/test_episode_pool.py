import psutil
import pytest

from envs.host.machine import memory_limit, private_memory
from envs.simulators.episode_pool import EpisodePool
from envs.simulators.task import parse_task
from utils.sweeps.runner import make_slots

HEAVY_PENDULUM = """
import gymnasium
BALLAST = b"x" * 300 * 2**20
gymnasium.register("Heavy-v0", "gymnasium.envs.classic_control:PendulumEnv", max_episode_steps=5)
"""


def test_evaluation_starts_only_the_workers_that_fit_in_memory(tmp_path, monkeypatch, capsys):
    (tmp_path / "heavy_pendulum.py").write_text(HEAVY_PENDULUM)
    monkeypatch.syspath_prepend(tmp_path)
    earlier = set(psutil.Process().children(recursive=True))
    taken = private_memory() + sum(private_memory(child.pid) for child in earlier)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(taken // 2**20 + 1100))  # Each worker takes between 300 and 440 MB.
    pool = EpisodePool(parse_task("heavy_pendulum:Heavy-v0"), False, 8)
    try:
        (wave,) = pool.waves(8)
        assert len(pool.reset({episode: episode for episode in wave})) == 8
        assert len(set(psutil.Process().children()) - earlier) == 2
    finally:
        pool.close()
    assert "evaluation uses 2 of 8 workers" in capsys.readouterr().err


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_MEM_PER_NODE": "600"},
        {"SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "3"},
        {"SLURM_MEM_PER_NODE": "0", "QAM_MEMORY_MB": "600"},
    ],
    ids=str,
)
def test_runs_divide_their_jobs_memory(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory_limit() == 600 * 2**20
    assert [slot["QAM_MEMORY_MB"] for slot in make_slots(2, [])] == ["300", "300"]
