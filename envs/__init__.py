"""Environments and datasets. Nothing here imports JAX, so workers start fast and never touch the GPU."""

from utils.compat import keep_old_names

keep_old_names(__name__)
