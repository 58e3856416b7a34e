"""Checks that an agent is correct: the contract that every agent must keep, and problems with known answers."""
