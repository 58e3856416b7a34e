"""This package has the seeded environments, their names and physics, and the scripted oracles that generate data."""
