"""One file an agent, named as on the command line. Agents know arrays only: no environment, file or flag."""
