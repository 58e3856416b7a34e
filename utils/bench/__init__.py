"""Measurements. Each runs in a fresh process, so that none inherits another's compilations or memory."""
