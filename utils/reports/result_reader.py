"""Reads the scores of runs, from run folders or from a CSV file."""

import csv
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from configs.earlier import NOT_THE_PAPERS
from configs.published import OFFLINE_STEPS, ONLINE_ONLY, PAPER_EVAL_EPISODES
from configs.run import IDENTITY
from envs.host.errors import UserError
from envs.simulators.physics import REFERENCE, has_other_physics
from utils.reports.csv_scores import read_csv_scores
from utils.reports.metrics import HEADLINES, NORMALIZED_RETURN, RETURN, SUCCESS
from utils.reports.minari_datasets import dataset_id_of, line_up
from utils.reports.results import Result
from utils.settings.agent_file import canonical_name
from utils.settings.identity import SEED_MARK, digest
from utils.settings.task_setup import stored_spaces
from utils.storage.csv_logs import read_rows
from utils.storage.run_records import find_runs, mujoco_versions, read_record, read_status, unrecorded_keys

# For a run in each of these states, the reason that a report gives if the run lacks a score.
_REASON_FOR_NO_SCORE = {"running": "unfinished", "stopped": "unfinished", "finished": "not evaluated"}


def read_results(paths: list[Path], offline_steps: int | None, notes: list[str], score: str = "") -> list[Result]:
    """Return each distinct run in the given folders and CSV files, and append what the user should know to `notes`.

    `offline_steps` is the step at which the offline phase of a CSV file's runs ends. If it is None, it is guessed.
    `score` is the column of eval.csv that holds the scores. By default it is each task's headline. Raise UserError if a
    path doesn't exist, if a CSV file is not valid, if there are no runs, or if no run logs `score`.
    """
    results: list[Result] = []
    for path in paths:
        if not path.exists():
            raise UserError(f"There is nothing at {path}. Give a folder of runs, or a CSV file.")
        if path.is_dir():
            results += _read_folders(path, notes)
        else:
            results += _read_csv(path, offline_steps, notes)
    _unify_agent_spellings(results)
    results = _without_duplicates(results, notes)
    if not results:
        message = f"No run with evaluations is in {', '.join(map(str, paths))}. Check the path."
        raise UserError(f"{message} {notes[0]}" if notes else message)
    _choose_scores(results, score, notes)
    _separate_scales(results)
    line_up(results, notes)
    other_physics = Counter(run.settings["mujoco"] for run in results if "mujoco" in run.settings)
    if other_physics:
        counts = ", ".join(f"{count} under MuJoCo {version}" for version, count in other_physics.items())
        notes.append(f"Runs with other physics than OGBench's data, whose scores are not its benchmark's: {counts}.")
    return results


def _unify_agent_spellings(results: list[Result]) -> None:
    """Respell the agents of runs from CSV files as the run folders do, or else as the first CSV file does."""
    spellings: dict[str, str] = {}
    for run in results:
        if run.folder:
            spellings.setdefault(canonical_name(run.agent), run.agent)
    for run in results:
        if not run.folder:
            run.agent = spellings.setdefault(canonical_name(run.agent), run.agent)


def _choose_scores(results: list[Result], column: str, notes: list[str]) -> None:
    """Set each run's scores to a logged column, which is the same for all runs on a task. With "", it is the headline.

    A run that was evaluated without that column gets no scores, since no other column compares with it.
    """
    columns = {name for run in results for name in run.logged}
    if column and column not in columns:
        known = f"The columns are: {', '.join(sorted(columns))}." if columns else "No run has been evaluated yet."
        raise UserError(f"--score={column} is not a column of these runs' evaluations. {known}")
    logged_by_task: dict[str, set[str]] = defaultdict(set)
    for run in results:
        logged_by_task[run.task].update(run.logged)
    lacking = 0
    for run in results:
        logged_on_task = logged_by_task[run.task]
        run.metric = column or next((name for name in HEADLINES if name in logged_on_task), run.metric)
        run.scores = run.logged.get(run.metric, {})
        if run.metric == SUCCESS and SUCCESS in logged_on_task:
            # An environment may report `success` only when it succeeds, which leaves a failure's cell empty.
            run.scores = {step: run.scores.get(step, 0.0) for values in run.logged.values() for step in values}
        if run.lacks_metric:
            run.state = f"without {run.metric}"
            lacking += not column
    if lacking:
        notes.append(
            f"Runs that don't log the score of other runs on their task ({lacking}) are left out. "
            "--score=return compares them all."
        )


