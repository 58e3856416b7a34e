"""Measures speed and memory on this machine, or checks that it is ready for a sweep.

  agents      Time each agent's compilation, updates and actions, with the paper's network sizes. This is the default.
  loop        Time how long Python takes to start an update, and how well a simulator runs in parallel with updates.
  simulation  Time evaluation, online steps and saving, and show where a whole run's time goes.
  data        Time the loading of 1M and 10M transitions, and how long training waits for the next file of a dataset
              that has several. Needs 6 GB of disk and of memory.
  gpu         Compile an update for a GPU, and count its kernels (small GPU programs), the times that it waits for the
              CPU, and its memory. This needs no GPU, and times nothing.
  check       Check that JAX uses the GPU if there is one, that QAM solves a small problem whose answer is known, and
              that a stopped run resumes. Then time QAM. Takes 5 minutes.

Flags of main.py, such as --agent.compute_dtype=bfloat16 or --preset=quickstart, change what is measured.
"""

import argparse
import importlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from agents.parts.config import Positive, PositiveCount
from configs.tuned import PAPER_AGENTS
from envs.host.command_exit import Parser, run_command
from envs.host.errors import UserError
from envs.host.files import write_text
from envs.host.machine import usable_cores
from envs.host.progress import say
from envs.host.values import reader, to_json
from envs.host.workers import Worker
from envs.simulators.task import VISUAL
from utils import bench
from utils.bench.gpu_compiler import CARDS, CardName
from utils.bench.gpu_counts import COUNTED
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve

PARTS = ("agents", "loop", "simulation", "data", "gpu", "check")
COLUMNS = ("compile_s", "warm_s", "update_ms", "action_ms", "peak_gb", "gflop", "kernels", "of_peak", "run_hours")
GPU_COLUMNS = ("gflop", *COUNTED, "memory_bytes")


