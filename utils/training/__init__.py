"""The training loop, its data, and a run's life from start to ending."""
