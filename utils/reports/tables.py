"""Makes a table of scores like the paper's, with notes on what it leaves out."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from configs.domains import PAPER_DOMAINS, is_in_paper
from configs.earlier import NOT_THE_PAPERS
from configs.published import ALL, CODE_DIFFERENCES, PAPER_EVAL_EPISODES, SCORES
from envs.simulators.task import TASK_NUMBERS
from utils.reports.metrics import NORMALIZED_RETURN, SUCCESS, can_be_averaged, caption, has_common_scale
from utils.reports.results import Result, split_env
from utils.reports.rows import Row, formulas_of, grouped, repeated_seeds, same_algorithms, shared_departures
from utils.reports.statistics import STATISTICS


class Cell(NamedTuple):
    """One score in a table, with the bounds of its 95% interval."""

    mean: float  # The score, with a success rate in percent. It is NaN if no run has a score.
    low: float
    high: float
    complete: bool = True  # False if any run is missing, has no score, or is counted although it diverged.
    is_return: bool = False  # Whether the score is in the task's own units, and not on a scale from 0 to 100.
    partial: str = ""  # If the score lacks some of its column's tasks, how many it has, as in "4 of 5 tasks".
    metric: str = SUCCESS  # The column of eval.csv that the score comes from.


@dataclass
class Table:
    """A table of scores, with a row for each variant of an agent and a column for each domain or task."""

    title: str
    by: str  # What a column is: "domain" or "task".
    columns: list[str]
    rows: dict[str, dict[str, Cell]]  # The cells, by the row's label and then by the column's name.
    notes: list[str]
    formulas: frozenset[str] = frozenset()  # The parts of the rows' labels that are mathematics.


def score(run: Result, phase: str) -> float | None:
    """Return the run's score at the last step of a phase, or None if it has none. A success rate is in percent."""
    value = run.scores.get(run.ends[phase])
    if value is not None and run.metric == "success":
        return 100 * value
    return value


def has_phase(run: Result, phase: str) -> bool:
    """Return whether the run is set to train in this phase. An evaluation at step 0 also counts as an offline phase."""
    if phase == "offline":
        return run.ends["offline"] > 0 or 0 in run.scores
    return run.ends["online"] > run.ends["offline"]


def in_paper_order(domain: str) -> tuple[int, str]:
    """Return a sort key that puts the paper's domains first, in its order, and then any others by name."""
    place = PAPER_DOMAINS.index(domain) if domain in PAPER_DOMAINS else len(PAPER_DOMAINS)
    return place, domain


def domain_or_task(run: Result, by: str) -> str:
    """Return the short name of the run's task if `by` is "task", and its domain otherwise."""
    if run.dataset_id:
        return run.dataset_id
    domain, task = split_env(run.env)
    return task if by == "task" else domain


def scores_by_task(runs: list[Result], phase: str) -> dict[str, np.ndarray]:
    """Return each task's scores at the end of a phase, sorted. Runs with no such score are left out."""
    scored_runs = [run for run in runs if has_phase(run, phase) and score(run, phase) is not None]
    runs_by_task = grouped(scored_runs, lambda run: run.task)
    scores = {}
    for env in sorted(runs_by_task):
        scores[env] = np.sort(np.array([score(run, phase) for run in runs_by_task[env]]))
    return scores


def describe_gaps(runs: list[Result], envs: set[str], seeds: set[str], phase: str) -> list[str]:
    """Return phrases such as "2 unfinished" for the pairs of `envs` and `seeds` on which `runs` have no score."""
    unscored = Counter(run.state for run in runs if score(run, phase) is None)
    gaps = [f"{count} {state}" for state, count in unscored.items()]
    # A task with no run at all is named as a whole, since a list of its seeds would hide that the task is absent.
    expected = {(env, seed) for env in envs & {run.task for run in runs} for seed in seeds}
    missing = expected - {(run.task, run.seed) for run in runs}
    if missing:
        # Seeds are text, so they are padded with zeros to sort as numbers do.
        missing_seeds = sorted({seed for _, seed in missing}, key=lambda seed: seed.zfill(12))
        gaps.append(f"{len(missing)} missing (seeds {', '.join(missing_seeds)})")
    unscored_tasks = envs - scores_by_task(runs, phase).keys()
    if unscored_tasks and len(envs) > 1:
        gaps.append(f"no score on {_task_names(unscored_tasks)}")
    return gaps


