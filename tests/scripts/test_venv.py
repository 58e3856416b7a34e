"""The shell scripts, with a pip that only notes what it is asked."""

import os
import shutil
import sys

import pytest

from tests.helpers import ROOT, run

PYTHON = """#!/bin/sh
case "$*" in
  *pip*show*) exit 1 ;;
  -m*) echo "$*" >>calls ;;
  *) exec {python} "$@" ;;
esac
"""


def executable(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "requirements.txt", tmp_path)
    executable(tmp_path / "bin/nvidia-smi", "#!/bin/sh\nexit 9\n")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.mark.parametrize(("options", "cuda"), [(["--partition=gpu"], True), (["--gpus", "0"], False)])
def test_a_study_on_a_login_node_installs_for_its_jobs(options, cuda, checkout):
    for name in ("python", "pip"):
        executable(checkout / ".venv/bin" / name, PYTHON.format(python=sys.executable))
    run(checkout / "scripts/study_main.sh", *options, cwd=checkout)
    calls = (checkout / "calls").read_text()
    assert ("jax[cuda12]" in calls) == cuda and "scripts.sweep write main" in calls
    run(checkout / "scripts/venv.sh", cwd=checkout)
    assert (checkout / "calls").read_text() == calls


@pytest.mark.parametrize(
    ("card", "flags", "build"),
    [
        ("A100-SXM4-80GB", [], "cuda12"),
        ("B200", [], "cuda13"),
        ("GB200", [], "cuda13"),
        ("A100", ["--cuda13"], "cuda13"),
    ],
)
def test_the_cuda_build_fits_the_card_and_stays(card, flags, build, checkout):
    for name in ("python", "pip"):
        executable(checkout / ".venv/bin" / name, PYTHON.format(python=sys.executable))
    run(checkout / "scripts/venv.sh", "--cuda", cwd=checkout)
    executable(checkout / "bin/nvidia-smi", f"#!/bin/sh\necho 'GPU 0: NVIDIA {card} (UUID: GPU-1b200)'\n")
    run(checkout / "scripts/venv.sh", *flags, cwd=checkout)
    calls = (checkout / "calls").read_text()
    assert f"jax[{build}]==" in calls.splitlines()[-1]
    assert ("uninstall --yes jax-cuda12-plugin" in calls) == (build == "cuda13")
    executable(checkout / "bin/nvidia-smi", "#!/bin/sh\nexit 9\n")
    run(checkout / "scripts/venv.sh", "--cuda", cwd=checkout)  # as a study does on a login node
    assert (checkout / "calls").read_text() == calls


def test_too_new_a_python_is_refused_before_pip_starts(checkout):
    claim = "import sys; sys.version_info = (3, 14, 0)"
    executable(checkout / "python3.14", f'#!/bin/sh\nexec {sys.executable} -c "{claim}; $2"\n')
    env = os.environ | {"PYTHON": str(checkout / "python3.14")}
    assert "3.11, 3.12 or 3.13" in run(checkout / "scripts/venv.sh", code=2, env=env).stderr
    assert not (checkout / ".venv").exists()
