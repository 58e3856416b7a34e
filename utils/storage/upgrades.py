"""Recovers the fields that older releases stored only as sentences. Nothing that is written today is read this way."""

import re
from pathlib import Path
from typing import Any


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Give each change in a run's config.json its `earlier_packages`, if the release that wrote it did not."""
    for change in record.get("changes", ()):
        if "earlier_packages" not in change:
            matches = (re.fullmatch(r"(\w+)=\S+ \(was (\S+)\)", sentence) for sentence in change["what"])
            change["earlier_packages"] = {m[1]: m[2] for m in matches if m and m[1] in record["packages"]}
    return record


def folder_in_log(log: Path) -> str | None:
    """Return the run folder that a log names last. An older sweep runs its own code, which reports it only there."""
    if not log.exists():
        return None
    folders = re.findall(r"^Folder  (.+)$", log.read_text(errors="replace"), re.MULTILINE)
    return folders[-1] if folders else None
