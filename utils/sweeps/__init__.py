"""Many runs: planning them, their folder, and running them with or without Slurm."""
