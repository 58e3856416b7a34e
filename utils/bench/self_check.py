"""What a new machine should show before it is trusted with a sweep. Each check returns whether it passed, and why."""

import platform
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np

from envs.host.errors import UserError
from utils.checks.toy_problems import ToyTrainer, better_mode_share, two_mode_bandit
from utils.compute.jax_setup import configure_jax, describe_device, require_given_gpu, unused_gpu_warning, uses_gpu_form
from utils.settings.agent_file import ROOT, load_agent
from utils.storage.checkpoints import CheckpointFolder, read_checkpoint
from utils.storage.run_records import find_runs

Verdict = tuple[bool, str]


def describe_machine() -> str:
    configure_jax()
    build = jax.devices()[0].client.platform_version.replace("\n", " ")
    loop = "the GPU's form of the loop" if uses_gpu_form() else "the CPU's form of the loop"
    return f"{describe_device()}; jax {jax.__version__} ({build}); Python {platform.python_version()}; {loop}"


def check_device() -> Verdict:
    configure_jax()
    try:
        require_given_gpu()
    except UserError as error:
        return False, str(error)
    warning = unused_gpu_warning()
    return not warning, warning or f"JAX runs on: {describe_device()}."


def check_known_answer() -> Verdict:
    configure_jax()
    share = float(
        (ToyTrainer(load_agent("qam"), two_mode_bandit(), batch_size=128).settled_actions(3000)[:, 0] > 0).mean()
    )
    exact = better_mode_share(1.0)
    return abs(share - exact) < 0.08, f"On a bandit, QAM puts {share:.2f} in the better mode, and {exact:.2f} is exact."


def check_resume() -> Verdict:
    with TemporaryDirectory() as folder:
        flags = ["--preset=debug", "--deterministic", "--eval_episodes=0", "--online_steps=400", f"--data_dir={folder}"]
        whole, killed = Path(folder, "whole"), Path(folder, "killed")

        def start(save_dir: Path) -> subprocess.Popen[str]:
            command = [sys.executable, str(ROOT / "main.py"), *flags, f"--save_dir={save_dir}"]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

        victim = start(killed)
        while victim.poll() is None and not list(killed.rglob("step_150.npz")):
            time.sleep(0.01)
        victim.kill()
        victim.communicate()
        finals = []
        for save_dir in (killed, whole):
            process = start(save_dir)
            errors = process.communicate()[1]
            if process.returncode:
                return False, f"A debug run failed:\n{errors}"
            shelf = CheckpointFolder(next(find_runs(save_dir)))
            finals.append(read_checkpoint(shelf.path(shelf.steps()[-1])).arrays)
    same = victim.returncode != 0 and all(np.array_equal(array, finals[1][name]) for name, array in finals[0].items())
    return same, f"A run killed online and resumed ends {'bit for bit as' if same else 'UNLIKE'} an undisturbed one."
