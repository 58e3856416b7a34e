"""A method of `Contract` that an earlier release offered."""

from utils.checks import unsupported
from utils.checks.contract import Contract


def refuse_ignored_sde(self: Contract) -> None:
    unsupported.refuse_ignored_sde(self)
