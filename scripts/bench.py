"""Measures speed and memory on this machine, or checks that it is ready for a sweep.

  agents      each agent's compile, update and action at the paper's size (the default)
  loop        the host's time to dispatch an update, and how well a simulator overlaps with updates
  simulation  evaluation, online steps, work beside training, and where a whole run's time goes
  data        loading 1M and 10M transitions, and the wait for shards; needs 6 GB of disk and of memory
  gpu         kernels, waits and memory, as XLA's GPU compiler counts them; needs no GPU, and takes no times
  check       five minutes: the device is used, a known answer is found, a resume works; then QAM's speed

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
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--agents", "--agent", type=reader("agents", tuple[str, ...]), help="the paper's 17 by default")
    parser.add_argument("--cards", type=reader("cards", tuple[CardName, ...]), default=tuple(CARDS), help="for gpu")
    parser.add_argument("--seconds", type=reader("seconds", Positive), default=5.0, help="for each timing")
    parser.add_argument("--episodes", type=reader("episodes", PositiveCount), default=50, help="of the evaluation")
    parser.add_argument("--millions", type=reader("millions", tuple[Positive, ...]), default=(1, 10), help="to load")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    return parser


def in_new_process(module: str, function: str, *args: Any) -> Any:
    """Calls a function of utils.bench in a new process. This one never touches the device."""
    worker = Worker(importlib.import_module, f"{bench.__name__}.{module}")  # Installed, its name is longer.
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
            say(f"{indent + name:<32}{f'{value:.4g}' if isinstance(value, float) else value}")


def time_agent(flags: dict[str, str], seconds: float, rate: dict[str, Any]) -> dict[str, Any]:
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
    flags = flags | {"agent": (options.agents or ["qam"])[0]}
    result = in_new_process("loop", "measure_loop", flags, options.seconds)
    show(result)
    return result


def bench_simulation(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    flags = flags | {"agent": (options.agents or ["qam"])[0]}
    result = in_new_process("simulation", "measure_simulation", flags, options.episodes, options.seconds)
    show(result)
    return result


def bench_data(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    result = {}
    with TemporaryDirectory() as folder:
        path = Path(folder, "synthetic.npz")
        for millions in options.millions:
            in_new_process("loading", "write_synthetic", path, max(1000, int(millions * 1e6)), False)
            result[f"{millions:g}M, uncompressed"] = in_new_process("loading", "measure_load", path)
            for layout in ("D4RL", "Minari"):
                in_new_process("loading", "write_synthetic_hdf5", path, max(1000, int(millions * 1e6)), layout)
                result[f"{millions:g}M, {layout}'s HDF5"] = in_new_process("loading", "measure_load", path)
        in_new_process("loading", "write_synthetic", path, max(1000, int(min(1, *options.millions) * 1e6)), True)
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
            say("Counts from XLA's GPU compiler, not times. An agent's line is for one training step.")
            line("", "card", GPU_COLUMNS)
        calls = {f"  {name}": x for name, x in counts.items() if isinstance(x, dict)}
        for name, row in ({Path(agent).stem: counts} | calls).items():
            line(name, card, [f"{round(row[x], 2):,.12g}" if x in row else "" for x in GPU_COLUMNS])
        result.setdefault(agent, {})[card] = counts
    return result


def bench_check(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, Any]:
    result = {}
    for name in ("device", "known_answer", "resume"):
        result[name], words = in_new_process("self_check", f"check_{name}")
        say(f"{'ok' if result[name] else 'FAILED':<8}{words}")
    rate, agent = in_new_process("updates", "product_rate", options.seconds), (options.agents or ["qam"])[0]
    row = time_agent(flags | {"agent": agent}, options.seconds, rate)
    say(
        f"\nFor a bug report:\n  {in_new_process('self_check', 'describe_machine')}\n"
        f"  {' '.join([agent, *(f'--{name}={x}' for name, x in flags.items())])}: {row['update_ms']:.3g} ms an update, "
        f"{row['gflop']:.3g} GFLOP, at {row['of_peak']:.0%} of the {rate['product_gflop_per_s']:,.0f} GFLOP/s here\n"
        f"  {row['run_hours']:.3g} hours for a full run's {row['updates']:,} updates, without the simulator's time"
    )
    return result


def main(argv: Sequence[str]) -> int:
    parser = make_parser()
    options, for_runs = parser.parse_known_args(argv)
    flags = parse_flags(for_runs, also=parser.flags())
    if unknown := [part for part in options.parts if part not in PARTS]:
        raise UserError(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    if flags.keys() & {"env", "task", "horizon_length"}:
        raise UserError("The benchmark always has cube-triple's shapes. Drop --env, --task and --horizon_length.")
    for agent in options.agents or ():
        resolve(flags | {"agent": agent, "env": "cube-triple-play"})
    benches = dict(
        zip(PARTS, (bench_agents, bench_loop, bench_simulation, bench_data, bench_gpu, bench_check), strict=True)
    )
    results = {part: benches[part](options, flags) for part in options.parts or ["agents"]}
    if options.json:
        write_text(options.json, to_json(results) + "\n")
    return int(not all(results.get("check", {}).values()))


if __name__ == "__main__":
    run_command(main)
