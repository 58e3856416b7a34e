"""Commands written for the authors' code (github.com/ColinQiyangLi/qam). docs/authors_code.md is their users' page.

Only what would otherwise be an error is translated, so no command of ours changes its meaning.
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

FLAGS = {"ogbench_dataset_dir": str, "buffer_size": int, "balanced_sampling": bool, "auto_cleanup": bool}
_ENTROPY = {"target_entropy": None, "target_entropy_multiplier": 0.5}
_EDITS = {f"edit_{key}": value for key, value in _ENTROPY.items()}
_FLOWS = {"target_actor": True, "residual": False}
# Their agent files, with the keys that have one value in all their experiments. That is what we compute.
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
    """Our flags, and a line that says what was translated, if anything was."""
    command = _Command(parse_flags(argv, extra=FLAGS))
    command.translate_settings()
    if file := _their_file(command.flags):
        command.translate_agent(file)
    return command.flags, f"Translated from the authors' flags: {'; '.join(command.said)}." * bool(command.said)


def _their_file(flags: dict[str, str]) -> str:
    default = "" if flags.keys() & {"resume", "init_from"} else "agents/qam.py"
    name = flags.get("agent", default)
    match = re.fullmatch(r"(?:\./)?agents/(\w+)\.py|(dcgql)", name)
    if not match or (file := match[1] or match[2]) not in FIXED:
        return ""
    if "agent" in flags and Path(name).is_file() and Path(name).resolve().parent != AGENTS:
        if "def get_config" in Path(name).read_text(errors="replace"):
            raise UserError(f"{name} here is for the authors' code, and can't run. Use another working folder.")
        return ""
    return file


class _Command:
    def __init__(self, flags: dict[str, str]) -> None:
        self.flags = flags
        self.said: list[str] = []

    def _take(self, name: str, kind: Any, default: Any = None) -> Any:
        return read_value(name, self.flags.pop(name), kind) if name in self.flags else default

    def _give(self, theirs: str, ours: dict[str, str]) -> None:
        for name, value in ours.items():
            if self.flags.setdefault(name, value).lower() != value.lower():
                raise UserError(f"--{theirs} means --{name}={value}, but that is {self.flags[name]}. Give only one.")
        self.said.append(f"{theirs} is {' '.join(f'--{name}={value}' for name, value in ours.items())}")

    def _ignore(self, *names: str) -> None:
        self.said += [f"{name} has no effect" for name in names if self.flags.pop(name, None) is not None]

    def _require(self, values: dict[str, Any]) -> None:
        for key, value in values.items():
            if (given := self.flags.pop(f"agent.{key}", None)) is None:
                continue
            with contextlib.suppress(UserError):
                if read_value(key, given, float | None if value is None else type(value)) == value:
                    self.said.append(f"agent.{key}={show(value)} always holds")
                    continue
            raise UserError(
                f"--agent.{key}={given} is not supported: only {show(value)} is, as in all the authors' experiments. "
                "Drop the flag, or edit a copy of the agent's file."
            )

    def translate_settings(self) -> None:
        if folder := self._take("ogbench_dataset_dir", str):
            if read_value("dataset_proportion", self.flags.get("dataset_proportion", 1), PositiveFraction) < 1:
                raise UserError(
                    "With --ogbench_dataset_dir, the authors' --dataset_proportion drops shards as well as rows, and "
                    "ours only rows. Put the shards that you want in a folder, and pass it as --dataset."
                )
            self._give("ogbench_dataset_dir", {"dataset": folder})
        if (balanced := self._take("balanced_sampling", bool)) is not None:
            ours = {"agent.offline_share": "0.5" if balanced else "none", "uniform_warm_up": show(balanced)}
            self._give("balanced_sampling", ours)
        if (cleans := self._take("auto_cleanup", bool)) is not None:
            self._give("auto_cleanup", {"keep": "none" if cleans else "all"})
        self._ignore("buffer_size")

    def translate_agent(self, file: str) -> None:
        self._require(FIXED[file] | {"agent_name": file})
        self._ignore("agent.ob_dims", "agent.action_dim")
        if horizon := self._take("agent.horizon_length", int):
            self._give("agent.horizon_length", {"horizon_length": str(horizon)})
        choices = {"qam": self._which_qam, "cgql": self._which_cgql, "dcgql": self._which_diffusion}
        agent, why = choices[file]() if file in choices else (file, "")
        if why:
            self.said.insert(0, f"agents/{file}.py with {why} is --agent={agent}")
        if why or "agent" in self.flags:
            self.flags["agent"] = agent

    def _which_qam(self) -> tuple[str, str]:
        variants = {"edit_scale": "qam_edit", "fql_alpha": "qam_fql"}
        given = {key: self._take(f"agent.{key}", NonNegativeOrInfinite) for key in variants}
        chosen = [key for key, value in given.items() if value]
        if len(chosen) > 1:
            raise UserError("--agent.edit_scale and --agent.fql_alpha each choose a variant of QAM. Set one to 0.")
        self.flags |= {f"agent.{key}": show(given[key]) for key in chosen}
        why = ", ".join(f"{key}={show(value)}" for key, value in given.items() if value is not None)
        return variants[chosen[0]] if chosen else "qam", why

    def _which_cgql(self) -> tuple[str, str]:
        mode = self._take("agent.mode", Literal["simple", "mse", "linex"])
        if mode == "simple":
            self._ignore("agent.noisy_coef")
        return f"cgql_{mode}" if mode in ("mse", "linex") else "cgql", f"mode={mode}" * bool(mode)

    def _which_diffusion(self) -> tuple[str, str]:
        agent = self._take("agent.actor_loss_type", Literal["qsm", "dac"], default="qsm")
        self._require({"clip_sampler_before": agent == "dac", "clip_sampler_after": agent == "qsm"})
        if "agent.clip_grad_norm" in self.flags:
            self._require({"clip_grad_norm": 1.0})
            self.flags.setdefault("agent.clip_grad", "true")
        if agent == "dac":
            self._ignore("agent.inv_temp")
        return agent, f"actor_loss_type={agent}"
