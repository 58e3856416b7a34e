"""Looks through an environment's Gymnasium wrappers, and applies those that a dataset was recorded through."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from envs.host.errors import UserError

WRAPPERS = "additional_wrappers"  # The key of --env_kwargs that lists wrappers, named as in Gymnasium's `EnvSpec`.
OVERRIDE = "intervene_action"  # The key of `info` that holds the action which a person took in place of the policy's.

_ADDED_BY_MAKE = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")
# In these packages, the wrappers below change no observation, action or reward.
_KNOWN_PACKAGES = ("gymnasium.", "gym.", "stable_baselines3.", "minari.")
_HARMLESS = (
    *_ADDED_BY_MAKE,
    *("RecordEpisodeStatistics", "Monitor", "DataCollector", "DataCollectorV0", "Autoreset", "AutoResetWrapper"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "AddWhiteNoise", "ObstructView"),
    *("ArrayConversion", "JaxToNumpy", "JaxToTorch", "NumpyToTorch"),
)
_RESCALING = ("RescaleObservation", "RescaleAction", "NormalizeObservation")
# Each of these wrappers keeps running statistics. The value is the flag that scales in a fixed way instead.
_NORMALISING = {"NormalizeObservation": "--standardize_observations", "NormalizeReward": "--reward_scale"}


# The wrappers of an environment


def layers_of(env: Any) -> list[Any]:
    """Return the environment inside the wrappers, and then each wrapper from the innermost to the outermost."""
    import gymnasium

    layers = [env]
    while isinstance(layers[-1], gymnasium.Wrapper):
        layers.append(layers[-1].env)
    return layers[::-1]


def _is_gymnasiums(layer: Any, *names: str) -> bool:
    return type(layer).__module__.startswith("gymnasium.") and type(layer).__name__ in names


def wrapper_names(env: Any) -> list[str]:
    """Return the names of the environment's wrappers, except for those that `gymnasium.make` always adds."""
    return [type(layer).__name__ for layer in layers_of(env)[1:] if not _is_gymnasiums(layer, *_ADDED_BY_MAKE)]


def says_it_is_a_robot(env: Any) -> bool:
    """Return whether the metadata of the environment, or of any of its wrappers, call it a physical machine."""
    # A simulator may keep the name of its arm under this key.
    return any(layer.metadata.get("robot") is True for layer in layers_of(env))


def time_limit_of(env: Any) -> int | None:
    """Return the most steps that an episode can have, or None if there is no limit.

    The environment's `spec` gives only the outermost limit, and doesn't know that a wrapper may repeat each action.
    """
    limit = math.inf
    for layer in layers_of(env):
        if _is_gymnasiums(layer, "TimeLimit"):
            limit = min(limit, layer._max_episode_steps)
        elif _is_gymnasiums(layer, "RepeatAction"):
            limit /= layer.num_repeats
        elif _is_gymnasiums(layer, "MaxAndSkipObservation"):
            limit /= layer._skip
    if math.isfinite(limit):
        return math.ceil(limit)
    return env.spec.max_episode_steps if env.spec else None


def effective_action_space(env: Any) -> Any:
    """Return the environment's action space. `ClipAction` reports no bounds, so this gives those that it clips to."""
    space = env.action_space
    for layer in reversed(layers_of(env)):
        if _is_gymnasiums(layer, "ClipAction") and layer.action_space is space:
            space = layer.env.action_space
    return space


def running_statistics_warning(env: Any, name: str) -> str:
    """Return a warning if a wrapper scales by statistics that it keeps updating. Otherwise return ""."""
    for layer in layers_of(env):
        if _is_gymnasiums(layer, *_NORMALISING) and layer.update_running_mean:
            wrapper = type(layer).__name__
            return (
                f"Warning: {name} is wrapped in {wrapper}, whose running statistics are not saved. So the data, "
                "training and each evaluation are on different scales, and scores won't repeat. "
                f"Use unscaled data without that wrapper, and pass {_NORMALISING[wrapper]}."
            )
    return ""


