"""What a run is made of. These modules know an agent only by its base struct, never by name."""

from utils.compat import keep_old_names

keep_old_names(__name__)
