"""Tells a user who typed one of D4RL's own names what to run in its place."""

import re

# Each pattern matches names of D4RL's, without their version. Its value is the id of Minari's version of that dataset.
_MINARI_IDS = {
    r"antmaze-(umaze(?:-diverse)?|(?:medium|large)-(?:play|diverse))": r"D4RL/antmaze/\1-v1",
    r"(pen|door|hammer|relocate)-(human|cloned|expert)": r"D4RL/\1/\2-v2",
    r"kitchen-(complete|partial|mixed)": r"D4RL/kitchen/\1-v2",
}
_MAZE2D = r"maze2d-((?:open|umaze|medium|large)(?:-dense)?)"
_LOCOMOTION = r"(hopper|halfcheetah|walker2d|ant)-(random|medium|expert|medium-replay|medium-expert|full-replay)"
_GYMNASIUM_NAMES = {"hopper": "Hopper", "halfcheetah": "HalfCheetah", "walker2d": "Walker2d", "ant": "Ant"}


def d4rl_advice(name: str) -> str:
    """Return what to tell a user who gave this name as an environment or a dataset, or "" if it is not D4RL's."""
    stem = re.sub(r"-v\d+$", "", name.strip().lower().replace("_", "-"))
    problem = f"{name} is one of D4RL's own tasks. Their simulators need mujoco-py and the old gym, and don't run here."
    for pattern, minari_id in (_MINARI_IDS | {_MAZE2D: r"D4RL/pointmaze/\1-v2"}).items():
        if match := re.fullmatch(pattern, stem):
            return (
                f"{problem} Minari has a close version with its own data: leave out --env, and pass "
                f"--dataset={match.expand(minari_id)} --preset=d4rl."
            )
    if match := re.fullmatch(_LOCOMOTION, stem):
        return (
            f"{problem} Minari has newer data for the same robot: leave out --env, and pass "
            f"--dataset=mujoco/{match[1]}/{'expert' if match[2] == 'expert' else 'medium'}-v0. Or train on D4RL's "
            f"file with --dataset=FILE --env={_GYMNASIUM_NAMES[match[1]]}-v4."
        )
    return ""
