"""Compares runs with the first point of the authors' learning curves."""

import math
from typing import Literal

import numpy as np

from configs.published import (
    CODE_DIFFERENCES,
    FIRST_POINT,
    FIRST_POINT_ENV,
    FIRST_POINT_STEP,
    ONLINE_ONLY,
    PAPER_EVAL_EPISODES,
    SeedRange,
)
from envs.host.values import show
from utils.reports.results import Result, split_env
from utils.reports.rows import Row, formulas_of
from utils.reports.tables import Cell, Table

Verdict = Literal["agrees", "near miss", "fault"]

COLUMN = f"{split_env(FIRST_POINT_ENV)[1]} at step {FIRST_POINT_STEP}"
_FULL_SIZE_GENERATED = "generated-1000"  # OGBench's own file of this domain has 1,000 episodes too.


def allowed_range(authors: SeedRange, episodes: int = PAPER_EVAL_EPISODES) -> tuple[float, float]:
    """Return the scores between which one run is at worst a near miss.

    The authors' range is widened at each end by half its width. Where their seeds happen to agree closely, it is
    widened instead by two standard errors of a success rate that is measured on this many episodes. More than 50
    episodes don't narrow the margin, because the authors' own scores are measured on 50.
    """

    def margin(end: float) -> float:
        rate = min(max(end / 100, 0.05), 0.95)  # At 0% or 100% the formula would leave no room for chance.
        standard_error = 100 * math.sqrt(rate * (1 - rate) / min(episodes, PAPER_EVAL_EPISODES))
        return max((authors.most - authors.least) / 2, 2 * standard_error)

    return authors.least - margin(authors.least), authors.most + margin(authors.most)


def judge(scores: list[float], authors: SeedRange, episodes: int = PAPER_EVAL_EPISODES) -> Verdict:
    """Return whether the scores of one or more seeds, in percent, lie where the authors' do.

    A correct run falls outside the range of 12 seeds 2 times in 13, so one miss proves nothing. Two correct runs both
    fall outside it on the same side only 2 times in 91. With fewer `episodes` than the authors used, correct runs
    miss far more often, so only their mean is judged.
    """
    mean, (low, high) = np.mean(scores), allowed_range(authors, episodes)
    if authors.least <= mean <= authors.most:
        return "agrees"
    all_miss_on_one_side = max(scores) < authors.least or min(scores) > authors.most
    if not low <= mean <= high or (len(scores) > 1 and all_miss_on_one_side and episodes >= PAPER_EVAL_EPISODES):
        return "fault"
    return "near miss"


def runs_at_first_point(runs: list[Result]) -> list[Result]:
    """Return the runs that the authors' first point applies to, and that have got that far."""
    comparable = [run for run in runs if run.env == FIRST_POINT_ENV and run.tuned_as in FIRST_POINT]
    return [run for run in comparable if run.metric == "success" and FIRST_POINT_STEP in run.scores]


def _percentages(runs: list[Result]) -> list[float]:
    return [round(100 * run.scores[FIRST_POINT_STEP], 6) for run in runs]  # 100 × 0.56 is not exactly 56.


def verdict_of(runs: list[Result]) -> Verdict:
    """Return the verdict on one agent's runs at the first point. A run that diverged before it is a fault."""
    if any(FIRST_POINT_STEP in run.carried for run in runs):
        return "fault"
    return judge(_percentages(runs), FIRST_POINT[runs[0].tuned_as], _fewest_episodes(runs))


def _fewest_episodes(runs: list[Result]) -> int:
    return min(run.eval_episodes for run in runs)


