"""This package has a reader for each format of dataset. Each returns a `RawDataset`, and checks only its own layout."""
