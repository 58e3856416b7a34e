"""A sweep is a set of training runs. This package plans one, writes its folder, and runs it with or without Slurm."""