def first_point_table(rows: list[Row]) -> Table:
    """Return each row's score at the first point beside the authors', with a verdict in the notes.

    The table has no rows if no run has reached that point.
    """
    title = f"Success in percent at step {FIRST_POINT_STEP:,}, as the mean [least, most] of the seeds"
    table = Table(title, "task", [COLUMN], rows={}, notes=[], formulas=formulas_of(rows))
    for row in rows:
        runs = runs_at_first_point(row.runs)
        if not runs:
            continue
        scores, agent = _percentages(runs), runs[0].tuned_as
        least, most = (min(scores), max(scores)) if len(scores) > 1 else (math.nan, math.nan)
        table.rows[row.label] = {COLUMN: Cell(float(np.mean(scores)), least, most)}
        # Removing the published row first moves it down, so that it ends up under the last row of its agent.
        table.rows.pop(f"{agent} (published)", None)
        table.rows[f"{agent} (published)"] = {COLUMN: Cell(*FIRST_POINT[agent])}
        table.notes += [_describe_verdict(row.label, runs), *_caveats(row.label, runs)]
    return table


def _describe_verdict(label: str, runs: list[Result]) -> str:
    scores, authors = _percentages(runs), FIRST_POINT[runs[0].tuned_as]
    if any(FIRST_POINT_STEP in run.carried for run in runs):
        return f"{label}: FAULT. A run diverged before step {FIRST_POINT_STEP:,}."
    subject = "Its score" if len(scores) == 1 else f"Its {len(scores)} seeds' mean"
    ours = f"{subject} of {np.mean(scores):.0f}"
    theirs = f"the authors' 12 seeds (mean {authors.mean}, least {authors.least}, most {authors.most})"
    side = "below" if np.mean(scores) < authors.least else "above"
    verdict = verdict_of(runs)
    if verdict == "agrees":
        return f"{label}: agrees. {ours} lies among {theirs}."
    if verdict == "near miss" and _fewest_episodes(runs) < PAPER_EVAL_EPISODES:
        return (
            f"{label}: a near miss. {ours} lies {side} {theirs}, but with only {_fewest_episodes(runs)} episodes in an "
            f"evaluation that may be chance. New runs with --eval_episodes={PAPER_EVAL_EPISODES} would tell."
        )
    if verdict == "near miss":
        return (
            f"{label}: a near miss. {ours} lies a little {side} {theirs}. Up to one correct run in seven falls outside "
            "their range, so run another seed."
        )
    return (
        f"{label}: probably a FAULT. {ours} lies further {side} {theirs} than chance explains. "
        "docs/reproducing.md says what to check."
    )


def _caveats(label: str, runs: list[Result]) -> list[str]:
    """Return a note for each reason to read the verdict with care."""
    agent, notes = runs[0].tuned_as, []
    if allowed_range(FIRST_POINT[agent])[0] <= 0:
        notes.append(f"{label} has hardly begun to learn at this step, so a score of 0 can't show that it is broken.")
    differences = sorted({difference for run in runs for difference in _protocol_differences(run)})
    if differences:
        notes.append(f"{label} differs from the paper's protocol, which may move its score: {', '.join(differences)}.")
    if any(run.settings.get("dataset") == _FULL_SIZE_GENERATED for run in runs):
        notes.append(f"{label} trained on data that was generated here by OGBench's recipe, not on the official file.")
    if agent in CODE_DIFFERENCES:
        notes.append(f"{label} differs from the code behind the published scores: {CODE_DIFFERENCES[agent]}.")
    return notes


def _protocol_differences(run: Result) -> list[str]:
    """Return, as `key=value`, each departure from the paper that can change the score at the first point."""
    harmless = {"online_steps"}
    if run.tuned_as in ONLINE_ONLY or run.ends["offline"] >= FIRST_POINT_STEP:
        harmless.add("offline_steps")
    if run.settings.get("dataset") == _FULL_SIZE_GENERATED:
        harmless.add("dataset")
    values = {name: run.settings[name] for name in run.paper if name not in harmless}
    if run.eval_episodes != PAPER_EVAL_EPISODES:
        values["eval_episodes"] = run.eval_episodes
    return [f"{name.removeprefix('agent.')}={show(value)}" for name, value in values.items()]