def make_parser() -> Parser:
    parser = Parser("bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"The benchmarks to run: {', '.join(PARTS)}.")
    parser.add_argument(
        "--agents",
        "--agent",
        type=reader("agents", tuple[str, ...]),
        help="The agents to measure, separated by commas. The default is the paper's 17. The loop, simulation and "
        "check benchmarks measure only the first agent given, or qam by default.",
    )
    parser.add_argument(
        "--cards",
        type=reader("cards", tuple[CardName, ...]),
        default=tuple(CARDS),
        help="The GPU models that the gpu benchmark compiles for: any of a5000, a100 and h100, separated by commas.",
    )
    parser.add_argument(
        "--seconds", type=reader("seconds", Positive), default=5.0, help="The seconds to spend on each timing."
    )
    parser.add_argument(
        "--episodes",
        type=reader("episodes", PositiveCount),
        default=50,
        help="The number of episodes in the evaluation that the simulation benchmark times.",
    )
    parser.add_argument(
        "--millions",
        type=reader("millions", tuple[Positive, ...]),
        default=(1, 10),
        help="The sizes of the datasets that the data benchmark loads, in millions of transitions.",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="Write the results to this file too, as JSON.")
    return parser


def in_new_process(module: str, function: str, *args: Any) -> Any:
    """Call a function of utils.bench in a new process, so that this process never touches the device."""
    # The package's name is looked up because it is longer when QAM is installed.
    worker = Worker(importlib.import_module, f"{bench.__name__}.{module}")
    try:
        return worker.call(function, *args)
    finally:
        worker.kill()


def show(result: dict[str, Any], indent: str = "") -> None:
    for name, value in result.items():
        if isinstance(value, dict):
            say(f"{indent}{name}")
            show(value, indent + "  ")
        else:
            text = f"{value:.4g}" if isinstance(value, float) else value
            say(f"{indent + name:<32}{text}")


def _first_agent(options: argparse.Namespace) -> str:
    """Return the agent for a benchmark that measures only one."""
    return options.agents[0] if options.agents else "qam"


def _transitions(millions: float) -> int:
    """Return the number of transitions in a synthetic dataset, which is at least one episode's."""
    return max(1000, int(millions * 1e6))


def time_agent(flags: dict[str, str], seconds: float, rate: dict[str, Any]) -> dict[str, Any]:
    """Return one agent's row of the table. `rate` holds the device's peak rate, from `product_rate`."""
    with TemporaryDirectory() as cache:
        row: dict[str, Any] = in_new_process("updates", "measure_agent", flags, cache, seconds)
        row["warm_s"] = in_new_process("updates", "measure_agent", flags, cache, 0)["compile_s"]
    row["of_peak"] = 1000 * row["gflop"] / row["update_ms"] / rate["product_gflop_per_s"]
    return row | {"run_hours": row["updates"] * row["update_ms"] / 3.6e6}


def bench_agents(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    result = in_new_process("updates", "product_rate", options.seconds) | {"cores": usable_cores()}
    show(result)
    say("agent       " + "".join(f"{column:>11}" for column in COLUMNS))
    for agent in options.agents or PAPER_AGENTS:
        row = time_agent(flags | {"agent": agent}, options.seconds, result)
        say(f"{Path(agent).stem:<12}" + "".join(f"{row[column]:>11.4g}" for column in COLUMNS))
        result.setdefault("agents", {})[agent] = row
    return result


def bench_loop(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    flags = flags | {"agent": _first_agent(options)}
    result = in_new_process("loop", "measure_loop", flags, options.seconds)
    show(result)
    return result


def bench_simulation(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    flags = flags | {"agent": _first_agent(options)}
    result = in_new_process("simulation", "measure_simulation", flags, options.episodes, options.seconds)
    show(result)
    return result


def bench_data(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    result = {}
    with TemporaryDirectory() as folder:
        path = Path(folder, "synthetic.npz")
        for millions in options.millions:
            in_new_process("loading", "write_synthetic", path, _transitions(millions), False)
            result[f"{millions:g}M, uncompressed"] = in_new_process("loading", "measure_load", path)
            frames = _transitions(millions) // 50  # An image takes as much memory as 50 states do.
            in_new_process("loading", "write_synthetic_images", path, frames)
            result[f"{frames:,} images, compressed"] = in_new_process("loading", "measure_load", path, True)
            for layout in ("D4RL", "Minari"):
                in_new_process("loading", "write_synthetic_hdf5", path, _transitions(millions), layout)
                result[f"{millions:g}M, {layout}'s HDF5"] = in_new_process("loading", "measure_load", path)
        in_new_process("loading", "write_synthetic", path, _transitions(min(1, *options.millions)), True)
        result["a shard, compressed"] = in_new_process("loading", "measure_load", path)
        result["rotating such shards"] = in_new_process("loading", "measure_shards", path, 8)
    show(result)
    return result


def bench_gpu(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    def line(name: str, card: str, cells: Sequence[str]) -> None:
        say(f"{name:<18}{card:<6}" + "".join(f"{cell:>14}" for cell in cells))

    result: dict[str, Any] = {}
    for agent, card in itertools.product(options.agents or PAPER_AGENTS, options.cards):
        counts = in_new_process("gpu", "measure_gpu", flags | {"agent": agent}, card)
        if not result:
            say("These are counts from XLA's GPU compiler, not times. An agent's line is for one training step.")
            line("", "card", GPU_COLUMNS)
        rows = {Path(agent).stem: counts}
        rows |= {f"  {name}": nested for name, nested in counts.items() if isinstance(nested, dict)}
        for name, row in rows.items():
            line(name, card, [f"{round(row[column], 2):,.12g}" if column in row else "" for column in GPU_COLUMNS])
        result.setdefault(agent, {})[card] = counts
    return result


def bench_check(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    result = {}
    for name in ("device", "known_answer", "resume"):
        passed, message = in_new_process("self_check", f"check_{name}")
        verdict = "ok" if passed else "FAILED"
        say(f"{verdict:<8}{message}")
        result[name] = passed
    agent = _first_agent(options)
    rate = in_new_process("updates", "product_rate", options.seconds)
    row = time_agent(flags | {"agent": agent}, options.seconds, rate)
    machine = in_new_process("self_check", "describe_machine")
    agent_and_flags = " ".join([agent] + [f"--{name}={value}" for name, value in flags.items()])
    say(
        f"\nFor a bug report:\n  {machine}\n"
        f"  {agent_and_flags}: {row['update_ms']:.3g} ms an update, "
        f"{row['gflop']:.3g} GFLOP, at {row['of_peak']:.0%} of the {rate['product_gflop_per_s']:,.0f} GFLOP/s here\n"
        f"  {row['run_hours']:.3g} hours for a full run's {row['updates']:,} updates, without the simulator's time"
    )
    return result


def main(argv: Sequence[str]) -> int:
    parser = make_parser()
    options, run_arguments = parser.parse_known_args(argv)
    flags = parse_flags(run_arguments, also=parser.flags())
    unknown = [part for part in options.parts if part not in PARTS]
    if unknown:
        raise UserError(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    with_images = flags.get("env", "").startswith(VISUAL) and set(options.parts) <= {"agents", "gpu"}
    if flags.keys() & {"env", "task", "horizon_length"} and not with_images:
        raise UserError(
            "The benchmark has cube-triple's shapes. Drop --env, --task and --horizon_length. To measure with images, "
            "give the agents or gpu benchmark a task such as --env=visual-cube-single-play."
        )
    for agent in options.agents or ():
        resolve({"env": "cube-triple-play"} | flags | {"agent": agent})  # A wrong flag fails here, before any timing.
    benches = {
        "agents": bench_agents,
        "loop": bench_loop,
        "simulation": bench_simulation,
        "data": bench_data,
        "gpu": bench_gpu,
        "check": bench_check,
    }
    results = {part: benches[part](options, flags) for part in options.parts or ["agents"]}
    if options.json:
        write_text(options.json, to_json(results) + "\n")
    checks_passed = all(results.get("check", {}).values())
    return 0 if checks_passed else 1


if __name__ == "__main__":
    run_command(main)
