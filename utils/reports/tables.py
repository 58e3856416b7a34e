"""The paper's table, what it leaves out, and a tuning sweep's best values."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from configs.domains import PAPER_DOMAINS
from configs.published import ALL, CODE_DIFFERENCES, SCORES
from configs.run import SETTINGS
from envs.host.values import show, show_score
from envs.simulators.task import TASK_NUMBERS
from utils.reports.results import Result, split_env
from utils.reports.rows import Row, grouped, same_algorithms, shared_departures, varying
from utils.reports.statistics import STATISTICS
from utils.settings.identity import digest


class Cell(NamedTuple):
    mean: float  # success in percent, or a return; NaN if no run has a score
    low: float
    high: float
    complete: bool = True
    is_return: bool = False


@dataclass
class Table:
    title: str
    by: str
    columns: list[str]
    rows: dict[str, dict[str, Cell]]
    notes: list[str]


def score(run: Result, phase: str) -> float | None:
    value = run.scores.get(run.ends[phase])
    return value if value is None or run.metric != "success" else 100 * value


def has_phase(run: Result, phase: str) -> bool:
    return (
        run.ends["offline"] > 0 or 0 in run.scores if phase == "offline" else run.ends["online"] > run.ends["offline"]
    )


def in_paper_order(domain: str) -> tuple[int, str]:
    return PAPER_DOMAINS.index(domain) if domain in PAPER_DOMAINS else len(PAPER_DOMAINS), domain


def _gaps(runs: list[Result], envs: set[str], seeds: set[str], phase: str) -> list[str]:
    """What a cell lacks, of these tasks and seeds."""
    states = Counter(run.state for run in runs if score(run, phase) is None)
    absent = {(env, seed) for env in envs for seed in seeds} - {(run.env, run.seed) for run in runs}
    which = ", ".join(sorted({seed for _, seed in absent}, key=lambda seed: seed.zfill(12)))
    return [f"{count} {state}" for state, count in states.items()] + [f"{len(absent)} missing (seeds {which})"] * bool(
        absent
    )


def _count_carried(runs: list[Result], phase: str) -> int:
    return sum(run.ends[phase] in run.carried for run in runs)


def _carried_words(count: int, metric: str) -> str:
    return (
        f"counts {count} diverged, each at its last evaluation's score, or with none at "
        f"{'0' if metric == 'success' else 'the lowest return on its task'} (--drop_diverged leaves them out)."
    )


def scores_by_task(runs: list[Result], phase: str) -> dict[str, np.ndarray]:
    scored = grouped((run for run in runs if has_phase(run, phase) and score(run, phase) is not None), lambda x: x.env)
    return {env: np.sort(np.array([score(run, phase) for run in scored[env]])) for env in sorted(scored)}


def _cell(runs: list[Result], phase: str, complete: bool, statistic: str = "mean") -> Cell:
    if not (tasks := scores_by_task(runs, phase)):
        return Cell(np.nan, np.nan, np.nan, False)
    mean, low, high = STATISTICS[statistic](list(tasks.values()))
    return Cell(float(mean), float(low), float(high), complete, runs[0].metric != "success")


def make_table(rows: list[Row], phase: str, by: str, statistic: str = "mean") -> Table:
    def column(run: Result) -> str:
        return split_env(run.env)[by == "task"]

    everything = [run for row in rows for run in row.runs if has_phase(run, phase)]
    envs = {name: {run.env for run in runs} for name, runs in grouped(everything, column).items()}
    columns = sorted(envs, key=lambda name: (in_paper_order(split_env(min(envs[name]))[0]), name))
    metrics = {run.metric for run in everything}
    pooled = len(columns) > 1 and metrics == {"success"}
    what = (
        "Return"
        if metrics == {"return"}
        else "Success in percent" + " (return where there is none)" * (len(metrics) > 1)
    )
    when = "offline training" if phase == "offline" else "fine-tuning"
    when += ", as the interquartile mean" * (statistic == "iqm")
    table = Table(
        f"{what} at the end of {when}, with 95% intervals",
        "task" if by == "task" else "domain",
        columns + [ALL] * pooled,
        {},
        [],
    )
    all_seeds = {run.seed for run in everything}
    for row in rows:
        runs = [run for run in row.runs if has_phase(run, phase)]
        if not runs:
            table.notes.append(f"{row.label} has no {phase} phase.")
            continue
        cells = table.rows[row.label] = {}
        for name, inside in grouped(runs, column).items():
            gaps = _gaps(inside, envs[name], all_seeds, phase)
            carried = _count_carried(inside, phase)
            cells[name] = _cell(inside, phase, not gaps and not carried, statistic)
            if carried:
                table.notes.append(f"* {row.label} on {name} {_carried_words(carried, inside[0].metric)}")
            if gaps:
                table.notes.append(f"* {row.label} on {name} leaves out runs: {', '.join(gaps)}.")
        if pooled and {run.env for run in runs if score(run, phase) is not None} == set().union(*envs.values()):
            cells[ALL] = _cell(runs, phase, all(cell.complete for cell in cells.values()), statistic)
    if everything and (shared := shared_departures(everything)):
        table.notes.append(f"Not the paper's benchmark: every run has {', '.join(shared)}.")
    table.notes += same_algorithms(rows)
    table.columns = [ALL] if by == ALL and pooled else table.columns
    return table


def add_published(table: Table, rows: list[Row]) -> None:
    """Puts the paper's row under each of the user's, and notes what keeps the two from being alike."""
    own, table.rows = table.rows, {}
    for label, cells in own.items():
        runs = next(row.runs for row in rows if row.label == label)
        agent = runs[0].tuned_as
        table.rows[label] = cells
        comparable = [name for name in table.columns if name != ALL or set(PAPER_DOMAINS) == set(table.columns[:-1])]
        published = {
            name: Cell._make([*SCORES[agent, name], True, False]) for name in comparable if (agent, name) in SCORES
        }
        if not published:
            table.notes.append(f"The paper has no score for {label} on these domains.")
            continue
        table.rows.pop(f"{agent} (published)", None)
        table.rows[f"{agent} (published)"] = published
        differs = sorted({name.removeprefix("agent.") for run in runs for name in run.paper} - {"online_steps"})
        tasks = {name: len({run.env for run in runs if run.domain == name}) for name in published if name != ALL}
        differs += [
            f"only {count} of the 5 tasks of {name}" for name, count in tasks.items() if count < len(TASK_NUMBERS)
        ]
        if differs:
            table.notes.append(f"{label} differs from the paper's protocol in: {', '.join(differs)}.")
        if agent in CODE_DIFFERENCES:
            table.notes.append(f"{label} differs from the code behind the published scores: {CODE_DIFFERENCES[agent]}.")
    table.notes.append(
        "Published: Li and Levine, Q-learning with Adjoint Matching (ICLR 2026); 12 seeds, 5 tasks a domain."
    )


def best_values(results: list[Result], phase: str, notes: list[str]) -> list[tuple[str, str, str, str]]:
    """For each agent and domain, the values of the variant with the best mean over tasks. It must have all its runs."""
    best = []
    for (agent, domain), runs in grouped(results, lambda run: (run.agent, run.domain)).items():
        differing = varying(runs) - ({"online_steps"} if phase == "offline" else set())
        if not differing:
            continue
        if foreign := differing & {
            "action_bounds",
            "code",
            "data",
            "dataset",
            "mujoco",
            "init_from",
            "pretrained",
            "changed_at_step",
        }:
            notes.append(f"No best for {agent} on {domain}: its runs differ in {', '.join(sorted(foreign))}.")
            continue
        variants = list(grouped(runs, lambda run: digest({n: run.settings.get(n) for n in differing})).values())  # noqa: B023
        envs, seeds = {run.env for run in runs}, {run.seed for run in runs}
        whole = [variant for variant in variants if not _gaps(variant, envs, seeds, phase)]
        if len(whole) < len(variants):
            notes.append(f"{agent} on {domain}: {len(variants) - len(whole)} of {len(variants)} variants lack scores.")
        if carried := _count_carried(runs, phase):
            notes.append(f"{agent} on {domain} {_carried_words(carried, runs[0].metric)}")
        if whole:
            ranked = [(_cell(variant, phase, True), _values(variant[0], differing)) for variant in whole]
            ranked.sort(key=lambda pair: (-np.nan_to_num(round(pair[0].mean, 9), nan=-np.inf), list(pair[1].values())))
            best += [(agent, domain, *pair) for pair in ranked[0][1].items()]
            notes += [f"{agent} on {domain}:", *_ranking(ranked)]
    return best


def _values(run: Result, names: set[str]) -> dict[str, str]:
    values = {name: run.settings.get(name, getattr(SETTINGS.get(name), "default", None)) for name in sorted(names)}
    return {name.removeprefix("agent."): show(value) for name, value in values.items()}


def _ranking(ranked: list[tuple[Cell, dict[str, str]]]) -> list[str]:
    top, lines = ranked[0][0], []
    for cell, values in ranked:
        close = "within the best's interval" if cell.mean >= top.low else ""
        verdict = "chosen" if cell is top else "a tie" if np.isclose(cell.mean, top.mean, atol=0) else close
        interval = "" if np.isnan(cell.low) else f" [{show_score(cell.low, 1)}, {show_score(cell.high, 1)}]"
        words = ", ".join(map("=".join, values.items()))
        lines.append(f"  {words}: {show_score(cell.mean, 1)}{interval}  {verdict}".rstrip())
    return lines
