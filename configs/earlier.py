"""When an upgrade adds a config key to an agent, old runs get the value here, which reproduces how they trained."""

from typing import Any

# Keys are listed under the file in agents/ that gained them, so that they also reach the agents built on that file.
EARLIER_KEYS: dict[str, dict[str, Any]] = {
    "rebrac.py": {"delay_policy": True},
    "qam.py": {"sde": "euler"},
    "parts/config.py": {"action_chunking": True},
}
# The keys whose earlier value departs from the paper. Reports point out that departure.
NOT_THE_PAPERS = ("agent.delay_policy",)
