"""Says which versions of MuJoCo move OGBench's robots in the same way as the version that made its data."""

import re
from collections.abc import Iterable
from importlib import metadata

REFERENCE = "3.1.6"  # The version of MuJoCo that made OGBench's data.
PINNED = "3.3.7"  # The version of MuJoCo that this project installs.
# Each release in this range was compared with the reference. From 3.5.0 on, the ants and the arms move differently.
FIRST_ALIKE = (3, 1, 6)
LAST_ALIKE = (3, 4, 0)
OGBENCH = "ogbench"  # The name of the physics that all the versions in that range share.


def installed_mujoco() -> str:
    """Return the installed version of MuJoCo, without importing it."""
    return metadata.version("mujoco")


def physics_of(version: str) -> str:
    """Return a name for a MuJoCo version's physics: `OGBENCH` if it is like the reference, or else the version."""
    numbers = tuple(map(int, re.findall(r"\d+", version)[:3]))
    return OGBENCH if FIRST_ALIKE <= numbers <= LAST_ALIKE else version


def has_other_physics(versions: Iterable[str]) -> bool:
    """Return whether any of these versions of MuJoCo has different physics from OGBench's data."""
    return any(physics_of(version) != OGBENCH for version in versions)


def physics_warning(trained_under: Iterable[str] = ()) -> str:
    """Return warnings about simulating an OGBench task with the installed MuJoCo, or "" if all is well.

    `trained_under` lists the versions of MuJoCo under which the policy trained.
    """
    installed = installed_mujoco()
    lines = []
    others = [version for version in trained_under if physics_of(version) != physics_of(installed)]
    if others:
        lines.append(
            f"Warning: this run trained under MuJoCo {' and '.join(others)}, whose physics is not that of MuJoCo "
            f"{installed}, which is installed. Its scores there and here don't compare."
        )
    if has_other_physics([installed]):
        lines.append(
            f"Warning: MuJoCo {installed} has other physics than {REFERENCE}, which made OGBench's data, so scores "
            f"don't compare with the paper's. Run scripts/venv.sh, or install mujoco=={PINNED} in a new environment."
        )
    return "\n".join(lines)


def generated_data_warning(version: str | None) -> str:
    """Return a warning if data generated under this MuJoCo version may not match the installed physics, or else "".

    `version` is None for a file of format 1, which doesn't record it.
    """
    if version and physics_of(version) == physics_of(installed_mujoco()):
        return ""
    made = f"under MuJoCo {version}" if version else "under a MuJoCo that it doesn't record (4.2.0 was pinned then)"
    return (
        f"Warning: this data was generated {made}, so its physics may not be that of the simulator, "
        f"MuJoCo {installed_mujoco()}. For data that matches, pass --dataset=generated."
    )
