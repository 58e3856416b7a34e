"""Trains agents with --preset=pendulum, to see quickly whether they learn.

It shows how much of the gap in return between behaviour cloning and a scripted expert each agent closes.
Any flag of main.py goes to every run, except that the cloning run keeps its own agent settings and has no online phase.
Finished runs are not repeated.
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

import scripts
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

BAR = 0.8  # To pass, an agent must close this fraction of the gap between behaviour cloning and the expert.
# The flags of the behaviour cloning run. With an inverse temperature of 0, QAM only imitates the data.
CLONING = {"agent": "qam", "agent.inv_temp": "0", "online_steps": "0"}


class Returns(NamedTuple):
    """An agent's return at the end of each phase, for each seed. It is NaN if the run diverged or had no such phase."""

    offline: np.ndarray
    online: np.ndarray


def make_parser() -> Parser:
    """Return the parser for this command's own options. It leaves the training flags to `parse_flags`."""
    parser = Parser("pendulum", description=__doc__)
    parser.add_argument(
        "--agents",
        "--agent",
        type=reader("agents", tuple[str, ...]),
        default=(*PAPER_AGENTS, *LATER_AGENTS),
        help="the names or files of the agents to train, separated by commas (default: every built-in agent)",
    )
    parser.add_argument(
        "--seeds",
        "--seed",
        type=reader("seeds", tuple[Seed, ...]),
        default=(0, 1, 2),
        help="the seeds to train each agent with, separated by commas (default: 0,1,2)",
    )
    parser.add_argument(
        "--figure",
        type=figure_path,
        default=Path("pendulum.png"),
        metavar="FILE",
        help="the .png, .pdf or .svg file to draw the returns in (default: pendulum.png)",
    )
    return parser


def train_seeds(flags: dict[str, str], seeds: Sequence[int]) -> list[list[float]]:
    """Train a run for each seed, printing nothing, and return each run's last offline and online returns.

    This is called in a worker process. The seeds run there one after another, so they share what JAX has compiled.
    """
    import main

    os.environ["QAM_CORES"] = "1"  # The other cores are busy with other agents.
    returns = []
    for seed in seeds:
        config = resolve(flags | {"seed": seed})
        last_return = {}  # The return at each phase's last evaluation. It stays empty if the run ends early.
        with contextlib.suppress(CommandExit), contextlib.redirect_stdout(io.StringIO()):
            with contextlib.redirect_stderr(io.StringIO()):
                folder = main.train(config, StopRequest(), rerun="")
            last_return = {row["phase"]: float(row["return"]) for row in read_rows(folder / "eval.csv")}
        returns.append([last_return.get(phase, np.nan) for phase in Returns._fields])
    return returns


def returns_of(flags: dict[str, str], seeds: Sequence[int]) -> Returns:
    """Train a run with these flags for each seed, in a new worker process, and return their returns."""
    worker = Worker(importlib.import_module, f"{scripts.__name__}.pendulum")  # Installed, its name is longer.
    try:
        offline, online = np.transpose(worker.call("train_seeds", flags, seeds))
        return Returns(offline, online)
    finally:
        worker.kill()


def expert_return(seeds: Sequence[int], episodes: int) -> float:
    """Return the scripted expert's mean return, from the same starting states that the runs are evaluated on."""
    env = Environment(Task(PENDULUM))
    returns = []
    for seed in seeds:
        for index in range(episodes):
            episode = record_episode(env, episode_seed(seed, "evaluation", index), swing_up)
            returns.append(episode["rewards"].sum())
    return float(np.mean(returns))


