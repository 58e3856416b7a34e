"""Environments and datasets. Nothing here imports JAX, so workers start fast and never touch the GPU."""
