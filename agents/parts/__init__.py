"""The building blocks that agents share: the base class, networks, losses and samplers."""
