"""Recovers the fields that older releases stored only as sentences. Nothing that is written today is read this way."""

import re
from pathlib import Path
from typing import Any


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Give each change in a run's config.json its `earlier_packages`, if the release that wrote it did not."""
    for change in record.get("changes", ()):
        if "earlier_packages" not in change:
            change["earlier_packages"] = _earlier_packages(change["what"], record)
    return record


def _earlier_packages(sentences: list[str], record: dict[str, Any]) -> dict[str, str]:
    """Return the old version of each package that is named in a sentence such as `mujoco=3.3.7 (was 3.1.6)`."""
    versions = {}
    for sentence in sentences:
        match = re.fullmatch(r"(?P<name>\w+)=\S+ \(was (?P<version>\S+)\)", sentence)
        if match and match["name"] in record["packages"]:
            versions[match["name"]] = match["version"]
    return versions


def folder_in_log(log: Path) -> str | None:
    """Return the run folder that a log names last. An older sweep runs its own code, which reports it only there."""
    if not log.exists():
        return None
    folders = re.findall(r"^Folder  (.+)$", log.read_text(errors="replace"), re.MULTILINE)
    return folders[-1] if folders else None
