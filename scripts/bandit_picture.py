"""Draws what QAM and some baselines learn on a 2-D bandit, beside the exact answer π ∝ π_β·exp(τ·r).

Here π_β is the behaviour policy that made the data, r is the reward, and τ is the inverse temperature.
Under each panel is its sliced Wasserstein distance from the exact answer.
"""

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

INV_TEMP = 1.0  # The τ of the exact answer.
SAMPLES = 5000  # The number of actions in each panel.
# The behaviour policy is an equal mixture of four Gaussians, which have these centres.
CENTRES = MODE * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
SLOPE = np.array([1.0, 0.5])  # The reward of an action a is SLOPE·a.
# The config keys of each panel's agent, whose name is the part before any comma.
# QAM, FAWAC and CGQL take the τ of the exact answer. FQL has no τ. Nothing here is tuned.
AGENTS: dict[str, dict[str, Any]] = {
    "qam": {"inv_temp": INV_TEMP},
    "qam, exact steps": {"inv_temp": INV_TEMP, "sde": "exact"},
    "fawac": {"inv_temp": INV_TEMP},
    "cgql": {"inv_temp": INV_TEMP},
    "fql": {"alpha": 10.0},
}


def tilted(inv_temp: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sample `count` actions from the exact answer π ∝ π_β·exp(τ·r) for τ = `inv_temp`. With τ = 0, that is π_β.

    The reward is linear, so the answer is still a mixture of Gaussians: each is reweighted, and shifted by τ·σ²·SLOPE.
    """
    weights = np.exp(inv_temp * CENTRES @ SLOPE)
    centres = rng.choice(CENTRES, count, p=weights / weights.sum()) + inv_temp * MODE_WIDTH**2 * SLOPE
    return centres + rng.normal(0, MODE_WIDTH, (count, 2))


def sliced_wasserstein(left: np.ndarray, right: np.ndarray) -> float:
    """Return the sliced Wasserstein distance between two sets of 2-D points of the same size.

    That is the 1-D Wasserstein distance between their projections onto a line, averaged over 64 directions.
    """
    angles = np.linspace(0, np.pi, 64, endpoint=False)
    directions = np.stack([np.cos(angles), np.sin(angles)])
    left_sorted = np.sort(left @ directions, axis=0)
    right_sorted = np.sort(right @ directions, axis=0)
    return float(np.abs(left_sorted - right_sorted).mean())


def _draw(panels: dict[str, np.ndarray], exact: np.ndarray, path: Path) -> None:
    """Save a scatter plot of each panel's actions, and print each one's distance from the `exact` actions."""
    figure, axes = new_figure(1, len(panels), width=1.9, height=2.4)
    for axis, (title, actions) in zip(axes, panels.items(), strict=True):
        distance = sliced_wasserstein(actions, exact)
        say(f"{title}: {distance:.3f}")
        axis.scatter(actions[:, 0], actions[:, 1], s=1.5, alpha=0.2, linewidths=0)
        for centre in CENTRES:
            in_quadrant = (np.sign(actions) == np.sign(centre)).all(axis=1)
            label_x, label_y = centre * (1.6, 1.85)  # The label goes in the corner, clear of the points.
            axis.text(label_x, label_y, f"{in_quadrant.mean():.0%}", ha="center", va="center", size=8)
        axis.set(xlim=(-1, 1), ylim=(-1, 1), xticks=[], yticks=[], aspect="equal", xlabel=f"distance {distance:.3f}")
        axis.set_title(title, size=10)
        axis.spines[:].set(visible=True, color="0.7")
    save_figure(figure, path)


def main(argv: Sequence[str]) -> None:
    """Train each agent on the bandit, and draw its actions beside the behaviour policy's and the exact answer's."""
    parser = Parser("bandit_picture", description=__doc__)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("docs/images/bandit.png"),
        help="the .png, .pdf or .svg file to write (default: docs/images/bandit.png)",
    )
    parser.add_argument(
        "--updates",
        type=reader("updates", PositiveCount),
        default=4000,
        help="the number of gradient updates to train each agent for (default: 4000)",
    )
    options = parser.parse(argv)
    configure_jax()
    rng = np.random.default_rng(0)
    behaviour = tilted(0, 20_000, rng)
    exact = tilted(INV_TEMP, SAMPLES, rng)
    # The truth's panel is a second sample of the exact answer, so its distance shows what sampling alone gives.
    panels = {"behaviour": behaviour[:SAMPLES], f"the truth, τ = {INV_TEMP:g}": tilted(INV_TEMP, SAMPLES, rng)}
    for name, keys in AGENTS.items():
        agent_name, _, _ = name.partition(",")
        trainer = ToyTrainer(load_agent(agent_name), bandit(behaviour, behaviour @ SLOPE), **keys)
        title = name.replace(agent_name, agent_name.upper())
        # The trainer samples `count` actions at each of 10 points in the second half of training.
        panels[title] = trainer.settled_actions(options.updates, count=SAMPLES // 10)
    _draw(panels, exact, options.out)


if __name__ == "__main__":
    run_command(main)