def _task_names(tasks: set[str]) -> str:
    return ", ".join(sorted(split_env(task)[1] for task in tasks))


def count_diverged(runs: list[Result], phase: str) -> int:
    """Return how many runs diverged before the end of the phase, and have a stand-in score there."""
    return sum(run.ends[phase] in run.carried for run in runs)


def diverged_note(subject: str, count: int, metric: str) -> str:
    fallbacks = {SUCCESS: "0", NORMALIZED_RETURN: "0 or the lowest score on its task, whichever is less"}
    fallback = fallbacks.get(metric, f"the lowest {metric} on its task")
    return (
        f"{subject} counts {count} diverged, each at its last evaluation's score, or with none at {fallback} "
        "(--drop_diverged leaves them out)."
    )


def make_cell(runs: list[Result], phase: str, complete: bool, statistic: str = "mean") -> Cell:
    scores = scores_by_task(runs, phase)
    metric = runs[0].metric
    if not scores:
        return Cell(np.nan, np.nan, np.nan, complete=False, metric=metric)
    mean, low, high = STATISTICS[statistic](list(scores.values()))
    return Cell(float(mean), float(low), float(high), complete, is_return=not has_common_scale(metric), metric=metric)


def _title(metrics: set[str], phase: str, statistic: str) -> str:
    training = "offline training" if phase == "offline" else "fine-tuning"
    method = ", as the interquartile mean" if statistic == "iqm" else ""
    return f"{caption(metrics)} at the end of {training}{method}, with 95% intervals"


def make_table(rows: list[Row], phase: str, by: str, statistic: str = "mean") -> Table:
    """Return the table of the rows' scores at the end of a phase, with a column for each domain or task.

    If there are several columns and their scores can be averaged, a last column has the overall score of each row
    that has a score on every task. With `by` set to "all", that column replaces the others.
    """
    all_runs = [run for row in rows for run in row.runs if has_phase(run, phase)]
    all_tasks = {run.task for run in all_runs}
    all_seeds = {run.seed for run in all_runs}
    metrics = {run.metric for run in all_runs}
    runs_by_column = grouped(all_runs, lambda run: domain_or_task(run, by))
    tasks_by_column = {column: {run.task for run in runs} for column, runs in runs_by_column.items()}

    def column_order(column: str) -> tuple[tuple[int, str], str]:
        return in_paper_order(runs_by_column[column][0].domain), column

    columns = sorted(tasks_by_column, key=column_order)
    has_overall_column = len(columns) > 1 and can_be_averaged(metrics)
    if has_overall_column:
        columns = [ALL] if by == ALL else [*columns, ALL]
    table = Table(_title(metrics, phase, statistic), "task" if by == "task" else "domain", columns, rows={}, notes=[])
    table.formulas = formulas_of(rows)

    for row in rows:
        runs = [run for run in row.runs if has_phase(run, phase)]
        if not runs:
            table.notes.append(f"{row.label} has no {phase} phase.")
            continue
        cells = {}
        for column, cell_runs in grouped(runs, lambda run: domain_or_task(run, by)).items():
            gaps = describe_gaps(cell_runs, tasks_by_column[column], all_seeds, phase)
            diverged = count_diverged(cell_runs, phase)
            cells[column] = make_cell(cell_runs, phase, not gaps and not diverged, statistic)
            scored_count, task_count = len(scores_by_task(cell_runs, phase)), len(tasks_by_column[column])
            if 0 < scored_count < task_count:
                cells[column] = cells[column]._replace(partial=f"{scored_count} of {task_count} tasks")
            if diverged:
                table.notes.append(diverged_note(f"* {row.label} on {column}", diverged, cell_runs[0].metric))
            if gaps:
                table.notes.append(f"* {row.label} on {column} leaves out runs: {', '.join(gaps)}.")
        scored_tasks = {run.task for run in runs if score(run, phase) is not None}
        if has_overall_column and scored_tasks == all_tasks:
            cells[ALL] = make_cell(runs, phase, all(cell.complete for cell in cells.values()), statistic)
        elif has_overall_column:
            count = f"{len(scored_tasks)} of the {len(all_tasks)} tasks"
            table.notes.append(f"{row.label} has no overall score, as it has a score on only {count}.")
        table.rows[row.label] = cells

    table.notes += repeated_seeds(rows)
    table.notes += _benchmark_notes(all_runs) + _agent_departure_notes(all_runs)
    if any(run.dataset_id.startswith("D4RL/") for run in all_runs):
        table.notes.append(
            "The D4RL/ datasets are Minari's versions of these tasks. Their scores are close kin to D4RL's, and not "
            "the same, so don't compare them directly with published D4RL scores."
        )
    table.notes += same_algorithms(rows)
    return table


