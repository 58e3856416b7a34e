"""The studies that a sweep can run: the paper's, one for later agents, one of D4RL, and a small test of a cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from configs import d4rl
from configs.domains import PAPER_DOMAINS, QUALITY_DOMAINS
from configs.tuned import GRIDS, LATER_AGENTS, PAPER_AGENTS

Flags = dict[str, Any]

DEFAULT_TASK = "default"
PAPER_SEEDS = tuple(10_001 * n for n in range(1, 13))


def combinations(grid: dict[str, Any]) -> list[Flags]:
    """Return every way to choose one value for each flag of the grid."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _unchanged(agent: str, paper: Flags) -> list[Flags]:
    return [{}]


def _tuning(agent: str, paper: Flags) -> list[Flags]:
    """Return each point of the grid that the paper searched for this agent."""
    return combinations({f"agent.{key}": values for key, values in GRIDS.get(agent, {}).items()})


def _sensitivity(agent: str, paper: Flags) -> list[Flags]:
    """Return the variants of the paper's sensitivity study, each of which changes one key."""
    changes: list[Flags] = [{"agent.clip_grad": False}, {"agent.num_qs": 2}]
    changes += [{"agent.flow_steps": steps} for steps in (1, 3, 20, 30)]
    tuned_inv_temp = paper.get("agent.inv_temp", 1)
    changes += [{"agent.inv_temp": round(tuned_inv_temp * factor, 9)} for factor in (0.1, 0.3, 3, 10)]
    return changes


@dataclass(frozen=True)
class Study:
    """A set of runs: one for each combination of agent, domain, task, seed, grid point and variant."""

    agents: tuple[str, ...] = ("qam",)
    domains: tuple[str, ...] = ()
    tasks: tuple[int | str, ...] = (DEFAULT_TASK,)
    seeds: tuple[int, ...] = (0,)
    flags: Flags = field(default_factory=dict)  # Every run gets these flags.
    grid: dict[str, list[Any]] = field(default_factory=dict)  # Every combination of these flags' values is run.
    # Returns each variant's flags, given the agent's `tuned_as` name and the paper's settings for it on the domain.
    variants: Callable[[str, Flags], list[Flags]] = field(default=_unchanged)


STUDIES = {
    "main": Study(PAPER_AGENTS, PAPER_DOMAINS, (1, 2, 3, 4, 5), PAPER_SEEDS),
    "later": Study(LATER_AGENTS, PAPER_DOMAINS, (1, 2, 3, 4, 5), PAPER_SEEDS),
    "tuning": Study(PAPER_AGENTS, PAPER_DOMAINS, (DEFAULT_TASK, 4), (1, 2, 3, 4), variants=_tuning),
    "sensitivity": Study(("qam_edit",), PAPER_DOMAINS, seeds=PAPER_SEEDS, variants=_sensitivity),
    "quality": Study(
        ("qam_edit", "bam", "dsrl", "fedit", "fql", "qsm", "rebrac"),
        QUALITY_DOMAINS,
        (1, 2, 3, 4, 5),
        PAPER_SEEDS,
    ),
    "d4rl": Study(("fql", "qam"), d4rl.DATASETS, seeds=PAPER_SEEDS[:8], flags={"preset": "d4rl"}),
    "smoke": Study(("qam", "rlpd"), ("cube-single-play",), seeds=(0, 1), flags={"preset": "debug"}),
    "custom": Study(),
}
