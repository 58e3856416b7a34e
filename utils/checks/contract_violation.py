"""The error that a failed check of the agent contract raises."""

from typing import Any


class ContractViolation(AssertionError):
    """An agent broke the contract. The message tells the agent's author what to look at."""


def require(condition: Any, problem: str) -> None:
    """Raise `ContractViolation` with the message `problem`, unless the condition holds."""
    if not condition:
        raise ContractViolation(problem)
