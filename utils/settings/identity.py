"""A run's identity: everything that can change what it learns.

It holds settings by name, the data's checksum under `data`, and each agent file's fingerprint under `code`.
"""

import hashlib
import json
from typing import Any

from envs.host.values import show

Identity = dict[str, Any]

# A run that starts from another run refers to it as <digest>-seed<n>. That digest leaves the seed out, so that reports
# can pool runs that differ only in their seeds.
SEED_MARK = "-seed"


def digest(identity: Identity) -> str:
    """Return a hash of the identity, eight characters long."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]


def differences(old: Identity, new: Identity) -> list[str]:
    """Return a phrase for each entry that differs between two identities, such as `seed=1 (was 0)`."""
    return [_describe_change(name, old.get(name), new.get(name)) for name in _changed_keys(old, new)]


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in old | new if old.get(key) != new.get(key)]


def _describe_change(name: str, old: Any, new: Any) -> str:
    if name == "code":
        return "the code of " + ", ".join(_changed_keys(old, new))
    if name == "data":
        return "the data"
    return f"{name}={show(new)} (was {show(old)})"
