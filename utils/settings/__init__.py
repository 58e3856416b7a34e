"""Turns a command line into a config and an agent."""
