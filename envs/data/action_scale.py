"""Finds the bounds of a file's actions, and checks that the actions are on the scale of their bounds."""

import numpy as np

from envs.data.formats.raw_dataset import Column, RawDataset, UnreadableFile
from envs.simulators.spaces import Spaces, are_usable_bounds

# With the bounds scaled to [-1, 1], an action beyond this size is on another scale, and not merely unclipped.
OVERSHOOT = 1.1
NARROW = 0.05  # Actions that span less than this share of their bounds in every dimension get a warning.


def spaces_of(table: RawDataset) -> tuple[Spaces, str]:
    """Return the spaces of a dataset that has no environment, and a note for the user, which may be empty.

    The action bounds are the ones that the file records. If it records none, they are [-1, 1] when the actions fit in
    that, and otherwise the actions' own range.
    """
    observation_dim = table.columns["observations"].width
    actions = table.columns["actions"]
    bounds = table.recorded.action_bounds
    if bounds and len(bounds[0]) == actions.width and are_usable_bounds(*bounds):
        return Spaces(observation_dim, *bounds), ""
    least, greatest = _range_of(actions)
    if max(-least.min(), greatest.max()) <= OVERSHOOT:
        return Spaces.unit(observation_dim, actions.width), ""
    # A dimension that never varies gets a margin of 1 on each side, so that its bounds have a width.
    varies = least < greatest
    low = np.where(varies, least, least - 1)
    high = np.where(varies, greatest, greatest + 1)
    note = "Note: the file gives no bounds for its actions, so their own range is used. --action_bounds sets others."
    return Spaces(observation_dim, tuple(low.tolist()), tuple(high.tolist())), note


def _range_of(actions: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return each dimension's least and greatest value, skipping rows that hold NaN or infinity."""
    least = np.full(actions.width, np.inf)
    greatest = np.full(actions.width, -np.inf)
    for block in actions.blocks(actions.shape[0]):
        finite = block[np.isfinite(block).all(axis=1)].astype(float)
        least = np.minimum(least, finite.min(0, initial=np.inf))
        greatest = np.maximum(greatest, finite.max(0, initial=-np.inf))
    return least, greatest


def check_scale(low: np.ndarray, high: np.ndarray, spaces: Spaces) -> str:
    """Raise `UnreadableFile` if the actions go well beyond their bounds. Return a warning if they look too small.

    `low` and `high` are each dimension's least and greatest action. The warning is empty if all is well.
    """
    reach = np.abs(spaces.from_units(np.stack([low, high]))).max(axis=0)
    worst = int(reach.argmax())
    if reach[worst] > OVERSHOOT:
        raise UnreadableFile(
            f"`actions` range from {low[worst]:.3g} to {high[worst]:.3g} in dimension {worst}, beyond its bounds of "
            f"[{spaces.action_low[worst]:g}, {spaces.action_high[worst]:g}]. Scale them, or set --action_bounds."
        )
    share_used = (high - low) / np.maximum(2 * spaces.action_radius, 1e-12)
    # Actions that reach just ±1 inside much wider bounds were probably saved after being scaled to [-1, 1].
    reaches_one = 0.9 < max(-low.min(), high.max()) < 1.001
    looks_scaled = reaches_one and share_used.min() < 0.8 and spaces.action_radius.max() > 1.25
    is_narrow = 0 < share_used.max() < NARROW
    if not (looks_scaled or is_narrow):
        return ""
    least = int(share_used.argmin())
    return (
        f"the actions span only [{low[least]:.3g}, {high[least]:.3g}] in dimension {least}, of bounds "
        f"[{spaces.action_low[least]:g}, {spaces.action_high[least]:g}]. If they were saved on another scale, such as "
        "[-1, 1], put them in the environment's units. If not, narrower --action_bounds would suit them."
    )
