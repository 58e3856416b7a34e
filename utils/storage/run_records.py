"""Reads and writes a run's `config.json` and `status.json`. It imports no JAX, so that reports start quickly."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from configs.earlier import EARLIER_KEYS, OLDER_KEYS
from envs.host.errors import UserError
from envs.host.files import require_format, write_text
from envs.host.values import to_json
from utils.storage.upgrades import upgrade_record

FORMAT_VERSION = 1
RECORD, STATUS = "config.json", "status.json"
FOLDER_REPORT = "QAM_FOLDER_REPORT"  # A sweep sets this variable to a file, in which its run says where its folder is.


def read_record(folder: Path) -> dict[str, Any]:
    """Return the run's config.json in today's format."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        version, _ = record["format_version"], record["config"]
    except (FileNotFoundError, NotADirectoryError):
        inside = next(find_runs(folder), None)
        remedy = f"Did you mean {inside}?" if inside else "Give the folder that a run printed when it started."
        raise UserError(f"{folder} is not a run folder: it has no {RECORD}. {remedy}") from None
    except (ValueError, KeyError, TypeError):
        raise UserError(
            f"{folder / RECORD} is damaged or is not a run's. Restore it, or move the folder away."
        ) from None
    require_format(version, FORMAT_VERSION, folder)
    return upgrade_record(record)


def mujoco_versions(record: dict[str, Any]) -> list[str]:
    """Return the versions of MuJoCo that a run has trained under, oldest first. Only OGBench's tasks have any."""
    if not record["config"]["task"]:
        return []
    all_packages = [*(change["earlier_packages"] for change in record["changes"]), record["packages"]]
    return list(dict.fromkeys(packages["mujoco"] for packages in all_packages if "mujoco" in packages))


def unrecorded_keys(record: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that the run's agent has gained since, as `agent.KEY`, with the values that the run had."""
    recorded = record["config"]["agent"]
    gained: dict[str, Any] = {}
    for file, keys in EARLIER_KEYS.items():
        if file in record["identity"]["code"] and any(key in recorded for key in OLDER_KEYS[file]):
            gained |= keys
    return {f"agent.{key}": value for key, value in gained.items() if key not in recorded}


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, to_json(data) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file, or an empty one if the file is absent or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}


def read_status(folder: Path) -> dict[str, Any]:
    """Return status.json. Its `state` is running, stopped, failed, diverged or finished. A kill leaves "running"."""
    return {"state": "running"} | read_json(folder / STATUS)


def report_folder(folder: Path) -> None:
    """Tell the sweep that started this run, if one did, which folder the run is in."""
    if os.environ.get(FOLDER_REPORT):
        write_json(Path(os.environ[FOLDER_REPORT]), {"folder": str(folder)})


def find_runs(root: Path) -> Iterator[Path]:
    """Yield every run folder at or below `root`, in the order of their names. Hidden folders are skipped."""
    for folder, subfolders, files in os.walk(root, followlinks=True):
        if RECORD in files:
            subfolders.clear()
            yield Path(folder)
        else:
            subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
