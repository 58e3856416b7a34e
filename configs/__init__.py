"""Data, with no logic beyond looking it up: run defaults, domains, tuned values, presets and sweeps."""
