"""Loads a trained agent from a run, scores it, and exports it."""