def before_any_reset(observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the observation and the info of an episode's last step.

    A wrapper that resets within that step returns the next episode's start, and puts the real ones in `info`.
    """
    for key in ("final_obs", "final_observation", "terminal_observation"):
        if info.get(key) is not None:
            return info[key], {**info, **(info.get("final_info") or {})}
    return observation, info


def rescale_overrides(env: Any) -> None:
    """Make each `RescaleAction` wrapper convert a person's action that is reported inside it to its own units."""
    for layer in layers_of(env):
        if _is_gymnasiums(layer, "RescaleAction"):
            _rescale_overrides_of(layer)


def _rescale_overrides_of(wrapper: Any) -> None:
    inner, outer, plain_step = wrapper.env.action_space, wrapper.action_space, wrapper.step

    def step(action: np.ndarray) -> tuple[Any, ...]:
        *result, info = plain_step(action)
        if info and np.shape(info.get(OVERRIDE)) == inner.shape:
            share = (np.asarray(info[OVERRIDE]) - inner.low) / (inner.high - inner.low)
            info = {**info, OVERRIDE: outer.low + share * (outer.high - outer.low)}
        return (*result, info)

    wrapper.step = step


# The wrappers that a dataset records


def _class_name(spec: Mapping[str, Any]) -> str:
    return str(spec.get("entry_point", "")).rpartition(":")[2] or str(spec.get("name"))


def _that_matter(specs: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Return the entries of an `EnvSpec`'s wrappers that may change what a step means."""
    return [
        spec
        for spec in specs
        if not (_class_name(spec) in _HARMLESS and str(spec.get("entry_point")).startswith(_KNOWN_PACKAGES))
    ]


def recorded_names(specs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the names of the wrappers in an `EnvSpec`'s list that may change what a step means."""
    return [_class_name(spec) for spec in _that_matter(specs)]


def applicable(specs: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return Gymnasium's own wrappers from an `EnvSpec`'s list, in the form that `apply_wrappers` takes."""
    found = []
    for spec in _that_matter(specs):
        is_gymnasiums = str(spec.get("entry_point")).startswith("gymnasium.wrappers")
        if is_gymnasiums and _wrapper_class(_class_name(spec)) and spec.get("kwargs") is not None:
            found.append({"name": _class_name(spec), "kwargs": spec["kwargs"]})
    return found


def _wrapper_class(name: str) -> Any:
    """Return Gymnasium's wrapper of this name, or None. A module that a dataset names is never imported."""
    import gymnasium

    with contextlib.suppress(AttributeError, ImportError):
        found = getattr(gymnasium.wrappers, name)
        if isinstance(found, type) and issubclass(found, gymnasium.Wrapper):
            return found
    return None


def apply_wrappers(env: Any, wrappers: Any) -> Any:
    """Return the environment inside Gymnasium's wrappers, each given as {"name": ..., "kwargs": ...}.

    A dataset also lists the wrappers that the environment was registered with. Those are not applied a second time.
    """
    import gymnasium

    remedy = f"Register an environment with the right wrappers as --env, or pass --env_kwargs={WRAPPERS}=[]."
    if not isinstance(wrappers, list) or not all(isinstance(entry, dict) and "name" in entry for entry in wrappers):
        raise UserError(f'{WRAPPERS} in --env_kwargs is not valid. Give a list such as [{{"name": "ClipAction"}}].')
    present = wrapper_names(env)
    for entry in wrappers:
        name = str(entry["name"])
        if name in present:
            present.remove(name)
            continue
        wrapper_class = _wrapper_class(name)
        if not wrapper_class:
            raise UserError(f"Gymnasium has no wrapper {name}. {remedy}")
        try:
            kwargs = {key: _from_json(key, value) for key, value in (entry.get("kwargs") or {}).items()}
            env = wrapper_class(env, **kwargs)
        except (TypeError, ValueError, AttributeError, AssertionError, gymnasium.error.Error) as error:
            raise UserError(f"Can't apply the wrapper {name} ({error}). {remedy}") from None
    return env


def _from_json(key: str, value: Any) -> Any:
    """Return a wrapper's argument as the type that it had. JSON turns both arrays of bounds and tuples into lists."""
    if not isinstance(value, list):
        return value
    return np.array(value, np.float32) if key.startswith(("min_", "max_")) else tuple(value)


def mismatch_warning(recorded: Sequence[str], present: Sequence[str], name: str) -> str:
    """Return a warning if the wrappers that a dataset `recorded` differ from those of the environment `name`."""
    missing = [wrapper for wrapper in recorded if wrapper not in present]
    if missing:
        return (
            f"Warning: the data was recorded through the wrapper {', '.join(missing)}, which is not applied to {name}. "
            "Its observations, actions or rewards may mean something else there. Register an environment with that "
            "wrapper, and pass it as --env."
        )
    extra = [wrapper for wrapper in present if wrapper in _RESCALING and wrapper not in recorded]
    if extra:
        return (
            f"Warning: {name} has the wrapper {', '.join(extra)}, and the data was recorded without it, on another "
            "scale. Use the environment without that wrapper."
        )
    return ""
