"""Compares the versions of packages that a dataset asks for with those that are installed."""

import importlib.metadata
from collections.abc import Iterable

from packaging.requirements import InvalidRequirement, Requirement


def unmet_requirements_warning(requirements: Iterable[str]) -> str:
    """Return a warning that names each installed version which these requirements rule out, or "" if there is none.

    A requirement is written as for pip, as in `mujoco>=3.1.1,<=3.1.6`.
    """
    problems = []
    for text in requirements:
        try:
            requirement = Requirement(text)
            installed = importlib.metadata.version(requirement.name)
        except InvalidRequirement:
            problems.append(f"{text!r}, which can't be read as a requirement")
        except importlib.metadata.PackageNotFoundError:
            problems.append(f"{text}, which is not installed")
        else:
            if not requirement.specifier.contains(installed, prereleases=True):
                problems.append(f"{text}, and {requirement.name} {installed} is installed")
    if not problems:
        return ""
    return (
        f"Warning: the dataset asks for {'; and for '.join(problems)}. The environment's rewards or physics may differ "
        "from those in the data. If the scores look wrong, install what it asks for in a separate virtual environment."
    )