def _separate_scales(results: list[Result]) -> None:
    """Make the reference returns a setting where runs on one task differ in them, so that they get separate rows."""
    normalized = [run for run in results if run.metric == NORMALIZED_RETURN and run.scores]
    scales_by_task = defaultdict(set)
    for run in normalized:
        scales_by_task[run.task].add(tuple(run.reference_returns))
    for run in normalized:
        if len(scales_by_task[run.task]) > 1:
            run.settings["reference_returns"] = run.reference_returns


def _without_duplicates(results: list[Result], notes: list[str]) -> list[Result]:
    """Return each run once, in sorted order. A run that is kept in two places or given twice is still one sample."""
    distinct = {}
    # A later entry replaces an earlier one, so the newest restart is kept, and then the copy with the most scores.
    for run in sorted(results, key=lambda run: (run.repeat, len(run.scores), len(run.logged))):
        distinct[run.agent, run.task, run.seed, digest(run.settings)] = run
    if len(distinct) < len(results):
        notes.append(f"{len(results) - len(distinct)} runs repeat another's settings and seed, and are counted once.")
        if any(run.repeat for run in results):
            notes.append("Where --fresh started a run over, the newest counts.")
    return [distinct[key] for key in sorted(distinct)]


def _read_folders(root: Path, notes: list[str]) -> list[Result]:
    """Return every run below `root`. A run that can't be read is left out, with a note."""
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
    record = read_record(folder)
    logged = _read_evaluations(folder)
    config = record["config"]
    # Before a run's first evaluation, only its settings can show what it will measure.
    expected = NORMALIZED_RETURN if config.get("reference_returns") else SUCCESS if config["task"] else RETURN
    metric = next((name for name in HEADLINES if name in logged), expected)
    settings = _settings_of(record)
    paper = _paper_values_of(record, settings)
    dataset_id = "" if config["task"] else dataset_id_of(record)
    if dataset_id:
        # The dataset names the run's column, in place of the environment, which becomes a setting like any other.
        del settings["dataset"]
        paper.pop("dataset", None)
        settings["env"] = config["env"]
        if config["preset"] == "d4rl":  # This preset's values are not departures, so its name must tell rows apart.
            settings["preset"], paper["preset"] = "d4rl", "paper"
            # An identity omits some settings at their defaults, but under this preset a default can be a departure.
            for name, departure in record["departures"].items():
                if name in IDENTITY and name not in settings:
                    settings[name], paper[name] = config[name], departure["paper"]
    state = read_status(folder)["state"]
    return Result(
        agent=record["agent"]["name"],
        env=config["env"],
        seed=str(config["seed"]),
        scores=logged.get(metric, {}),
        ends={"offline": config["offline_steps"], "online": config["offline_steps"] + config["online_steps"]},
        metric=metric,
        state=_REASON_FOR_NO_SCORE.get(state, state),
        settings=settings,
        paper=paper,
        tuned_as=record["agent"]["tuned_as"],
        repeat=record.get("repeat", 0),
        folder=folder,
        dataset_id=dataset_id,
        logged=logged,
        reference_returns=config.get("reference_returns") or [],
        eval_episodes=config.get("eval_episodes") or PAPER_EVAL_EPISODES,
    )


