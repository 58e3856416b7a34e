"""Detection of agents that some values make identical, so that comparing them would show nothing.

For example, qam_edit with edit_scale=0 is plain qam.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from configs.tuned import REDUCTIONS
from envs.host.values import show
from utils.settings.identity import digest


class EquivalentAgents:
    """A collection of the agents in a sweep or a report, grouped by the algorithm that each really runs."""

    def __init__(self) -> None:
        # There is a group for each (domain, digest of the settings). It maps each member's label to the reason why that
        # member is a simpler agent, or to "" if it isn't.
        self._groups: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)

    def add(self, label: str, domain: str, agent: str, settings: Mapping[str, Any]) -> None:
        """Record that `label` stands for this agent with these settings on this domain."""
        algorithm = {name: value for name, value in settings.items() if name != "code"}
        algorithm["agent"] = agent
        reason = ""
        if agent in REDUCTIONS:
            simpler_agent, key, values = REDUCTIONS[agent]
            if settings.get(key) in values:
                algorithm["agent"] = simpler_agent
                del algorithm[key]
                reason = f"{agent} has {key.removeprefix('agent.')}={show(settings[key])}"
        self._groups[domain, digest(algorithm)][label] = reason

    def notes(self) -> list[str]:
        """Return a sentence for each set of labels that are the same algorithm, which says where and why."""
        domains = defaultdict(list)
        for (domain, _), group in self._groups.items():
            distinct_reasons = dict.fromkeys(reason for reason in group.values() if reason)
            if len(group) > 1 and distinct_reasons:
                domains[" and ".join(group), " and ".join(distinct_reasons)].append(domain)
        return [
            f"{labels} are the same algorithm on {', '.join(names)}, where {reasons}."
            for (labels, reasons), names in domains.items()
        ]
