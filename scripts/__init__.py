"""The commands other than training."""

from utils.compat import keep_old_names

keep_old_names(__name__)
