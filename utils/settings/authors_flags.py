"""Translation of commands that were written for the authors' code (github.com/ColinQiyangLi/qam).

Only what would otherwise be an error is translated, so no command of ours changes its meaning. docs/authors_code.md
describes the translation for users.
"""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from agents.parts.config import NonNegativeOrInfinite, PositiveFraction
from envs.host.errors import UserError
from envs.host.values import read_value, show
from utils.settings.agent_file import AGENTS
from utils.settings.flags import parse_flags

# The flags that only the authors' code has, with their types.
FLAGS = {"ogbench_dataset_dir": str, "buffer_size": int, "balanced_sampling": bool, "auto_cleanup": bool}
_ENTROPY = {"target_entropy": None, "target_entropy_multiplier": 0.5}
_EDITS = {f"edit_{key}": value for key, value in _ENTROPY.items()}
_FLOWS = {"target_actor": True, "residual": False}
# For each of the authors' agent files, the keys that have the same value in all their experiments. Our agents have no
# such keys, and always behave as with these values.
FIXED: dict[str, dict[str, Any]] = {
    "qam": _FLOWS | _EDITS | {"clip_adj": True, "use_target_grad": True},
    "bam": _FLOWS,
    "fedit": _EDITS,
    "cgql": {"isd_clip": 5.0, "separate": False, "target_guidance": True},
    "dcgql": {"time_dim": 64, "beta_schedule": "vp", "use_target_critic_grad": True},
    "dsrl": _ENTROPY | {"use_target_latent": True},
    "rlpd": _ENTROPY | {"init_temp": 1.0},
    "rebrac": {"actor_fc_scale": 0.01, "actor_noise_clip": 0.5},
    **{name: {} for name in ("fawac", "fbrac", "fql", "ifql")},
}


def read_command(argv: Sequence[str]) -> tuple[dict[str, str], str]:
    """Return the command as our flags, and a sentence that says what was translated (empty if nothing was)."""
    translator = _Translator(parse_flags(argv, extra=FLAGS))
    translator.translate_settings()
    if file := _authors_agent_file(translator.flags):
        translator.translate_agent(file)
    if not translator.notes:
        return translator.flags, ""
    return translator.flags, f"Translated from the authors' flags: {'; '.join(translator.notes)}."


def _authors_agent_file(flags: dict[str, str]) -> str:
    """Return the name of the authors' agent file that the command asks for, such as `qam`, or "" if there is none."""
    # The authors' default is agents/qam.py, but a run that continues another takes that run's agent.
    default = "" if "resume" in flags or "init_from" in flags else "agents/qam.py"
    name = flags.get("agent", default)
    match = re.fullmatch(r"(?:\./)?agents/(\w+)\.py|(dcgql)", name)
    if not match:
        return ""
    file = match[1] or match[2]
    if file not in FIXED:
        return ""
    is_users_own_file = "agent" in flags and Path(name).is_file() and Path(name).resolve().parent != AGENTS
    if is_users_own_file:
        if "def get_config" in Path(name).read_text(errors="replace"):
            raise UserError(f"{name} here is for the authors' code, and can't run. Use another working folder.")
        return ""
    return file


def _reads_as(key: str, text: str, value: Any) -> bool:
    """Return whether a flag's text is a way to write `value`."""
    kind = (float | None) if value is None else type(value)
    with contextlib.suppress(UserError):
        return read_value(key, text, kind) == value
    return False


