"""A reader for each kind of dataset file. Each gives the same `RawDataset`, and checks only its own layout."""
