"""Sums up each observation with cameras in a few numbers, so that the checks of states work on it too."""

import numpy as np

from envs.host.npz import block_rows
from envs.simulators.cameras import states_in
from envs.simulators.spaces import Spaces

CELLS = 4  # An image is cut into this many cells each way.


def thumbnails(rows: np.ndarray, spaces: Spaces) -> np.ndarray:
    """Return each packed row's state, followed by each camera's brightness in a few cells.

    A motion inside one cell leaves those as they are. So each camera also gets a sum of its pixels with random
    weights, and then equal results mean equal images.
    """
    result = np.empty((len(rows), spaces.observation_dim + len(spaces.cameras) * (CELLS**2 + 1)), np.float32)
    size = block_rows(rows.shape[1], rows.dtype)
    weights = np.random.default_rng(0).integers(0, 256, rows.shape[1], np.uint32)
    for first in range(0, len(rows), size):
        block = rows[first : first + size]
        parts, start = [states_in(block, spaces.observation_dim)], 4 * spaces.observation_dim
        for _, (height, width, channels) in spaces.cameras:
            pixels = block[:, start : start + height * width * channels]
            images = pixels.reshape(len(block), height, width * channels)
            bands = np.stack([band.sum(axis=1, dtype=np.uint32) for band in np.array_split(images, CELLS, axis=1)], 1)
            parts += [cell.sum(axis=2) for cell in np.array_split(bands, CELLS, axis=2)]
            parts.append(np.einsum("ij,j->i", pixels, weights[: pixels.shape[1]])[:, None])
            start += pixels.shape[1]
        result[first : first + size] = np.concatenate(parts, axis=1)
    return result
