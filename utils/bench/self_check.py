"""Checks that a new machine is ready for a sweep. Each check returns whether it passed, and a sentence on why."""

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
    """Check that JAX uses the machine's GPU, if it has one."""
    configure_jax()
    try:
        require_given_gpu()
    except UserError as error:
        return False, str(error)
    warning = unused_gpu_warning()
    if warning:
        return False, warning
    return True, f"JAX runs on: {describe_device()}."


def check_known_answer() -> Verdict:
    """Check that QAM learns the known optimal policy of a bandit whose actions have two modes."""
    configure_jax()
    trainer = ToyTrainer(load_agent("qam"), two_mode_bandit(), batch_size=128)
    in_better_mode = trainer.settled_actions(3000)[:, 0] > 0
    share, exact = float(in_better_mode.mean()), better_mode_share(1.0)
    message = f"On a bandit, QAM puts {share:.2f} of its actions in the better mode. The exact share is {exact:.2f}."
    return abs(share - exact) < 0.08, message


def check_resume() -> Verdict:
    """Check that a run that is killed in its online phase, and then resumed, ends exactly as an undisturbed run."""
    with TemporaryDirectory() as folder:
        flags = ["--preset=debug", "--deterministic", "--eval_episodes=0", "--online_steps=400", f"--data_dir={folder}"]
        whole, killed = Path(folder, "whole"), Path(folder, "killed")

        def start(save_dir: Path) -> subprocess.Popen[str]:
            command = [sys.executable, str(ROOT / "main.py"), *flags, f"--save_dir={save_dir}"]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

        first_attempt = start(killed)
        while first_attempt.poll() is None and not list(killed.rglob("step_150.npz")):
            time.sleep(0.01)
        first_attempt.kill()
        first_attempt.communicate()
        final_arrays = []
        for save_dir in (killed, whole):
            process = start(save_dir)
            errors = process.communicate()[1]
            if process.returncode:
                return False, f"A debug run failed:\n{errors}"
            checkpoints = CheckpointFolder(next(find_runs(save_dir)))
            final_arrays.append(read_checkpoint(checkpoints.path(checkpoints.steps()[-1])).arrays)
    resumed, undisturbed = final_arrays
    was_killed = first_attempt.returncode != 0
    if was_killed and all(np.array_equal(array, undisturbed[name]) for name, array in resumed.items()):
        return True, "A run that was killed online and then resumed ends bit for bit as an undisturbed one does."
    return False, "A run that was killed online and then resumed ends DIFFERENTLY from an undisturbed one."
