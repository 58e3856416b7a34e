"""Trains agents under --preset=pendulum, and shows how much of the gap from cloning to the expert each one closes.

Flags of main.py go to every run but cloning's. Finished runs are not repeated.
"""

import argparse
import contextlib
import importlib
import io
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from configs.run import Seed
from configs.tuned import LATER_AGENTS, PAPER_AGENTS
from envs.host.background import StopRequest
from envs.host.command_exit import CommandExit, Parser, run_command
from envs.host.errors import UserError
from envs.host.machine import usable_cores
from envs.host.progress import say
from envs.host.values import reader
from envs.host.workers import Worker
from envs.simulators.demonstrations import record_episode
from envs.simulators.environment import Environment
from envs.simulators.pendulum_controller import swing_up
from envs.simulators.seeds import episode_seed
from envs.simulators.task import PENDULUM, Task
from utils.runs.plots import figure_path, new_figure, plain, save_figure
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve
from utils.storage.csv_logs import read_rows

BAR = 0.8  # of the gap
CLONING = {"agent": "qam", "agent.inv_temp": "0", "online_steps": "0"}


class Returns(NamedTuple):
    """For each seed. NaN where a run has no such phase, or diverged."""

    offline: np.ndarray
    online: np.ndarray


def make_parser() -> Parser:
    parser = Parser("pendulum", description=__doc__)
    everyone = (*PAPER_AGENTS, *LATER_AGENTS)
    parser.add_argument("--agents", "--agent", type=reader("agents", tuple[str, ...]), default=everyone)
    parser.add_argument("--seeds", "--seed", type=reader("seeds", tuple[Seed, ...]), default=(0, 1, 2))
    parser.add_argument("--figure", type=figure_path, default=Path("pendulum.png"), metavar="FILE")
    return parser


def train_seeds(flags: dict[str, str], seeds: Sequence[int]) -> list[list[float]]:
    """In a worker, where the seeds share what is compiled."""
    import main

    os.environ["QAM_CORES"], found = "1", []
    for seed in seeds:
        config, last = resolve(flags | {"seed": seed}), {}
        with contextlib.suppress(CommandExit), contextlib.redirect_stdout(io.StringIO()):
            with contextlib.redirect_stderr(io.StringIO()):
                folder = main.train(config, StopRequest(), rerun="")
            last = {row["phase"]: float(row["return"]) for row in read_rows(folder / "eval.csv")}
        found.append([last.get(phase, np.nan) for phase in Returns._fields])
    return found


def returns_of(flags: dict[str, str], seeds: Sequence[int]) -> Returns:
    worker = Worker(importlib.import_module, "scripts.pendulum")
    try:
        return Returns(*np.transpose(worker.call("train_seeds", flags, seeds)))
    finally:
        worker.kill()


def expert_return(seeds: Sequence[int], episodes: int) -> float:
    """From the starts that the runs are scored on."""
    env, starts = (
        Environment(Task(PENDULUM)),
        [episode_seed(s, "evaluation", n) for s in seeds for n in range(episodes)],
    )
    return float(np.mean([record_episode(env, start, swing_up)["rewards"].sum() for start in starts]))


def measure(options: argparse.Namespace, flags: dict[str, str]) -> tuple[dict[str, Returns], float, float]:
    """Each agent's returns, then cloning's and the expert's."""
    flags = {"preset": "pendulum", "run_group": "pendulum", "keep": "params"} | flags
    episodes = [resolve(flags | {"agent": agent}).eval_episodes for agent in options.agents][0]
    runs = [{name: x for name, x in flags.items() if not name.startswith("agent.")} | CLONING]
    runs += [flags | {"agent": agent} for agent in options.agents]
    expert, results = expert_return(options.seeds, episodes), {}
    with ThreadPoolExecutor(usable_cores()) as pool:
        finished = pool.map(lambda run: returns_of(run, options.seeds), runs)
        cloning = float(next(finished).offline.mean())
        say(f"Cloning returns {cloning:.0f}, and the expert {expert:.0f}. Return, and share of that gap:")
        say(f"{'':<12}{'offline':>14}{'fine-tuned':>14}")
        for agent, returns in zip(options.agents, finished, strict=True):
            results[Path(agent).stem] = returns
            cells = (f"{x:.0f} {(x - cloning) / (expert - cloning):4.0%}" for x in np.mean(returns, axis=1))
            say(f"{Path(agent).stem:<12}" + "".join(f"{'' if 'nan' in cell else cell:>14}" for cell in cells))
    return results, cloning, expert


def falls_short(returns: Returns, bar: float) -> bool:
    """In any phase that it has, or by diverging."""
    means = [phase.mean() for phase in returns if not np.isnan(phase).all()]
    return not (means and all(mean >= bar for mean in means))


def draw(results: dict[str, Returns], lines: dict[str, float], path: Path) -> None:
    figure, (axis,) = new_figure(1, 1, width=max(4.0, 1.8 + 0.3 * len(results)), height=3.4)
    for index, label in enumerate(("after offline training", "after fine-tuning")):
        returns, places = np.array([x[index] for x in results.values()]), np.arange(len(results)) + 0.3 * index - 0.15
        colour = ("#0072B2", "#E69F00")[index]
        axis.plot(places, returns, ".", color=colour, alpha=0.4, markersize=4)
        axis.plot(places, returns.mean(axis=1), "_", color=colour, markersize=8, markeredgewidth=2, label=label)
    for name, level in lines.items():
        axis.axhline(level, color="0.5", linewidth=0.7, linestyle=":", zorder=0)
        axis.text(1.01, level, name, transform=axis.get_yaxis_transform(), va="center", size=8, color="0.3")
    axis.set_xticks(range(len(results)), map(plain, results), rotation=60, ha="right", rotation_mode="anchor", size=8)
    axis.set(ylabel="return on Pendulum", xlim=(-0.7, len(results) - 0.3))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    save_figure(figure, path)


def main(argv: Sequence[str]) -> int:
    parser = make_parser()
    options, for_runs = parser.parse_known_args(argv)
    flags = parse_flags(for_runs, also=parser.flags())
    if flags.keys() & {"env", "preset"}:
        raise UserError("This benchmark is always Pendulum's preset. Drop --env and --preset.")
    results, cloning, expert = measure(options, flags)
    bar = cloning + BAR * (expert - cloning)
    draw(results, {"expert": expert, f"{BAR:.0%} of the gap": bar, "cloning": cloning}, options.figure)
    short = [agent for agent, returns in results.items() if falls_short(returns, bar)]
    say(f"Diverged, or short of {BAR:.0%}: {', '.join(short) or 'none'}.\nFigure  {options.figure}")
    return int(bool(short))


if __name__ == "__main__":
    run_command(main)
