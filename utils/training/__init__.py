"""The training loop, the data that it trains on, and the start and end of a run."""
