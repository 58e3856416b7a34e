"""Lines up runs on Minari datasets, so that each dataset is a column of a report and each agent is one row.

A Minari dataset brings its own environment, and papers tune an agent for each dataset. So settings that differ only
between datasets don't start new rows. Settings that differ between runs on the same dataset do.
"""

import json
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from envs.host.values import show
from utils.reports.results import Result
from utils.storage.run_records import read_json

# A dataset decides these settings, unless the user overrides them.
FROM_DATASET = frozenset({"action_bounds", "data", "env", "env_kwargs", "observation_keys", "reference_returns"})
# Minari keeps a dataset in <root>/<id>/data, and every id ends in a version. The root can be any folder, so the id is
# taken to start after Minari's default root or at an official namespace, and otherwise to be one folder's name.
_ID_IN_PATH = re.compile(r"(?:^|/)((?:(?<=\.minari/datasets/).+|(?:D4RL|mujoco)/[^/]+/[^/]+|[^/]+)-v\d+)/data$")


def dataset_id_of(record: dict[str, Any]) -> str:
    """Return the Minari id of a run's dataset, or "" if it has none. The ids of a mixture are joined by "+"."""
    data = record["data"]
    if data.get("dataset_id"):
        return str(data["dataset_id"]).replace(",", "+")
    ids = [_id_at(Path(path)) for path in data.get("mixture") or [data["path"]]]
    return "+".join(ids) if all(ids) else ""


def _id_at(path: Path) -> str:
    """Return the id of the Minari dataset that is or was at this path, for a run whose record doesn't hold it."""
    if path.name not in ("main_data.hdf5", "data"):
        return ""
    folder = path.parent if path.suffix else path
    try:
        recorded_id = read_json(folder / "metadata.json").get("dataset_id")
    except OSError:  # The run may have been copied from another user, whose folders can't be read.
        recorded_id = None
    match = _ID_IN_PATH.search(folder.as_posix())
    return str(recorded_id or (match[1] if match else ""))


def line_up(results: list[Result], notes: list[str]) -> None:
    """Change the runs on Minari datasets, so that only differences on the same dataset count as departures.

    Rows are named by their departures, which are the keys of each run's `paper`. A note names each setting, other than
    a dataset's own, that no longer splits a row although it differs between datasets.
    """
    runs_by_dataset = defaultdict(list)
    runs_by_agent = defaultdict(list)
    for run in results:
        if run.dataset_id:
            runs_by_dataset[run.dataset_id].append(run)
            runs_by_agent[run.agent].append(run)
    for runs in runs_by_dataset.values():
        _drop_shared_env_kwargs(runs)
        for name in FROM_DATASET:
            _mark_unusual_values(runs, name)
    minari_runs = [run for runs in runs_by_dataset.values() for run in runs]
    if all("preset" in run.paper for run in minari_runs):
        for run in minari_runs:  # The preset tells none of them apart, and must not part them from runs on OGBench.
            del run.paper["preset"]
    for agent, agent_runs in runs_by_agent.items():
        for name in sorted({name for run in agent_runs for name in run.paper} - FROM_DATASET):
            # A setting of the run, such as its length, must also agree with the other agents' on the same dataset.
            compared = agent_runs if name.startswith("agent.") else minari_runs
            if not _differs_only_between_datasets(compared, name):
                continue
            for run in agent_runs:
                run.paper.pop(name, None)
            values = {run.dataset_id: show(run.settings.get(name, "the default")) for run in agent_runs}
            if len(set(values.values())) > 1:
                listed = ", ".join(f"{value} on {dataset}" for dataset, value in sorted(values.items()))
                notes.append(f"{agent} has a different {name.removeprefix('agent.')} by dataset: {listed}.")


def _differs_only_between_datasets(runs: list[Result], name: str) -> bool:
    pairs = {(run.dataset_id, show(run.settings.get(name))) for run in runs}
    return len(pairs) == len({dataset for dataset, _ in pairs}) and len({value for _, value in pairs}) > 1


def _drop_shared_env_kwargs(runs: list[Result]) -> None:
    """Keep only the env_kwargs in which the runs on one dataset differ. The others may hold a whole map of a maze."""
    all_kwargs = [json.loads(run.settings.pop("env_kwargs", "") or "{}") for run in runs]
    for run, kwargs in zip(runs, all_kwargs, strict=True):
        differing = {
            key: value
            for key, value in kwargs.items()
            if any(key not in other or other[key] != value for other in all_kwargs)
        }
        if any(other != kwargs for other in all_kwargs):
            run.settings["env_kwargs"] = json.dumps(differing, sort_keys=True)


def _mark_unusual_values(runs: list[Result], name: str) -> None:
    """Make a setting a departure in the runs on one dataset that don't have its commonest value, or in all at a tie."""
    (commonest, count), *others = Counter(show(run.settings.get(name)) for run in runs).most_common(2)
    is_tie = any(other_count == count for _, other_count in others)
    for run in runs:
        run.paper.pop(name, None)
        if is_tie or show(run.settings.get(name)) != commonest:
            run.paper[name] = ""
            run.settings.setdefault(name, None)
