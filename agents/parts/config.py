"""The config keys that agents share, and the types that say which values a key takes."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, dataclass_transform, get_type_hints


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a key may take: a description for error messages, and a test."""

    words: str
    holds: Callable[[Any], bool]


Count = Annotated[int, Range("a whole number, 0 or more", lambda n: n >= 0)]
PositiveCount = Annotated[int, Range("a whole number, 1 or more", lambda n: n >= 1)]
Positive = Annotated[float, Range("a finite number above 0", lambda x: 0 < x < math.inf)]
NonNegative = Annotated[float, Range("a finite number, 0 or more", lambda x: 0 <= x < math.inf)]
NonNegativeOrInfinite = Annotated[float, Range("a number from 0 to inf", lambda x: x >= 0)]
Fraction = Annotated[float, Range("a number from 0 to 1", lambda x: 0 <= x <= 1)]
PositiveFraction = Annotated[float, Range("a number above 0, up to 1", lambda x: 0 < x <= 1)]
Widths = Annotated[tuple[int, ...], Range("layer widths such as 256,256", lambda ns: len(ns) > 0 and min(ns) > 0)]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Keys:
    """The base of every config class. Each subclass is a frozen dataclass, so jit takes it as a static argument."""

    def __init_subclass__(cls) -> None:
        # A dataclass silently ignores a default such as `clip_grad = True` unless the class itself annotates it.
        # So the annotation is supplied here for every new key, and for every inherited key that has a new default.
        annotations, hints = inspect.get_annotations(cls), get_type_hints(cls, include_extras=True)
        inherited: dict[str, Any] = {}
        for parent in reversed(cls.__mro__[1:]):
            inherited |= getattr(parent, "__dataclass_fields__", {})
        for name, key in inherited.items():
            if getattr(cls, name, key.default) is not key.default:
                annotations.setdefault(name, hints[name])
        for name, value in vars(cls).items():
            if not name.startswith("_") and isinstance(value, bool | int | float | str | tuple):
                annotations.setdefault(name, hints.get(name, type(value)))
        for name in annotations:
            if isinstance(getattr(cls, name, None), list):  # A static argument must be hashable.
                setattr(cls, name, tuple(getattr(cls, name)))
        cls.__annotations__ = annotations
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)


class AgentConfig(Keys):
    lr: Positive = 3e-4  # Adam's learning rate.
    batch_size: PositiveCount = 256  # Samples per batch. Each has H consecutive transitions (--horizon_length).
    discount: Fraction = 0.99  # The discount γ of one environment step.
    tau: PositiveFraction = 0.005  # The target networks' update rate. It is not the paper's τ, which is inv_temp.
    num_qs: PositiveCount = 10  # The number of critics in the ensemble.
    rho: NonNegative = 0.5  # The pessimism of the TD target, which uses mean Q − rho·std Q over the ensemble.
    actor_hidden_dims: Widths = (512, 512, 512, 512)  # The hidden layers' widths in policies and flows.
    value_hidden_dims: Widths = (512, 512, 512, 512)  # The hidden layers' widths in critics and value functions.
    actor_layer_norm: bool = False  # Whether policies and flows use LayerNorm.
    value_layer_norm: bool = True  # Whether critics and value functions use LayerNorm.
    clip_grad: bool = False  # Whether to clip the gradient's global norm to 1.
    offline_share: Fraction | None = None  # The dataset's share of an online batch. With none, all data is pooled.
    action_chunking: bool = True  # If false, the policy chooses one action at a time. TD targets still sum H rewards.
    executed_steps: PositiveCount | None = None  # Take only this many actions of each chunk. With none, take them all.
    encoder: Literal["impala_small", "small_conv"] = "impala_small"  # The network that turns images into features.
    compute_dtype: Literal["float32", "bfloat16"] = "float32"  # The precision of the hidden layers' matrix products.


class BestOfNConfig(AgentConfig):
    best_of_n: PositiveCount = 1  # The agent draws this many actions, and takes the one with the highest mean Q.


class FlowConfig(BestOfNConfig):
    flow_steps: PositiveCount = 10  # The number T of Euler steps from noise to an action.


class DiffusionConfig(BestOfNConfig):
    diffusion_steps: PositiveCount = 10  # The number T of denoising steps from noise to an action.
    clip_grad: bool = True