def _benchmark_notes(runs: list[Result]) -> list[str]:
    """Return a note that lists the departures from the paper which all the runs share, if there are any."""
    if not runs:
        return []
    among = None
    if not any(is_in_paper(run.domain) for run in runs):
        # Here settings have no paper's value to depart from, so only surprises in the data or the code are named.
        among = {"mujoco", *NOT_THE_PAPERS}
        if runs[0].has_generated_data:
            among.add("dataset")
    departures = shared_departures(runs, among)
    return [f"Not the paper's benchmark: every run has {', '.join(departures)}."] if departures else []


def _agent_departure_notes(runs: list[Result]) -> list[str]:
    """Return a note for each agent whose runs all change the same keys from the paper's values.

    No label shows such a key, since it tells none of that agent's rows apart.
    """
    on_papers_domains = [run for run in runs if is_in_paper(run.domain)]
    notes = []
    for agent, agent_runs in grouped(on_papers_domains, lambda run: run.agent).items():
        keys = {name for name in agent_runs[0].paper if name.startswith("agent.")}
        already_noted = shared_departures(runs, keys)
        departures = [text for text in shared_departures(agent_runs, keys) if text not in already_noted]
        if departures:
            notes.append(f"Not the paper's {agent}: each of its runs has {', '.join(departures)}.")
    return notes


def add_published(table: Table, rows: list[Row]) -> None:
    """Put the paper's scores for each agent under that agent's rows, and note how the user's runs differ from them."""
    own_rows = table.rows
    table.rows = {}
    for label, cells in own_rows.items():
        table.rows[label] = cells
        runs = next(row.runs for row in rows if row.label == label)
        agent = runs[0].tuned_as
        published = _published_cells(agent, table.columns)
        # The paper gives success rates, which must not stand under scores of another kind.
        published = {
            name: cell for name, cell in published.items() if name not in cells or cells[name].metric == SUCCESS
        }
        if not published:
            table.notes.append(f"The paper has no score for {label} on these domains.")
            continue
        # Removing the published row first moves it down, so that it ends up under the last row of its agent.
        table.rows.pop(f"{agent} (published)", None)
        table.rows[f"{agent} (published)"] = published
        differences = _protocol_differences(runs, [column for column in published if column != ALL])
        if differences:
            table.notes.append(f"{label} differs from the paper's protocol in: {', '.join(differences)}.")
        if agent in CODE_DIFFERENCES:
            table.notes.append(f"{label} differs from the code behind the published scores: {CODE_DIFFERENCES[agent]}.")
    table.notes.append(
        "Published: Li and Levine, Q-learning with Adjoint Matching (ICLR 2026); 12 seeds, 5 tasks a domain."
    )


def _published_cells(agent: str, columns: list[str]) -> dict[str, Cell]:
    """Return the paper's cell for each column that has one. Its overall score compares only on exactly its domains."""
    has_papers_domains = set(columns[:-1]) == set(PAPER_DOMAINS)  # The overall column comes last.
    cells = {}
    for column in columns:
        if (agent, column) in SCORES and (column != ALL or has_papers_domains):
            mean, low, high = SCORES[agent, column]
            cells[column] = Cell(mean, low, high)
    return cells


def _protocol_differences(runs: list[Result], domains: list[str]) -> list[str]:
    """Return the keys in which any run departs from the paper, then a phrase for each domain that lacks tasks."""
    keys = {name.removeprefix("agent.") for run in runs for name in run.paper}
    if any(run.eval_episodes != PAPER_EVAL_EPISODES for run in runs):
        keys.add("eval_episodes")
    differences = sorted(keys - {"online_steps"})  # The published scores are from before the online phase.
    for domain in domains:
        task_count = len({run.task for run in runs if run.domain == domain})
        if task_count < len(TASK_NUMBERS):
            differences.append(f"only {task_count} of the 5 tasks of {domain}")
    return differences
