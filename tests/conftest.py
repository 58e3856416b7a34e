import os
import shutil
import sys

import pytest

from tests.helpers import ROOT


def pytest_configure(config):
    """Before JAX starts, and for every process that a test starts: no real host, and no file of the user's."""
    for name in ("MUJOCO_GL", "SLURM_CONF", "JAX_COMPILATION_CACHE_DIR", "QAM_CORES", "QAM_INSTALLED"):
        os.environ.pop(name, None)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "QAM_NEEDS", "CUDA_VISIBLE"))]:
        del os.environ[name]  # the tests may run inside a job
    os.environ |= {
        "QAM_DATA_URL": "http://127.0.0.1:9",
        "WANDB_MODE": "offline",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
        "WANDB_ERROR_REPORTING": "false",
        "no_proxy": "127.0.0.1",
        "JAX_PLATFORMS": "cpu",
        "XDG_CACHE_HOME": str(ROOT / ".test_cache"),
        "PYTHONPATH": str(ROOT),
    }
    from utils.compute.jax_setup import compile_quickly, configure_jax

    if config.option.markexpr != "slow":
        compile_quickly()
    configure_jax()


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """This frees them sooner than a run would, so that no test loses its compiled programs half way."""
    from utils.compute.jax_setup import make_room_to_compile

    make_room_to_compile(most_share=0.45)


@pytest.fixture(autouse=True)
def no_inherited_opengl_platform():
    """MuJoCo sets this variable when a test draws. A later test's subprocess could then use no other backend."""
    os.environ.pop("PYOPENGL_PLATFORM", None)


@pytest.fixture(scope="session", autouse=True)
def data_dir(tmp_path_factory):
    """One for all of pytest's workers. Generation takes a lock, so each dataset is made once."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "data"
    os.environ["QAM_DATA_DIR"] = str(folder)
    return folder


@pytest.fixture(scope="session")
def cube_file(data_dir):
    from envs.data.generate import generate
    from envs.simulators.task import parse_task

    return generate(parse_task("cube-single-play"), data_dir, 2)


@pytest.fixture(scope="session")
def cube():
    from envs.simulators.environment import Environment
    from envs.simulators.task import parse_task

    return Environment(parse_task("cube-single-play"))


@pytest.fixture(scope="session")
def pendulum_file(tmp_path_factory):
    """Made by the worked example of docs/formats.md."""
    from tests.helpers import doc_block, run

    folder = tmp_path_factory.mktemp("pendulum")
    run(sys.executable, "-c", doc_block("formats.md", "python"), cwd=folder)
    return folder / "pendulum.npz"


@pytest.fixture
def pendulum(pendulum_file, tmp_path):
    """Flags for the quickest real run: all tests that use them share one compiled program."""
    return {
        "preset": "debug",
        "agent": "rebrac",
        "env": "Pendulum-v1",
        "dataset": pendulum_file,
        "horizon_length": 3,
        "standardize_observations": True,
        "eval_workers": 1,
        "save_dir": tmp_path / "runs",
    }


@pytest.fixture
def optimised_subprocesses(monkeypatch):
    """Leave XLA's optimisations on in the processes that the test starts, which pays for thousands of updates."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)


@pytest.fixture
def no_slurm(monkeypatch):
    """With Slurm's commands installed but no cluster configured, they would look for one by DNS."""
    folders = [folder for folder in os.get_exec_path() if not shutil.which("squeue", path=folder)]
    monkeypatch.setenv("PATH", os.pathsep.join(folders))
