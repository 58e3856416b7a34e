"""Draws what QAM and some baselines learn on a 2-D bandit, beside the exact answer π ∝ π_β·exp(τ·r)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.parts.config import PositiveCount
from envs.host.command_exit import Parser, run_command
from envs.host.progress import say
from envs.host.values import reader
from utils.checks.toy_problems import MODE, MODE_WIDTH, ToyTrainer, bandit
from utils.compute.jax_setup import configure_jax
from utils.runs.plots import new_figure, save_figure
from utils.settings.agent_file import load_agent

INV_TEMP, SAMPLES = 1.0, 5000
CENTRES = MODE * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
SLOPE = np.array([1.0, 0.5])  # the reward is SLOPE·a
# QAM, FAWAC and CGQL take the τ of the exact answer. FQL has no τ. Nothing here is tuned.
AGENTS: dict[str, dict[str, Any]] = {
    "qam": {"inv_temp": INV_TEMP},
    "qam, exact steps": {"inv_temp": INV_TEMP, "sde": "exact"},
    "fawac": {"inv_temp": INV_TEMP},
    "cgql": {"inv_temp": INV_TEMP},
    "fql": {"alpha": 10.0},
}


def tilted(inv_temp: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """A linear reward reweights a mixture's Gaussians, and shifts each by τ·σ²·SLOPE."""
    weights = np.exp(inv_temp * CENTRES @ SLOPE)
    centres = rng.choice(CENTRES, count, p=weights / weights.sum()) + inv_temp * MODE_WIDTH**2 * SLOPE
    return centres + rng.normal(0, MODE_WIDTH, (count, 2))


def sliced_wasserstein(left: np.ndarray, right: np.ndarray) -> float:
    angles = np.linspace(0, np.pi, 64, endpoint=False)
    directions = np.stack([np.cos(angles), np.sin(angles)])
    return float(np.abs(np.sort(left @ directions, axis=0) - np.sort(right @ directions, axis=0)).mean())


def main(argv: Sequence[str]) -> None:
    parser = Parser("bandit_picture", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images/bandit.png"))
    parser.add_argument("--updates", type=reader("updates", PositiveCount), default=4000)
    options = parser.parse(argv)
    configure_jax()
    rng = np.random.default_rng(0)
    behaviour, exact = tilted(0, 20_000, rng), tilted(INV_TEMP, SAMPLES, rng)
    panels = {"behaviour": behaviour[:SAMPLES], f"the truth, τ = {INV_TEMP:g}": tilted(INV_TEMP, SAMPLES, rng)}
    for name, keys in AGENTS.items():
        agent = name.partition(",")[0]
        learner = ToyTrainer(load_agent(agent), bandit(behaviour, behaviour @ SLOPE), **keys)
        panels[name.replace(agent, agent.upper())] = learner.settled_actions(options.updates, count=SAMPLES // 10)
    figure, axes = new_figure(1, len(panels), width=1.9, height=2.4)
    for axis, (name, actions) in zip(axes, panels.items(), strict=True):
        distance = sliced_wasserstein(actions, exact)
        say(f"{name}: {distance:.3f}")
        axis.scatter(*actions.T, s=1.5, alpha=0.2, linewidths=0)
        for centre in CENTRES:
            share = (np.sign(actions) == np.sign(centre)).all(axis=1).mean()
            axis.text(*centre * (1.6, 1.85), f"{share:.0%}", ha="center", va="center", size=8)
        axis.set(xlim=(-1, 1), ylim=(-1, 1), xticks=[], yticks=[], aspect="equal", xlabel=f"distance {distance:.3f}")
        axis.set_title(name, size=10)
        axis.spines[:].set(visible=True, color="0.7")
    save_figure(figure, options.out)


if __name__ == "__main__":
    run_command(main)
