import sys
from pathlib import Path

import pytest

from tests.helpers import run
from utils.compute.jax_setup import old_cuda_warning

AUTOTUNING_FOLDER = """
import jax
from jax._src.compiler import get_compile_options
from utils.compute.jax_setup import configure_jax
configure_jax()
assert jax.config.jax_compilation_cache_dir
options = get_compile_options(1, 1)  # It must outlive the views that are read from it.
print(options.executable_build_options.debug_options.xla_gpu_per_fusion_autotune_cache_dir)
"""


@pytest.mark.parametrize("users_folder", [False, True])
def test_xla_is_given_no_folder_to_share_autotuning_in(users_folder, tmp_path, monkeypatch):
    if users_folder:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    assert run(sys.executable, "-c", AUTOTUNING_FOLDER).stdout == "\n"
    if users_folder:  # A user who asks for it gets it, which also shows that this test can see it.
        monkeypatch.setenv("JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES", "all")
        assert str(tmp_path) in run(sys.executable, "-c", AUTOTUNING_FOLDER).stdout


def test_only_a_card_that_needs_cuda_13_is_told_of_it():
    cuda_12, cuda_13 = "PJRT C API\ncuda 12090", "PJRT C API\ncuda 13000"
    assert all("jax[cuda13]" in old_cuda_warning(card, cuda_12) for card in ("NVIDIA B200", "NVIDIA GB200"))
    assert not old_cuda_warning("NVIDIA B200", cuda_13) and not old_cuda_warning("NVIDIA H200", cuda_12)


# It leaves room for only 300 more memory maps, and then compiles programs that need twice as many.
MANY_PROGRAMS = """
import mmap, sys, jax, jax.numpy as jnp
from utils.compute.jax_setup import configure_jax
configure_jax()
jnp.ones(1).block_until_ready()
left = int(sys.argv[1]) - open("/proc/self/maps").read().count("\\n")
taken = [mmap.mmap(-1, 4096) for _ in range(left - 300)]
program = jax.jit(lambda x: jnp.sin(x).sum() + jnp.cumsum(x))
for size in range(5, 45):
    if size % 4 == 0:
        configure_jax()  # Every qam.train, qam.load and qam.make_agent calls this.
    program(jnp.ones(size)).block_until_ready()
"""


@pytest.mark.ci
def test_a_process_that_compiles_program_after_program_never_runs_out_of_memory_maps():
    limit = Path("/proc/sys/vm/max_map_count")
    if not limit.exists() or int(limit.read_text()) > 100_000:
        pytest.skip("this system allows more memory maps than a quick test can use up")
    run(sys.executable, "-c", MANY_PROGRAMS, limit.read_text())
