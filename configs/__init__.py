"""Tables of run defaults, domains, tuned values, presets and sweeps, with no logic beyond looking them up."""
