"""Finds the best values that a tuning sweep tried, and describes how clear the choice was."""

import math
from typing import NamedTuple

import numpy as np

from configs.run import SETTINGS
from envs.host.values import show, show_score
from utils.reports.results import Result, repeated_seeds_note, with_each_seed_once
from utils.reports.rows import grouped, varying
from utils.reports.tables import Cell, count_diverged, describe_gaps, diverged_note, make_cell
from utils.settings.identity import digest

# Runs that differ in one of these are different experiments, and not variants for a tuning sweep to choose from.
_NOT_HYPERPARAMETERS = frozenset(
    {"action_bounds", "code", "data", "dataset", "mujoco", "init_from", "pretrained", "changed_at_step"}
    | {"env", "preset", "reference_returns", "pretrain_code"}
)


class _Variant(NamedTuple):
    """One combination of values that a tuning sweep tried, and its score."""

    cell: Cell
    values: dict[str, str]


def best_values(results: list[Result], phase: str, notes: list[str]) -> list[tuple[str, str, str, str]]:
    """Return (agent, domain, key, value) for each key that was varied, from each agent's best variant on each domain.

    The best variant has the highest mean over tasks, among the variants that have a score for all of their runs. The
    ranking, and anything that was left out, is appended to `notes`.
    """
    best = []
    for (agent, domain), runs in grouped(results, lambda run: (run.agent, run.domain)).items():
        varied = varying(runs)
        if phase == "offline":
            varied.discard("online_steps")
        if len({run.settings["pretrain_code"] for run in runs if "pretrain_code" in run.settings}) == 1:
            varied.discard("pretrain_code")  # Only runs that pre-train have this hash, and they all have the same one.
        if not varied:
            continue
        subject = f"{agent} on {domain}"
        not_tunable = varied & _NOT_HYPERPARAMETERS
        if not_tunable:
            notes.append(f"No best for {subject}: its runs differ in {', '.join(sorted(not_tunable))}.")
            continue
        counted = with_each_seed_once(runs) if phase == "offline" else runs
        if len(counted) < len(runs):
            notes.append(repeated_seeds_note(subject, len(runs) - len(counted)))
        ranked = _rank_variants(counted, varied, phase, subject, notes)
        if ranked:
            best += [(agent, domain, key, value) for key, value in ranked[0].values.items()]
            notes += [f"{subject}:", *_describe_ranking(ranked), *_edge_warnings(ranked)]
    return best


def _rank_variants(runs: list[Result], varied: set[str], phase: str, subject: str, notes: list[str]) -> list[_Variant]:
    """Return the variants that have a score for every task and seed, best first. `subject` names the runs in notes."""
    runs_by_variant = grouped(runs, lambda run: digest({name: run.settings.get(name) for name in varied}))
    envs = {run.task for run in runs}
    seeds = {run.seed for run in runs}
    variants = []
    for variant_runs in runs_by_variant.values():
        if not describe_gaps(variant_runs, envs, seeds, phase):
            cell = make_cell(variant_runs, phase, complete=True)
            variants.append(_Variant(cell, _values_as_text(variant_runs[0], varied)))
    incomplete = len(runs_by_variant) - len(variants)
    if incomplete:
        notes.append(f"{subject}: {incomplete} of {len(runs_by_variant)} variants lack scores.")
    diverged = count_diverged(runs, phase)
    if diverged:
        notes.append(diverged_note(subject, diverged, runs[0].metric))
    return sorted(variants, key=_best_first)


def _best_first(variant: _Variant) -> tuple[float, list[str]]:
    """Return a sort key that puts higher means first and NaN last, and breaks ties by the text of the values."""
    mean = round(variant.cell.mean, 9)  # Floating-point error must not decide a tie.
    return -np.nan_to_num(mean, nan=-np.inf), list(variant.values.values())


def _values_as_text(run: Result, names: set[str]) -> dict[str, str]:
    """Return the run's value of each setting, as one would type it. A setting that it lacks has its default."""
    values = {}
    for name in sorted(names):
        default = SETTINGS[name].default if name in SETTINGS else None
        values[name.removeprefix("agent.")] = show(run.settings.get(name, default))
    return values


def _edge_warnings(ranked: list[_Variant]) -> list[str]:
    """Return a warning for each key whose chosen value is the largest or the smallest of those that were compared."""
    warnings = []
    for key, text in ranked[0].values.items():
        try:
            tried = {float(variant.values[key]) for variant in ranked}
        except ValueError:
            continue  # Only numbers have an order.
        chosen = float(text)
        if len(tried) == 1 or chosen in (0, math.inf):  # No value lies beyond 0 or infinity.
            continue
        if chosen in (min(tried), max(tried)):
            edge, beyond = ("largest", "larger") if chosen == max(tried) else ("smallest", "smaller")
            warnings.append(f"  Warning: {key}={text} is the {edge} value compared, so try {beyond} ones too.")
    return warnings


def _describe_ranking(ranked: list[_Variant]) -> list[str]:
    """Return a line for each variant, with its values, its score, and whether it is close to the best."""
    best = ranked[0].cell
    lines = []
    for cell, values in ranked:
        if cell is best:
            verdict = "chosen"
        elif np.isclose(cell.mean, best.mean, atol=0):
            verdict = "a tie"
        elif cell.mean >= best.low:
            verdict = "within the best's interval"
        else:
            verdict = ""
        interval = "" if np.isnan(cell.low) else f" [{show_score(cell.low, 1)}, {show_score(cell.high, 1)}]"
        settings = ", ".join(f"{key}={value}" for key, value in values.items())
        lines.append(f"  {settings}: {show_score(cell.mean, 1)}{interval}  {verdict}".rstrip())
    return lines
