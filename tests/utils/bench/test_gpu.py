"""With XLA's real GPU compiler, which .ci/run installs."""

import json
import sys

import pytest

from scripts import bench
from tests.agents.names import ALL_AGENTS
from tests.helpers import run
from utils.bench.gpu_compiler import COMPILER_FOLDER

needs_compiler = pytest.mark.skipif(not COMPILER_FOLDER.exists(), reason="see requirements-gpu-compiler.txt")

KNOWN_PROGRAMS = """
import json, jax, jax.numpy as jnp, numpy as np
from utils.bench.gpu_compiler import GpuCompiler
compiler, x, n = GpuCompiler("a100"), np.zeros(4096, np.float32), np.int32(0)
def turn(_, x): return jnp.sin(x)
programs = {
    "plain": lambda x, n: jnp.sin(x) + n,
    "7 turns": lambda x, n: jax.lax.fori_loop(0, 7, turn, x),
    "107 turns": lambda x, n: jax.lax.fori_loop(0, 107, turn, x),
    "unknown turns": lambda x, n: jax.lax.fori_loop(0, n, turn, x),
    "branches": lambda x, n: jax.lax.fori_loop(0, 7, lambda i, x: jax.lax.cond(i > n, jnp.sin, jnp.sort, x), x),
    "copy": lambda x, n: jnp.copy(x),
}
print(json.dumps({name: compiler.count(jax.jit(f), x, n) for name, f in programs.items()}))
"""


@needs_compiler
@pytest.mark.ci
def test_the_counts_of_programs_whose_work_is_known():
    counts = json.loads(run(sys.executable, "-c", KNOWN_PROGRAMS).stdout)
    assert [x["host_waits"] for x in counts.values()] == [0, 0, 0, 1, 7, 0]
    assert counts["plain"]["kernels"] == 1 and counts["plain"]["bytes_copied"] == 0
    assert counts["107 turns"]["kernels"] - counts["7 turns"]["kernels"] == 2 * 100  # the sine and the counter
    assert counts["copy"]["bytes_copied"] == 4 * 4096 and counts["copy"]["memory_bytes"] >= 2 * 4 * 4096


def compiled(name, card, folder, *flags):
    assert bench.main(["gpu", f"--agents={name}", f"--cards={card}", f"--json={folder / 'a.json'}", *flags]) == 0
    counts = json.loads((folder / "a.json").read_text())["gpu"][name][card]
    assert counts["host_waits"] == 0
    assert [counts[call]["host_waits"] for call in ("add_transition", "online_actions", "sampler")] == [0, 0, 0]
    assert counts["add_transition"]["bytes_copied"] < 1000  # so the buffer is changed in place
    assert counts["diagnostics"]["kernels"] > 0 and counts["memory_bytes"] > 0
    return counts


@needs_compiler
@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "card", "flag"),
    [("qam", "a5000", "sde=exact"), ("rebrac", "a100", "delay_policy=true"), ("dac", "h100", "compute_dtype=bfloat16")],
)
def test_unlike_agents_compile_with_no_wait_for_the_host(name, card, flag, tmp_path, capsys):
    compiled(name, card, tmp_path, "--preset=debug", f"--agent.{flag}")
    assert "not times" in capsys.readouterr().out


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_AGENTS)
def test_every_agent_compiles_at_the_papers_size(name, tmp_path):
    assert compiled(name, "a5000", tmp_path)["kernels"] <= (420 if name == "qam" else 1000)


def test_without_the_compiler_it_says_how_to_install_it(tmp_path):
    code = f"import utils.bench.gpu_compiler as x; x.COMPILER_FOLDER = {str(tmp_path)!r}; x.GpuCompiler('a100')"
    assert "requirements-gpu-compiler.txt" in run(sys.executable, "-c", code, code=1).stderr.splitlines()[-1]
