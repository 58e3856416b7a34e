"""The agents, one in each file, named as on the command line.

Agents work only with arrays. They know nothing of environments, files or flags.
"""
