"""Stops a run before it trains if it asks for something that its agent's code doesn't support."""

import dataclasses
from typing import Any

from agents.parts.types import Shapes
from envs.host.errors import UserError
from utils.checks.contract import IMAGE_SHAPES, MLP_KEYS, Contract
from utils.settings.agent_file import AgentFile


def refuse_ignored_keys(file: AgentFile, keys: Any) -> None:
    """Raise a `UserError` if a run's config changes a key that its agent inherits but ignores."""
    check_sde(file, keys)
    if file.agent_class.overrides("network_body"):
        for key in MLP_KEYS:
            if getattr(keys, key) != getattr(file.config_class, key) and Contract(file).ignores(key):
                raise UserError(
                    f"The `network_body` of {file.name} ignores --agent.{key}. Leave it out, or read it there."
                )


def check_sde(file: AgentFile, keys: Any) -> None:
    """Refuse a run with sde=exact whose agent ignores that key. A run with τ = 0 samples no path, so it is allowed."""
    if getattr(keys, "sde", None) == "exact" and getattr(keys, "inv_temp", None) != 0:
        Contract(file, **dataclasses.asdict(keys)).refuse_ignored_sde()


def require_image_support(file: AgentFile, keys: Any, shapes: Shapes = IMAGE_SHAPES) -> None:
    """Raise a `UserError` if the agent computes with observations' own numbers, which images don't have."""
    problem = Contract(file, **dataclasses.asdict(keys)).problem_with_images(shapes)
    if problem:
        raise UserError(problem)