class _Translator:
    """A command's flags, which are rewritten in place, and a note on each change for the user."""

    def __init__(self, flags: dict[str, str]) -> None:
        self.flags = flags
        self.notes: list[str] = []

    def _take(self, name: str, kind: Any, default: Any = None) -> Any:
        """Remove a flag and return its value as the type `kind`, or return `default` if it wasn't given."""
        return read_value(name, self.flags.pop(name), kind) if name in self.flags else default

    def _replace_with(self, theirs: str, ours: dict[str, str]) -> None:
        """Set our flags that stand for the authors' flag `theirs`. Raise UserError if the command contradicts them."""
        for name, value in ours.items():
            if self.flags.setdefault(name, value).lower() != value.lower():
                raise UserError(f"--{theirs} means --{name}={value}, but that is {self.flags[name]}. Give only one.")
        self.notes.append(f"{theirs} is {' '.join(f'--{name}={value}' for name, value in ours.items())}")

    def _ignore(self, *names: str) -> None:
        """Remove flags that have no effect here."""
        for name in names:
            if self.flags.pop(name, None) is not None:
                self.notes.append(f"{name} has no effect")

    def _require(self, values: dict[str, Any]) -> None:
        """Remove the flags of keys that have a fixed value here. Raise UserError if one asks for another value."""
        for key, value in values.items():
            given = self.flags.pop(f"agent.{key}", None)
            if given is None:
                continue
            if not _reads_as(key, given, value):
                raise UserError(
                    f"--agent.{key}={given} is not supported: only {show(value)} is, as in all the authors' "
                    "experiments. Drop the flag, or edit a copy of the agent's file."
                )
            self.notes.append(f"agent.{key}={show(value)} always holds")

    def translate_settings(self) -> None:
        """Translate the authors' flags that don't belong to an agent."""
        if folder := self._take("ogbench_dataset_dir", str):
            if read_value("dataset_proportion", self.flags.get("dataset_proportion", 1), PositiveFraction) < 1:
                raise UserError(
                    "With --ogbench_dataset_dir, the authors' --dataset_proportion drops shards as well as rows, and "
                    "ours only rows. Put the shards that you want in a folder, and pass it as --dataset."
                )
            self._replace_with("ogbench_dataset_dir", {"dataset": folder})
        balanced = self._take("balanced_sampling", bool)
        if balanced is not None:
            ours = {"agent.offline_share": "0.5" if balanced else "none", "uniform_warm_up": show(balanced)}
            self._replace_with("balanced_sampling", ours)
        cleans_up = self._take("auto_cleanup", bool)
        if cleans_up is not None:
            self._replace_with("auto_cleanup", {"keep": "none" if cleans_up else "all"})
        self._ignore("buffer_size")

    def translate_agent(self, file: str) -> None:
        """Translate the keys of the authors' agent `file`, and choose which of our agents they describe."""
        self._require(FIXED[file] | {"agent_name": file})
        self._ignore("agent.ob_dims", "agent.action_dim")
        if horizon := self._take("agent.horizon_length", int):
            self._replace_with("agent.horizon_length", {"horizon_length": str(horizon)})
        choices = {"qam": self._which_qam, "cgql": self._which_cgql, "dcgql": self._which_diffusion}
        agent, why = choices[file]() if file in choices else (file, "")
        if why:
            self.notes.insert(0, f"agents/{file}.py with {why} is --agent={agent}")
        if why or "agent" in self.flags:
            self.flags["agent"] = agent

    def _which_qam(self) -> tuple[str, str]:
        """Return our agent for the authors' qam.py, and the keys that chose it."""
        variants = {"edit_scale": "qam_edit", "fql_alpha": "qam_fql"}
        given = {key: self._take(f"agent.{key}", NonNegativeOrInfinite) for key in variants}
        chosen = [key for key, value in given.items() if value]
        if len(chosen) > 1:
            raise UserError("--agent.edit_scale and --agent.fql_alpha each choose a variant of QAM. Set one to 0.")
        self.flags |= {f"agent.{key}": show(given[key]) for key in chosen}
        why = ", ".join(f"{key}={show(value)}" for key, value in given.items() if value is not None)
        agent = variants[chosen[0]] if chosen else "qam"
        return agent, why

    def _which_cgql(self) -> tuple[str, str]:
        """Return our agent for the authors' cgql.py, and the key that chose it."""
        mode = self._take("agent.mode", Literal["simple", "mse", "linex"])
        if mode == "simple":
            self._ignore("agent.noisy_coef")
        agent = f"cgql_{mode}" if mode in ("mse", "linex") else "cgql"
        why = f"mode={mode}" if mode else ""
        return agent, why

    def _which_diffusion(self) -> tuple[str, str]:
        """Return our agent for the authors' dcgql.py, and the key that chose it."""
        agent = self._take("agent.actor_loss_type", Literal["qsm", "dac"], default="qsm")
        self._require({"clip_sampler_before": agent == "dac", "clip_sampler_after": agent == "qsm"})
        if "agent.clip_grad_norm" in self.flags:
            self._require({"clip_grad_norm": 1.0})
            self.flags.setdefault("agent.clip_grad", "true")
        if agent == "dac":
            self._ignore("agent.inv_temp")
        return agent, f"actor_loss_type={agent}"
