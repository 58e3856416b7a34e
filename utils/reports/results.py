"""Reading what runs scored."""

import csv
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from configs.earlier import NOT_THE_PAPERS
from configs.published import OFFLINE_STEPS, ONLINE_ONLY
from configs.tuned import LATER_AGENTS, PAPER_AGENTS
from envs.host.errors import UserError
from envs.host.text_files import read_table
from envs.simulators.physics import REFERENCE, has_other_physics
from envs.simulators.task import parse_task
from utils.settings.agent_file import canonical_name
from utils.settings.identity import SEED_MARK, digest
from utils.settings.task_setup import stored_spaces
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import find_runs, mujoco_versions, read_record, read_status, unrecorded_keys

COLUMNS = ("agent", "env", "run", "step", "success")


@dataclass
class Result:
    """One run."""

    agent: str
    env: str
    seed: str
    scores: dict[int, float]  # by step
    ends: dict[str, int]  # each phase's last step; 0 if it has no offline phase
    metric: str = "success"
    state: str = "unfinished"  # why it might lack a score
    settings: dict[str, Any] = field(default_factory=dict)  # all that can change its learning, but seed and task
    paper: dict[str, Any] = field(default_factory=dict)  # the paper's value of each setting that departs from it
    tuned_as: str = ""
    repeat: int = 0  # how many times --fresh has started it over
    folder: Path | None = field(default=None, kw_only=True)
    carried: frozenset[int] = frozenset()  # the steps whose scores stand in for those that it diverged before

    @property
    def domain(self) -> str:
        return split_env(self.env)[0]


@cache
def split_env(env: str) -> tuple[str, str]:
    """The domain, and the task's short name."""
    try:
        task = parse_task(env)
    except UserError:
        return env, env
    return (task.domain, f"{task.domain}-task{task.number}") if task.domain else (env, env)


def read_results(paths: list[Path], offline_steps: int | None, notes: list[str]) -> list[Result]:
    results: list[Result] = []
    for path in paths:
        if not path.exists():
            raise UserError(f"There is nothing at {path}. Give a folder of runs, or a CSV file.")
        results += _read_folders(path, notes) if path.is_dir() else _read_csv(path, offline_steps, notes)
    spellings: dict[str, str] = {}
    for run in sorted(results, key=lambda run: not run.folder):
        first = spellings.setdefault(canonical_name(run.agent), run.agent)
        run.agent = run.agent if run.folder else first
    # An environment may name `success` only when it succeeds, and then a run that never did has no such column.
    with_success = {run.env for run in results if run.metric == "success" and run.scores}
    for run in (run for run in results if run.env in with_success and run.metric != "success"):
        run.metric, run.scores = "success", dict.fromkeys(run.scores, 0.0)
    # The same run, kept in two places or given twice, is one sample and not two.
    distinct = {}
    for result in sorted(results, key=lambda result: (result.repeat, len(result.scores))):
        distinct[result.agent, result.env, result.seed, digest(result.settings)] = result
    if len(distinct) < len(results):
        notes.append(f"{len(results) - len(distinct)} runs repeat another's settings and seed, and are counted once.")
        notes += ["Where --fresh started a run over, the newest counts."] * any(run.repeat for run in results)
    if not distinct:
        raise UserError(
            " ".join([f"No run with evaluations is in {', '.join(map(str, paths))}. Check the path.", *notes[:1]])
        )
    if others := Counter(run.settings["mujoco"] for run in distinct.values() if "mujoco" in run.settings):
        counts = ", ".join(f"{count} under MuJoCo {version}" for version, count in others.items())
        notes.append(f"Runs with other physics than OGBench's data, whose scores are not its benchmark's: {counts}.")
    return [distinct[key] for key in sorted(distinct)]


def with_diverged_counted(results: list[Result]) -> list[Result]:
    """Each diverged run keeps its last score to its end, as leaving it out would flatter an unstable method.

    One with no score counts as 0. A return of 0 may be the best there is, so there it takes the task's lowest.
    """
    steps: dict[str, set[int]] = defaultdict(set)
    lowest: dict[str, float] = {}
    for run in results:
        steps[run.agent] |= run.scores.keys()
        if run.scores:
            worst = 0.0 if run.metric == "success" else min(run.scores.values())
            lowest[run.env] = min(worst, lowest.get(run.env, worst))

    def counted(run: Result) -> Result:
        last = max(run.scores, default=0)
        score = run.scores.get(last, lowest.get(run.env, 0.0 if run.metric == "success" else None))
        if score is None:
            return run
        later = {step for step in steps[run.agent] | set(run.ends.values()) if last < step <= run.ends["online"]}
        return replace(run, scores=run.scores | dict.fromkeys(later, score), carried=frozenset(later))

    return [counted(run) if run.state == "diverged" else run for run in results]


