"""What a run is made of. These modules know an agent only by its base struct, never by name."""
