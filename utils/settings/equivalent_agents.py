"""Agents that some values turn into another, so that a comparison of the two compares nothing."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from configs.tuned import REDUCTIONS
from envs.host.values import show
from utils.settings.identity import digest


class EquivalentAgents:
    def __init__(self) -> None:
        self._alike: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)

    def add(self, label: str, domain: str, agent: str, settings: Mapping[str, Any]) -> None:
        plain, key, values = REDUCTIONS.get(agent, ("", "", ()))
        is_reduced = settings.get(key) in values
        others = {name: x for name, x in settings.items() if name not in ("agent", "code", key if is_reduced else "")}
        why = f"{agent} has {key.removeprefix('agent.')}={show(settings[key])}" if is_reduced else ""
        self._alike[domain, digest(others | {"agent": plain if is_reduced else agent})][label] = why

    def notes(self) -> list[str]:
        domains = defaultdict(list)
        for (domain, _), labels in self._alike.items():
            if len(labels) > 1 and (reasons := " and ".join(dict.fromkeys(filter(None, labels.values())))):
                domains[" and ".join(labels), reasons].append(domain)
        return [
            f"{labels} are the same algorithm on {', '.join(names)}, where {reasons}."
            for (labels, reasons), names in domains.items()
        ]