def _read_folders(root: Path, notes: list[str]) -> list[Result]:
    results = []
    for folder in find_runs(root):
        try:
            results.append(_read_folder(folder))
        except UserError as error:
            notes.append(f"Left out: {error}")
        except (ValueError, KeyError, TypeError, csv.Error):
            notes.append(f"Left out: the eval.csv or config.json of {folder} is damaged.")
    return results


def _read_folder(folder: Path) -> Result:
    record, rows = read_record(folder), read_rows(folder / "eval.csv")
    config, data = record["config"], record["data"]
    metric = "success" if ("success" in rows[0] if rows else config["task"]) else "return"
    settings = {name: value for name, value in record["identity"].items() if name not in ("env", "seed")}
    settings |= {
        name: settings[name].partition(SEED_MARK)[0] for name in ("init_from", "pretrained") if name in settings
    }
    settings |= {
        "code": digest(settings["code"])[:6],
        "data": data["checksum"][:6],
        "dataset": _data_label(config, data),
    }
    if not config["task"]:
        settings.setdefault("action_bounds", list(stored_spaces(data).bounds))
    settings["online_steps"] = config["online_steps"]
    paper = {name: both["paper"] for name, both in record["departures"].items()}
    paper |= {name: "" for name in ("init_from", "pretrained") if name in settings}
    if record["earlier_agents"]:
        settings["changed_at_step"], paper["changed_at_step"] = [era["until"] for era in record["earlier_agents"]], ""
    if data["generated"]:
        paper["dataset"] = "official"
    if has_other_physics(versions := mujoco_versions(record)):
        settings["mujoco"], paper["mujoco"] = "+".join(versions), REFERENCE
    settings |= unrecorded_keys(record)
    paper |= {name: "" for name in unrecorded_keys(record) if name in NOT_THE_PAPERS}
    state = read_status(folder)["state"]
    return Result(
        agent=record["agent"]["name"],
        env=config["env"],
        seed=str(config["seed"]),
        scores={int(row["step"]): float(row[metric] or "0" * (metric == "success")) for row in rows},
        ends={"offline": config["offline_steps"], "online": config["offline_steps"] + config["online_steps"]},
        metric=metric,
        state={"running": "unfinished", "stopped": "unfinished", "finished": "not evaluated"}.get(state, state),
        settings=settings,
        paper={name: value for name, value in paper.items() if name in settings},
        tuned_as=record["agent"]["tuned_as"],
        repeat=record.get("repeat", 0),
        folder=folder,
    )


def _data_label(config: dict[str, Any], data: dict[str, Any]) -> str:
    if data["generated"]:
        return f"generated-{data['generated']['episodes']}"
    return Path(config["dataset"]).name


def _step(text: str) -> int:
    number = float(re.sub(r"[,.\s'](?=\d{3}(\D|$))(?!\d*[eE])", "", text).replace(",", "."))
    if number != int(number):
        raise ValueError
    return int(number)


def _share(text: str) -> float:
    share = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    if not 0 <= share <= 1 or math.isnan(share):
        raise ValueError
    return share


def _read_csv(path: Path, offline_steps: int | None, notes: list[str]) -> list[Result]:
    runs: dict[tuple[str, ...], dict[int, float]] = defaultdict(dict)
    step_of, share_of = cache(_step), cache(_share)
    spellings = {name: name for name in (*PAPER_AGENTS, *LATER_AGENTS)}  # of any other agent, the first counts
    for line, (agent, env, run, step, success) in read_table(path, COLUMNS):
        agent = spellings.setdefault(canonical_name(agent), agent)
        try:
            scores = runs[agent, env, run]
            if not success:
                continue
            number, share = step_of(step), share_of(success)
        except (ValueError, OverflowError):
            raise UserError(
                f"{path}, line {line}: step {step!r}, success {success!r}. Give a whole step, and 0 to 1 or 0% to 100%."
            ) from None
        if not (agent and env and run):
            raise UserError(f"{path}, line {line}: its agent, env or run is empty. Fill them in on every row.")
        if scores.setdefault(number, share) != share:
            raise UserError(f"{path}, line {line}: a second score for this run and step. Give each run its own name.")
    last: dict[str, int] = defaultdict(int)
    for (agent, *_), scores in runs.items():
        last[agent] = max(last[agent], *scores, 0)
    if offline_steps is None:
        offline_steps = min(OFFLINE_STEPS, max(last.values(), default=0))
        notes.append(f"{path.name}: the offline phase is taken to end at step {offline_steps:,} (--offline_steps).")
    results = []
    for (agent, env, run), scores in runs.items():
        name = canonical_name(agent)
        ends = {"offline": 0, "online": last[agent]}
        if name not in ONLINE_ONLY:
            ends = {
                "offline": offline_steps,
                "online": max(x for a, x in last.items() if canonical_name(a) not in ONLINE_ONLY),
            }
        results.append(Result(agent, env, run, scores, ends, tuned_as=name))
    return results
