"""Warns of the two ways in which a badly tuned run fails in silence. docs/tuning.md explains both."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from configs.tuned import BOLDNESS_KEYS, SECOND_BOLDNESS_KEYS
from envs.host.values import show
from utils.storage.csv_logs import LogRow, describe_score, read_rows

# A policy still clones if q/relative_gap is below this. docs/results.md has the values of healthy runs.
CLONING_GAP = 0.1
# The critic needs time to learn, so cloning is judged only from half of the offline phase, or from this step.
CLONING_JUDGED_FROM = 250_000
# These are shares of the values' size. Critics of good policies overestimate too, so the first counts only while the
# score is poor.
LARGE_OVERESTIMATE, RUNAWAY_OVERESTIMATE = 0.3, 0.9


class HealthMonitor:
    """Reads a run's logs after each evaluation, and gives each warning once. It changes no result."""

    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        self._folder, self._config = folder, config
        self._checks_left = [cloning_warning, overestimation_warning]

    def new_warnings(self) -> list[str]:
        training, evaluations = read_rows(self._folder / "train.csv"), read_rows(self._folder / "eval.csv")
        # Training goes on during an evaluation. Its later rows are left out, so that timing decides no warning.
        training = [row for row in training if 0 < int(row["step"]) <= int(evaluations[-1]["step"])]
        warnings = []
        for check in list(self._checks_left):
            warning = check(self._config, training, evaluations)
            if warning:
                warnings.append(warning)
                self._checks_left.remove(check)
        return warnings


def cloning_warning(config: Mapping[str, Any], training: list[LogRow], evaluations: list[LogRow]) -> str:
    """Return a warning if the critic rates the policy no higher than the data, and the score has not risen.

    Online, the data soon holds the policy's own actions, so only the offline phase is judged.
    """
    latest, keys = evaluations[-1], config["agent"]
    is_late_enough = int(latest["step"]) >= min(config["offline_steps"] / 2, CLONING_JUDGED_FROM)
    if latest["phase"] != "offline" or len(evaluations) < 2 or not is_late_enough or _clones_on_purpose(keys):
        return ""
    gaps = _column(training[len(training) // 2 :], "q/relative_gap")
    if not gaps or _has_learnt(evaluations):
        return ""
    standard_error = 1 / math.sqrt(len(gaps) * keys["batch_size"])
    if np.mean(gaps) + 2 * standard_error >= CLONING_GAP:
        return ""
    return (
        f"Warning: at step {int(latest['step']):,} the policy still only imitates the data. The critic rates its "
        f"actions no higher than the data's (q/relative_gap is {np.mean(gaps):.2f}), and its score is not rising. "
        f"To do better than the data, {_advice(keys, bolder=True)}. See docs/tuning.md."
    )


def overestimation_warning(config: Mapping[str, Any], training: list[LogRow], evaluations: list[LogRow]) -> str:
    """Return a warning if the critic predicts far more than the policy gets, beyond what is normal for its age."""
    latest = evaluations[-1]
    unlearnt = _unlearnt_share(config, int(latest["step"]))
    if not training or not latest.get("predicted_q") or unlearnt > 0.5:
        return ""
    predicted, achieved = float(latest["predicted_q"]), float(latest["discounted_return"])
    # Values start at 0, so a young critic overestimates a negative return. A time limit cuts a positive one short.
    too_young = unlearnt * max(-achieved, 0)
    cut_short = config["agent"]["discount"] ** float(latest["length"]) * max(predicted, 0)
    size = max(map(abs, [achieved, *_column(training[-1:], "q/data")]))
    excess = predicted - achieved - too_young - cut_short
    threshold = LARGE_OVERESTIMATE if _is_doing_badly(evaluations) else RUNAWAY_OVERESTIMATE
    if excess <= threshold * size:
        return ""
    return (
        f"Warning: at step {int(latest['step']):,} the critic predicts a discounted return of {predicted:.3g}, but the "
        f"policy gets {achieved:.3g} ({describe_score(latest)}). It is probably exploiting the critic's errors. "
        f"To hold it closer to the data, {_advice(config['agent'], bolder=False)}. See docs/tuning.md."
    )


def _column(rows: list[LogRow], name: str) -> list[float]:
    return [float(row[name]) for row in rows if row.get(name)]


def _unlearnt_share(config: Mapping[str, Any], step: int) -> float:
    """Return the share of a true value that a critic which started at 0 may still lack at this step."""
    online_steps = max(0, step - config["offline_steps"] - config["start_training"])
    updates = min(step, config["offline_steps"]) + online_steps * config["utd_ratio"]
    keys = config["agent"]
    # Each update moves the target by tau toward a backup, which closes 1 − γ^H of what the target lacks.
    rate = keys["tau"] * (1 - keys["discount"] ** config["horizon_length"])
    return math.exp(-updates * rate / 2)  # The rate is halved, because some agents move their targets half as often.


def _has_learnt(evaluations: list[LogRow]) -> bool:
    """Return whether the latest score is good, or is better than the first by more than chance."""
    successes, returns = _column(evaluations, "success"), _column(evaluations, "return")
    if successes:
        return successes[-1] >= min(0.5, successes[0] + 0.1)
    return returns[-1] > returns[0] + 0.1 * abs(returns[0])


def _is_doing_badly(evaluations: list[LogRow]) -> bool:
    """Return whether the policy hardly ever succeeds, or its score has fallen far below its best."""
    successes, returns = _column(evaluations, "success"), _column(evaluations, "return")
    if successes:
        return successes[-1] <= max(0.05, max(successes) / 2)
    return returns[-1] < max(returns) - 0.5 * abs(max(returns))


def _boldness_key(keys: Mapping[str, Any]) -> str | None:
    """Return the agent's key that decides how far its policy may move from the data, if we know of one."""
    first = next((key for key in BOLDNESS_KEYS if key in keys), None)
    candidates = [key for key in (first, *SECOND_BOLDNESS_KEYS) if key and key in keys]
    return next((key for key in candidates if not _is_switched_off(key, keys[key])), first)


def _is_switched_off(key: str, value: float) -> bool:
    """Return whether a key of `BOLDNESS_KEYS` has the value at which it does nothing to improve on cloning."""
    if key == "fql_alpha":
        return value in (0, math.inf)
    if BOLDNESS_KEYS[key] == "lower":
        return value == math.inf
    return value == (1 if key == "best_of_n" else 0)


def _clones_on_purpose(keys: Mapping[str, Any]) -> bool:
    key = _boldness_key(keys)
    return key is not None and _is_switched_off(key, keys[key])


def _advice(keys: Mapping[str, Any], bolder: bool) -> str:
    key = _boldness_key(keys)
    if key is None:
        return f"give the critic {'more' if bolder else 'less'} weight in the policy's loss"
    must_rise = (BOLDNESS_KEYS[key] == "higher") == bolder
    return f"{'raise' if must_rise else 'lower'} --agent.{key}, which is {show(keys[key])}"