def measure(options: argparse.Namespace, flags: dict[str, str]) -> tuple[dict[str, Returns], float, float]:
    """Train behaviour cloning and each agent, and print a row of the table as each agent finishes.

    Return each agent's returns by its name, the mean return of cloning, and the mean return of the expert.
    """
    flags = {"preset": "pendulum", "run_group": "pendulum", "keep": "params"} | flags
    agent_runs = [flags | {"agent": agent} for agent in options.agents]
    configs = [resolve(run) for run in agent_runs]  # A mistake in any agent's flags is raised before training starts.
    cloning_run = {name: value for name, value in flags.items() if not name.startswith("agent.")} | CLONING
    expert = expert_return(options.seeds, configs[0].eval_episodes)
    results = {}
    with ThreadPoolExecutor(usable_cores()) as pool:
        finished = pool.map(lambda run: returns_of(run, options.seeds), [cloning_run, *agent_runs])
        cloning = float(next(finished).offline.mean())
        say(
            f"Cloning returns {cloning:.0f}, and the expert {expert:.0f}. "
            "Below is each agent's return, and the share of that gap that it closes."
        )
        say(f"{'':<12}{'offline':>14}{'fine-tuned':>14}")
        for agent, returns in zip(options.agents, finished, strict=True):
            name = Path(agent).stem
            results[name] = returns
            offline, online = [_table_cell(mean, cloning, expert) for mean in np.mean(returns, axis=1)]
            say(f"{name:<12}{offline:>14}{online:>14}")
    return results, cloning, expert


def _table_cell(mean_return: float, cloning: float, expert: float) -> str:
    """Return a mean return and the share of the gap that it closes as text, or an empty string if either is NaN."""
    share = (mean_return - cloning) / (expert - cloning)
    if np.isnan(share):
        return ""
    return f"{mean_return:.0f} {share:4.0%}"


def falls_short(returns: Returns, bar: float) -> bool:
    """Return whether the agent diverged on any seed, or its mean return is below `bar` after any phase that it has."""
    means = [phase.mean() for phase in returns if not np.isnan(phase).all()]
    if not means:
        return True
    # A seed that diverged makes the mean NaN, which fails this comparison.
    return not all(mean >= bar for mean in means)


def draw(results: dict[str, Returns], lines: dict[str, float], path: Path) -> None:
    """Save a figure of each agent's returns, with a dot for each seed and a dash for their mean.

    `lines` are returns to mark with horizontal lines, by their labels.
    """
    figure, (axis,) = new_figure(1, 1, width=max(4.0, 1.8 + 0.3 * len(results)), height=3.4)
    phase_styles = [("after offline training", "#0072B2"), ("after fine-tuning", "#E69F00")]
    for phase, (label, colour) in enumerate(phase_styles):
        returns = np.array([agent_returns[phase] for agent_returns in results.values()])
        positions = np.arange(len(results)) + 0.3 * phase - 0.15  # The phases go either side of the agent's tick.
        axis.plot(positions, returns, ".", color=colour, alpha=0.4, markersize=4)
        axis.plot(positions, returns.mean(axis=1), "_", color=colour, markersize=8, markeredgewidth=2, label=label)
    for name, level in lines.items():
        axis.axhline(level, color="0.5", linewidth=0.7, linestyle=":", zorder=0)
        axis.text(1.01, level, name, transform=axis.get_yaxis_transform(), va="center", size=8, color="0.3")
    names = [plain(name) for name in results]
    axis.set_xticks(range(len(results)), names, rotation=60, ha="right", rotation_mode="anchor", size=8)
    axis.set(ylabel="return on Pendulum", xlim=(-0.7, len(results) - 0.3))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    save_figure(figure, path)


def main(argv: Sequence[str]) -> int:
    """Run the benchmark and draw its figure. Return 1 if any agent diverged or fell short, and 0 otherwise."""
    parser = make_parser()
    options, training_flags = parser.parse_known_args(argv)
    flags = parse_flags(training_flags, also=parser.flags())
    if "env" in flags or "preset" in flags:
        raise UserError("This benchmark always trains on Pendulum, with its own preset. Drop --env and --preset.")
    results, cloning, expert = measure(options, flags)
    bar = cloning + BAR * (expert - cloning)
    draw(results, {"expert": expert, f"{BAR:.0%} of the gap": bar, "cloning": cloning}, options.figure)
    failing = [agent for agent, returns in results.items() if falls_short(returns, bar)]
    say(f"Diverged, or short of {BAR:.0%}: {', '.join(failing) or 'none'}.\nFigure  {options.figure}")
    return 1 if failing else 0


if __name__ == "__main__":
    run_command(main)
