"""The paper's protocol on each domain: the settings, such as the discount, that all agents share there."""

from typing import Any

from envs.simulators.task import VISUAL, Task

PAPER_DOMAINS = (
    "antmaze-large-navigate",
    "antmaze-giant-navigate",
    "humanoidmaze-medium-navigate",
    "humanoidmaze-large-navigate",
    "scene-play",
    "puzzle-3x3-play",
    "puzzle-4x4-play",
    "cube-double-play",
    "cube-triple-play",
    "cube-quadruple-play",
)

# The paper also trains on these datasets, in its study of data quality, with the matching domain's tuned values.
QUALITY_DOMAINS = (
    "cube-double-noisy",
    "cube-triple-noisy",
    "scene-noisy",
    "puzzle-3x3-noisy",
    "antmaze-large-stitch",
    "humanoidmaze-medium-stitch",
)

# A simulator that the paper did not tune on borrows from the nearest domain that it did. Each key is the start of a
# simulator's name, and the first match counts.
_NEAREST = {
    "cube-octuple": "cube-quadruple-play",
    "cube": "cube-double-play",
    "puzzle": "puzzle-4x4-play",
    "humanoidmaze": "humanoidmaze-large-navigate",
    "antmaze": "antmaze-large-navigate",
    "antsoccer": "antmaze-large-navigate",
    "pointmaze-giant": "antmaze-giant-navigate",
    "pointmaze": "antmaze-large-navigate",
}


# The protocol of FQL's paper on OGBench's tasks with images. It has no online phase, and no chunks.
_WITH_IMAGES = {
    "offline_steps": 500_000,
    "online_steps": 0,
    "eval_interval": 100_000,
    "frame_stack": 3,
    "p_aug": 0.5,
    "agent.num_qs": 2,
    "agent.rho": 0.0,
}


def is_in_paper(domain: str) -> bool:
    """Return whether the paper has results on this domain. Elsewhere a run has no protocol to depart from."""
    return domain in PAPER_DOMAINS or domain in QUALITY_DOMAINS


def tuned_domain(task: Task) -> str | None:
    """Return the paper's domain whose protocol and tuned values this task takes, or None outside OGBench.

    A task with images takes those of FQL's paper (Park et al., 2025), which has them for its play data.
    """
    if task.is_visual:
        return f"{task.simulator_name}-{'play' if task.is_manipulation else 'navigate'}"
    for domain in PAPER_DOMAINS:
        simulator_name = domain.rpartition("-")[0]
        if simulator_name == task.simulator_name:
            return domain
    for prefix, domain in _NEAREST.items():
        if task.simulator_name.startswith(prefix):
            return domain
    return None


def protocol(domain: str | None) -> dict[str, Any]:
    """Return the settings that differ from the defaults on one of the paper's domains."""
    if domain is None:
        return {}
    if domain.startswith(VISUAL):
        discount = protocol(domain.removeprefix(VISUAL)).get("agent.discount", 0.99)
        return _WITH_IMAGES | {"agent.discount": discount}
    if domain.startswith("humanoidmaze"):
        return {"agent.discount": 0.995, "agent.rho": 0.0}
    if domain.startswith("antmaze"):
        return {"agent.discount": 0.995} if "giant" in domain else {}
    return {"horizon_length": 5, "sparse": not domain.startswith("cube")}


def protocol_of(task: Task) -> dict[str, Any]:
    """Return the settings that differ from the defaults on this task.

    Robomimic tasks follow "Reinforcement Learning with Action Chunking" (Li, Zhou and Levine, 2025).
    """
    if task.is_robomimic:
        return {"horizon_length": 5, "reward_shift": -1.0, "online_steps": 1_000_000, "eval_interval": 100_000}
    return protocol(tuned_domain(task))


# Each value is (observation size, action size, time limit in steps). Each key is the start of a domain's name, and the
# first match counts.
SIZES = {
    "pointmaze": (2, 2, 1000),
    "antmaze": (29, 8, 1000),
    "humanoidmaze-giant": (69, 21, 4000),
    "humanoidmaze": (69, 21, 2000),
    "antsoccer": (42, 8, 1000),
    "cube-single": (28, 5, 200),
    "cube-double": (37, 5, 500),
    "cube-triple": (46, 5, 1000),
    "cube-quadruple": (55, 5, 1000),
    "cube-octuple": (91, 5, 1500),
    "scene": (40, 5, 750),
    "puzzle-3x3": (55, 5, 500),
    "puzzle-4x4": (83, 5, 500),
    "puzzle-4x5": (99, 5, 1000),
    "puzzle-4x6": (115, 5, 1000),
    "robomimic-lift": (19, 7, 300),
    "robomimic-can": (23, 7, 300),
    "robomimic-square": (23, 7, 400),
}


def sizes_of(domain: str) -> tuple[int, int, int]:
    """Return the domain's observation size, action size and time limit, without starting its simulator."""
    return next(sizes for prefix, sizes in SIZES.items() if domain.removeprefix(VISUAL).startswith(prefix))
