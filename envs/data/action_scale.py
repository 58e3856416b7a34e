"""Whether a file's actions are on the scale of their bounds."""

import numpy as np

from envs.data.formats.raw_dataset import RawDataset, UnreadableFile
from envs.simulators.spaces import Spaces, are_usable_bounds

OVERSHOOT = 1.1  # beyond this, actions are on another scale and not merely unclipped
NARROW = 0.05  # of the bounds' range


def spaces_of(table: RawDataset) -> tuple[Spaces, str]:
    """With no environment: the file's bounds, or [-1, 1], or else the actions' range. And a note on that."""
    width, actions = table.columns["observations"].width, table.columns["actions"]
    if (bounds := table.recorded.action_bounds) and len(bounds[0]) == actions.width and are_usable_bounds(*bounds):
        return Spaces(width, *bounds), ""
    low, high = np.full(actions.width, np.inf), np.full(actions.width, -np.inf)
    for block in actions.blocks(actions.shape[0]):
        finite = block[np.isfinite(block).all(axis=1)].astype(float)
        low, high = np.minimum(low, finite.min(0, initial=np.inf)), np.maximum(high, finite.max(0, initial=-np.inf))
    if max(-low.min(), high.max()) <= OVERSHOOT:
        return Spaces.unit(width, actions.width), ""
    low, high = np.where(low < high, low, low - 1), np.where(low < high, high, high + 1)
    note = "Note: the file gives no bounds for its actions, so their own range serves. --action_bounds sets others."
    return Spaces(width, tuple(low.tolist()), tuple(high.tolist())), note


def check_scale(low: np.ndarray, high: np.ndarray, spaces: Spaces) -> str:
    """From each dimension's least and greatest action. Raises if they don't fit, and returns any warning."""
    reach = np.abs(spaces.from_units(np.stack([low, high]))).max(axis=0)
    worst = int(reach.argmax())
    if reach[worst] > OVERSHOOT:
        raise UnreadableFile(
            f"`actions` range from {low[worst]:.3g} to {high[worst]:.3g} in dimension {worst}, beyond its bounds of "
            f"[{spaces.action_low[worst]:g}, {spaces.action_high[worst]:g}]. Scale them, or set --action_bounds."
        )
    used = (high - low) / np.maximum(2 * spaces.action_radius, 1e-12)
    looks_scaled = 0.9 < max(-low.min(), high.max()) < 1.001 and used.min() < 0.8 and spaces.action_radius.max() > 1.25
    if not (looks_scaled or 0 < used.max() < NARROW):
        return ""
    least = int(used.argmin())
    return (
        f"the actions span only [{low[least]:.3g}, {high[least]:.3g}] in dimension {least}, of bounds "
        f"[{spaces.action_low[least]:g}, {spaces.action_high[least]:g}]. If they were saved on another scale, such as "
        "[-1, 1], put them in the environment's units. If not, narrower --action_bounds would suit them."
    )
