"""Runs XLA's real GPU compiler on a machine with no GPU. All the code that uses JAX's private names is here."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple

import jax

from envs.host.errors import UserError
from utils.bench.gpu_counts import Counts, count_work
from utils.settings.agent_file import ROOT

# The compiler is kept off Python's path, where an incomplete CUDA build would make every run on a CPU print warnings.
COMPILER_FOLDER = ROOT / ".gpu_compiler"
INSTALL = f"pip install --no-deps --target={COMPILER_FOLDER} -r requirements-gpu-compiler.txt"


class Card(NamedTuple):
    """A GPU's specification, from NVIDIA's data sheet. A field that ends in `_each` is per multiprocessor."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    cores_each: int
    threads_each: int
    shared_kib_each: int
    cache_mib: int
    ghz: float
    gb: int
    gb_a_second: int

    def target_config(self) -> str:
        """Return the description of this GPU that XLA reads: a `GpuTargetConfigProto`, as text."""
        return f"""
            platform_name: "CUDA" device_description_str: "NVIDIA {self.name}"
            dnn_version_info {{ major: 9 minor: 8 }} runtime_version {{ major: 12 minor: 9 }}
            gpu_device_info {{
                cuda_compute_capability {{ major: {self.capability[0]} minor: {self.capability[1]} }}
                core_count: {self.multiprocessors} fpus_per_core: {self.cores_each} clock_rate_ghz: {self.ghz}
                threads_per_core_limit: {self.threads_each} threads_per_block_limit: 1024 threads_per_warp: 32
                shared_memory_per_core: {1024 * self.shared_kib_each} shared_memory_per_block: 49152
                shared_memory_per_block_optin: {1024 * (self.shared_kib_each - 1)}
                registers_per_core_limit: 65536 registers_per_block_limit: 65536
                block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
                l2_cache_size: {self.cache_mib << 20} device_memory_size: {self.gb << 30}
                memory_bandwidth: {self.gb_a_second * 10**9}
            }}"""


CardName = Literal["a5000", "a100", "h100"]
CARDS = {
    "a5000": Card("RTX A5000", (8, 6), 64, 128, 1536, 100, 6, 1.695, 24, 768),
    "a100": Card("A100-SXM4-80GB", (8, 0), 108, 64, 2048, 164, 40, 1.41, 80, 2039),
    "h100": Card("H100 80GB HBM3", (9, 0), 132, 128, 2048, 228, 50, 1.98, 80, 3352),
}


def _cuda_folder() -> Path:
    """Return the folder of NVIDIA's compiler package, or raise an error that says how to install it."""
    sys.path.append(str(COMPILER_FOLDER))
    nvcc = None
    if importlib.util.find_spec("jax_cuda12_plugin") and importlib.util.find_spec("nvidia"):
        nvcc = importlib.util.find_spec("nvidia.cuda_nvcc")
    if nvcc is None or not nvcc.submodule_search_locations:
        raise UserError(
            "This benchmark needs XLA's GPU compiler, which comes with JAX's CUDA build and needs no GPU. "
            f"To install only the compiler, run this in QAM's source folder: {INSTALL}"
        )
    return Path(next(iter(nvcc.submodule_search_locations)))


@contextlib.contextmanager
def _silence_stderr() -> Iterator[None]:
    with open(os.dup(2), "w") as stderr, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)


class GpuCompiler:
    """Compiles functions for a GPU that need not be present. Create it in a new process, before JAX first computes."""

    def __init__(self, card: str) -> None:
        self._cuda = _cuda_folder()
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"  # Otherwise the CUDA plugin keeps saying that there is no driver.
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)
        with _silence_stderr():  # The plugin's first message comes before it reads the log level.
            jax.devices()  # This registers the plugin.
        try:
            make_topology = sys.modules["jax._src.xla_bridge"]._topology_factories["cuda"]
            topology = make_topology("", topology="1x1x1", target_config=CARDS[card].target_config())
            self._device = jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])
        except (KeyError, AttributeError, TypeError) as error:
            raise UserError(
                f"JAX {jax.__version__} lacks the private functions that compile without a GPU ({error!r}). "
                f"Install the version of JAX in requirements.txt, and then run: {INSTALL}"
            ) from None

    def count(self, function: Any, *arguments: Any, **static: Any) -> Counts:
        """Return the counts for one call of a jitted function. The arguments' values don't matter, only shapes."""

        def on_gpu(array: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=self._device)

        placed = jax.tree.map(on_gpu, arguments)
        with TemporaryDirectory() as folder:
            options = {"xla_gpu_cuda_data_dir": str(self._cuda), "xla_dump_to": folder, "xla_dump_hlo_as_text": True}
            memory = function.lower(*placed, **static).compile(options).memory_analysis()
            counts = count_work(Path(folder))
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        return counts | {"memory_bytes": held + memory.temp_size_in_bytes}
