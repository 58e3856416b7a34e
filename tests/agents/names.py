import pytest

from configs.tuned import LATER_AGENTS, PAPER_AGENTS

# Not every file in agents/, where a user's own experiments may lie.
ALL_AGENTS = (*PAPER_AGENTS, *LATER_AGENTS)


def by_default(chosen, names=ALL_AGENTS):
    """As parameters, with the others left to CI."""
    return [name if name in chosen else pytest.param(name, marks=pytest.mark.ci) for name in names]


def slow_except(in_ci, cases):
    """As parameters. CI runs a few of the cases, so that it would notice a fault that they all share."""
    return [pytest.param(case, marks=pytest.mark.ci if case in in_ci else pytest.mark.slow) for case in cases]
