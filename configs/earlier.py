"""When an upgrade adds a config key to an agent, old runs get the value here, which reproduces how they trained."""

from typing import Any

# Keys are listed under the file in agents/ that gained them, so that they also reach the agents built on that file.
EARLIER_KEYS: dict[str, dict[str, Any]] = {
    "rebrac.py": {"delay_policy": True},
    "qam.py": {"sde": "euler"},
    "parts/config.py": {"action_chunking": True, "executed_steps": None, "encoder": "impala_small"},
}
# An agent may import a function from such a file without having its config. It has gained the file's keys only if it
# has one of the older keys that are listed here.
OLDER_KEYS = {"rebrac.py": ("actor_freq",), "qam.py": ("inv_temp", "kl_budget"), "parts/config.py": ("lr",)}
# The keys whose earlier value departs from the paper. Reports point out that departure.
NOT_THE_PAPERS = ("agent.delay_policy",)