def _read_evaluations(folder: Path) -> dict[str, dict[int, float]]:
    """Return the numbers in a run's eval.csv, by column and then by step. Empty cells are left out."""
    logged: dict[str, dict[int, float]] = defaultdict(dict)
    for evaluation in read_rows(folder / "eval.csv"):
        step = int(evaluation["step"])
        for name, text in evaluation.items():
            if name == SUCCESS:  # Some environments report `success` only when they succeed.
                logged[name][step] = float(text or 0)
            elif text and name not in ("step", "phase"):
                try:
                    logged[name][step] = float(text)
                except (ValueError, TypeError):
                    if name in HEADLINES:  # Any other column may be a remark that the user added.
                        raise
    return dict(logged)


def _settings_of(record: dict[str, Any]) -> dict[str, Any]:
    """Return, from a run's config.json, everything that can change how it learns, except its seed and task."""
    config = record["config"]
    data = record["data"]
    settings = {name: value for name, value in record["identity"].items() if name not in ("env", "seed")}
    for name in ("init_from", "pretrained"):
        if name in settings:  # Runs that start from different seeds of the same experiment belong in one row.
            settings[name] = settings[name].partition(SEED_MARK)[0]
    # Six characters of a hash are enough to tell rows apart, and are short enough for a label.
    settings["code"] = digest(settings["code"])[:6]
    settings["data"] = data["checksum"][:6]
    if "mixture" in data:
        names = "+".join(Path(path).name for path in data["mixture"])
        settings["dataset"] = f"generated in part, {names}" if data["generated"] else names
    elif data["generated"]:
        settings["dataset"] = f"generated-{data['generated']['episodes']}"
    else:
        settings["dataset"] = Path(config["dataset"]).name
    if not config["task"]:
        settings.setdefault("action_bounds", list(stored_spaces(data).bounds))
    settings["online_steps"] = config["online_steps"]
    if record["earlier_agents"]:
        settings["changed_at_step"] = [earlier["until"] for earlier in record["earlier_agents"]]
    versions = mujoco_versions(record)
    if has_other_physics(versions):
        settings["mujoco"] = "+".join(versions)
    return settings | unrecorded_keys(record)


def _paper_values_of(record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Return the paper's value of each of a run's `settings` that departs from it, or "" where none is recorded."""
    paper = {name: departure["paper"] for name, departure in record["departures"].items()}
    # A run has any of these four settings only if it departs from the paper in it, so the last line drops the others.
    paper |= {"init_from": "", "pretrained": "", "changed_at_step": "", "mujoco": REFERENCE}
    if record["data"]["generated"]:
        paper["dataset"] = "official"
    paper |= {name: "" for name in unrecorded_keys(record) if name in NOT_THE_PAPERS}
    return {name: value for name, value in paper.items() if name in settings}


def _read_csv(path: Path, offline_steps: int | None, notes: list[str]) -> list[Result]:
    """Return the runs in a CSV file of scores. The file doesn't say where phases end, so that is inferred."""
    scores_by_run = read_csv_scores(path)
    last_steps: dict[str, int] = defaultdict(int)  # The last step at which each agent has a score.
    for (agent, _, _), scores in scores_by_run.items():
        last_steps[agent] = max(last_steps[agent], max(scores, default=0))
    if offline_steps is None:
        offline_steps = min(OFFLINE_STEPS, max(last_steps.values(), default=0))
        notes.append(f"{path.name}: the offline phase is taken to end at step {offline_steps:,} (--offline_steps).")
    # An online-only agent counts its steps from the start of the online phase, so they don't compare with the others'.
    online_end = max(
        (step for agent, step in last_steps.items() if canonical_name(agent) not in ONLINE_ONLY), default=0
    )
    results = []
    for (agent, env, run), scores in scores_by_run.items():
        name = canonical_name(agent)
        if name in ONLINE_ONLY:
            ends = {"offline": 0, "online": last_steps[agent]}
        else:
            ends = {"offline": offline_steps, "online": online_end}
        results.append(Result(agent, env, run, scores, ends, tuned_as=name, logged={SUCCESS: scores}))
    return results
